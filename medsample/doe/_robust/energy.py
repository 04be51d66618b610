"""The minimum energy criterion (3.3.9) of Gu (2016), and its gradients (3.3.12)–(3.3.13)."""

import numpy as np

from medsample._core.jit import kernel
from medsample._core.types import Array

_TIE = 1e-24  # added to squared gaps, so that a line search can back away from a tie


@kernel
def log_psi(x: Array, z: Array, log_f: Array, score: Array, k: float) -> tuple[float, Array, Array]:
    """log ψ, and its gradients with respect to the controls `x` (n, p) and the noise `z` (n, q).

    `log_f` (n,) is the log-density of the noise, and `score` (n, q) is its gradient.
    """
    n, p, q = len(x), x.shape[1], z.shape[1]
    log_terms = np.empty((n, n))
    largest = -np.inf
    for i in range(n):
        for j in range(i):
            product, log_product, distance = 1.0, 0.0, _TIE
            for s in range(p):
                product *= (x[i, s] - x[j, s]) ** 2 + _TIE
                if product < 1e-200:
                    product, log_product = 1.0, log_product + np.log(product)
            for t in range(q):
                distance += (z[i, t] - z[j, t]) ** 2
            twice_log_e = log_product + np.log(product) + log_f[i] + log_f[j] + q * np.log(distance)
            log_terms[i, j] = -0.5 * k * twice_log_e
            largest = max(largest, log_terms[i, j])

    total, by_x, by_z = 0.0, np.zeros((n, p)), np.zeros((n, q))
    for i in range(n):
        for j in range(i):
            if log_terms[i, j] < largest - 40:
                continue
            weight = np.exp(log_terms[i, j] - largest)
            total += weight
            for s in range(p):
                gap = x[i, s] - x[j, s]
                push = weight * gap / (gap * gap + _TIE)
                by_x[i, s] -= push
                by_x[j, s] += push
            distance = _TIE
            for t in range(q):
                distance += (z[i, t] - z[j, t]) ** 2
            for t in range(q):
                push = q * (z[i, t] - z[j, t]) / distance
                by_z[i, t] -= weight * (0.5 * score[i, t] + push)
                by_z[j, t] -= weight * (0.5 * score[j, t] - push)
    return (largest + np.log(total)) / k, by_x / total, by_z / total

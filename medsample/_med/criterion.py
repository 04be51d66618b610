"""The minimum energy criterion that every method shares (Gu 2016, section 2.2.2).

The separation of two points is log{f(x)^(1/2p) f(y)^(1/2p) d_s(x, y)}, the negative logarithm of
their energy. A minimum energy design makes its smallest separation as large as it can.
"""

import numpy as np

from medsample._core.jit import simd_kernel
from medsample._core.types import Array

# A shared coordinate makes the product distance tiny rather than zero, so that designs on a grid
# can still be ranked.
_TIE = 1e-100


@simd_kernel
def log_distance(a: Array, i: int, b: Array, j: int, s: float) -> float:
    """log d_s(a[i], b[j]), which is -inf only for equal rows. s = 0 is the product distance."""
    p = a.shape[1]
    total = 0.0
    if s == 2.0:
        for axis in range(p):
            total += (a[i, axis] - b[j, axis]) ** 2
        return np.log(total / p) / 2
    if s > 0.0:
        for axis in range(p):
            total += abs(a[i, axis] - b[j, axis]) ** s
        return np.log(total / p) / s
    product, widest = 1.0, 0.0
    for axis in range(p):
        gap = abs(a[i, axis] - b[j, axis])
        widest += gap
        product *= gap + _TIE
        if not 1e-150 < product < 1e150:
            total += np.log(product)
            product = 1.0
    return (total + np.log(product)) / p if widest > 0.0 else -np.inf


@simd_kernel
def separations(
    points: Array, log_density: Array, others: Array, other_log_density: Array, s: float
) -> Array:
    """The separation of each row of `points` from each row of `others`, shape (m, n)."""
    power = 0.5 / points.shape[1]
    result = np.empty((len(points), len(others)))
    for i in range(len(points)):
        for j in range(len(others)):
            charges = power * (log_density[i] + other_log_density[j])
            result[i, j] = charges + log_distance(points, i, others, j, s)
    return result


def log_distance_gradient(offset: Array, s: float) -> Array:
    """The gradient of log d_s(x, y) in x, where `offset` is x - y."""
    size = np.maximum(np.abs(offset), 1e-12)
    return np.sign(offset) * size ** (s - 1) / (size**s).sum()


def soft_minimum(values: Array, k: float, axis: int | None = None) -> Array:
    """-log(sum(exp(-k values))) / k, which turns separations into -log of the total energy.

    `k` is the power of Joseph et al. (2015), equation (4). At infinity this is the minimum.
    """
    least = np.min(values, axis=axis, keepdims=True, initial=np.inf)
    if k < np.inf:
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = np.log(np.exp(k * (least - values)).sum(axis=axis, keepdims=True)) / k
        least = np.where(np.isfinite(least), least - excess, least)
    return least.squeeze(axis)


def shrink_margin(n: int, dim: int) -> float:
    """The share of each range, at each end, that Joseph et al. (2015, section 2.3) leave empty."""
    return 0.5 / (n ** (1 / dim) + 1)


def criterion(points: Array, log_density: Array, s: float = 2.0, k: float = np.inf) -> float:
    """A design's smallest separation, log psi; for finite `k`, -log of its total energy."""
    points, log_density = np.ascontiguousarray(points), np.ascontiguousarray(log_density)
    by_row = [
        soft_minimum(
            separations(points[i : i + 1], log_density[i : i + 1], points[:i], log_density[:i], s),
            k,
        )
        for i in range(1, len(points))
    ]
    return float(soft_minimum(np.array(by_row), k))

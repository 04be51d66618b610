"""Batches by entropy, integrated MSE or maximum MSE (Loeppky, Moore and Williams 2009, section 3).

All three are functions of c(a, b), the process's covariance given the old points, so they share
one gradient. As in that paper the mean is taken as known, and the responses play no part.
"""

from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample.doe._candidates import even_points, points_with_boundary
from medsample.doe._correlation import correlate, correlate_with_slope, point_gradient
from medsample.doe._descent import Objective, descend
from medsample.doe._gls import jittered_cholesky, solve_lower

CRITERIA = ("entropy", "imse", "max_mse")

_NUGGET = 1e-10
_RESOLVED = (1e-7, 0.999)  # outside these, variances are lost in rounding or are all alike


class Process:
    """A process of unit variance that is known at the points `old`."""

    def __init__(self, kind: str, theta: Array, old: Array) -> None:
        self.kind, self.theta, self.old = kind, theta, old
        matrix = correlate(kind, old, old, theta) + _NUGGET * np.eye(len(old))
        self.factor = jittered_cholesky(matrix)[0] if len(old) else matrix

    def explain(self, points: Array) -> Array:
        """The (n, k) array E for which c(a, b) is the correlation less EₐᵀE_b."""
        return solve_lower(self.factor, correlate(self.kind, points, self.old, self.theta).T)

    def _batch(self, new: Array) -> tuple[Array, Array]:
        """`explain(new)`, and the Cholesky factor of c(new, new)."""
        explained = self.explain(new)
        own = correlate(self.kind, new, new, self.theta) - explained.T @ explained
        return explained, jittered_cholesky(own + _NUGGET * np.eye(len(new)))[0]

    def _pull(self, new: Array, others: Array, by_correlation: Array) -> Array:
        slope = correlate_with_slope(self.kind, new, others, self.theta)[1]
        return point_gradient(by_correlation * slope, new, others, self.theta)

    def _pull_through_old(self, new: Array, explained_weights: Array) -> Array:
        """The gradient of Σ W[a, b] EₐᵀE_b in a, given the (n, m) product E_b Wᵀ."""
        return self._pull(new, self.old, solve_lower(self.factor, explained_weights, True).T)

    def negative_entropy(self, new: Array) -> tuple[float, Array]:
        """−log det c(new, new), and its gradient."""
        explained, factor = self._batch(new)
        weights = -2 * linalg.cho_solve((factor, True), np.eye(len(new)))
        gradient = self._pull(new, new, weights) - self._pull_through_old(new, explained @ weights)
        return -2 * float(np.log(factor.diagonal()).sum()), gradient

    def log_mse(
        self, new: Array, nodes: Array, at_nodes: Array, power: float
    ) -> tuple[float, Array]:
        """The log of the power mean of the MSE over `nodes` once `new` is run, and its gradient.

        `at_nodes` is `explain(nodes)`. Power 1 gives the IMSE, and a high one the maximum MSE.
        """
        explained, factor = self._batch(new)
        direct, slope = correlate_with_slope(self.kind, new, nodes, self.theta)
        gained = solve_lower(factor, direct - explained.T @ at_nodes)
        mse = 1 - np.einsum("ij,ij->j", at_nodes, at_nodes) - np.einsum("ij,ij->j", gained, gained)
        mse = np.maximum(mse, 1e-15)
        shares = np.maximum(mse / mse.max(), np.exp(-100 / power)) ** power
        value = np.log(mse.max()) + np.log(shares.mean()) / power

        loadings = solve_lower(factor, gained, transpose=True)
        to_nodes = -2 * loadings * (shares / (shares.sum() * mse))
        to_new = -to_nodes @ loadings.T
        gradient = point_gradient(to_nodes * slope, new, nodes, self.theta)
        gradient += self._pull(new, new, to_new)
        gradient -= self._pull_through_old(new, at_nodes @ to_nodes.T + explained @ to_new.T)
        return float(value), gradient

    def most_uncertain(self, candidates: Array, m: int) -> tuple[Array, float]:
        """Pick m candidates in turn, each of the greatest variance. Also give the last variance."""
        explained = self.explain(candidates)
        variance = 1 - (explained**2).sum(axis=0)
        gained, picks, last = np.zeros((m, len(candidates))), [], 1.0
        for step in range(m):
            pick = int(variance.argmax())
            last = max(variance[pick], 0.0)
            row = correlate(self.kind, candidates[[pick]], candidates, self.theta)[0]
            row -= explained[:, pick] @ explained + gained[:step, pick] @ gained[:step]
            gained[step] = row / np.sqrt(last + _NUGGET)
            variance -= gained[step] ** 2
            variance[pick] = -np.inf
            picks.append(pick)
        return candidates[picks], last

    def most_informative(self, candidates: Array, m: int) -> Array:
        """Pick m candidates in turn, each lowering the mean variance of all candidates most."""
        explained = self.explain(candidates)
        left = correlate(self.kind, candidates, candidates, self.theta) - explained.T @ explained
        picks: list[int] = []
        for _ in range(m):
            variance = np.maximum(left.diagonal(), 0.0) + _NUGGET
            gain = np.einsum("ij,ij->i", left, left) / variance
            gain[picks] = -np.inf
            picks.append(int(gain.argmax()))
            row = left[picks[-1]] / np.sqrt(variance[picks[-1]])
            left -= np.outer(row, row)
        return candidates[picks]


def with_repulsion(
    new: Array, objective: Objective, old: Array, reach: float
) -> tuple[float, Array]:
    """`objective`, with a penalty on each new point that is within `reach` of another point.

    Twin points can lower the MSE by measuring a slope, but that rests on the model being exact.
    """
    value, gradient = objective(new)
    m, everything = len(new), np.vstack([new, old])
    overlap = np.maximum(1 - cdist(new, everything, "sqeuclidean") / reach**2, 0.0)
    overlap[np.arange(m), np.arange(m)] = 0.0
    penalty = (overlap**2).sum() - (overlap[:, :m] ** 2).sum() / 2
    push = point_gradient(-2 * overlap / reach**2, new, everything, np.ones(new.shape[1]))
    return value + float(penalty), gradient + push


def _resolved_process(kind: str, theta: Array, old: Array, candidates: Array, m: int) -> Process:
    """The process, with all of θ rescaled if that is needed to tell good batches from bad."""
    for _ in range(100):
        process = Process(kind, theta, old)
        variance = process.most_uncertain(candidates, m)[1]
        if variance < _RESOLVED[0]:
            theta = theta * 2
        elif variance > _RESOLVED[1] and len(old) + m > 1:
            theta = theta / 2
        else:
            break
    return process


def variance_batch(
    criterion: str, old: Array, m: int, kind: str, theta: Array, rng: np.random.Generator
) -> Array:
    """m points of the unit cube that are best together by one of `CRITERIA`."""
    n, d = old.shape
    n_candidates = max(1024, 4 * m)
    process = _resolved_process(
        kind, theta, old, points_with_boundary(n_candidates, d, rng, theta), m
    )
    if criterion == "entropy":
        stages = [process.negative_entropy]
        n_starts = int(np.clip(100_000 // (m * (n + m)), 1, 8))
    else:
        n_nodes = max(min(512 * d, 4096), 16 * m)
        if criterion == "imse":
            nodes, powers = even_points(n_nodes, d, rng), [1.0]
        else:
            nodes, powers = points_with_boundary(n_nodes, d, rng), [4.0, 20.0, 100.0]
        log_mse = partial(process.log_mse, nodes=nodes, at_nodes=process.explain(nodes))
        stages = [partial(log_mse, power=power) for power in powers]
        n_starts = int(np.clip(2000 // (m * (n + m)), 1, 3))

    found, spacing = [], (n + m) ** (-1 / d)
    for _ in range(n_starts):
        if criterion == "entropy":
            batch = process.most_uncertain(points_with_boundary(n_candidates, d, rng, theta), m)[0]
        else:
            batch = process.most_informative(even_points(max(512, 3 * m), d, rng), m)
        for objective in stages:
            kept_apart = partial(with_repulsion, objective=objective, old=old, reach=0.3 * spacing)
            batch, value = descend(kept_apart, batch, 60, first_step=0.1 * spacing, tolerance=1e-5)
        found.append((value, batch))
    return min(found, key=lambda result: result[0])[1]

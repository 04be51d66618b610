"""Batches by maximin distance, plain or weighted (Loeppky, Moore and Williams 2009, section 3)."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample.doe._candidates import clearance, points_with_boundary, separation
from medsample.doe._correlation import point_gradient
from medsample.doe._descent import descend


def log_phi(new: Array, old: Array, weights: Array, power: float) -> tuple[float, Array]:
    """log φp and its gradient, over pairs with a new point: a close old pair must not count."""
    everything, root = np.vstack([new, old]), np.sqrt(weights)
    m = len(new)
    squared = np.maximum(cdist(new * root, everything * root, "sqeuclidean"), 1e-30)
    squared[np.arange(m), np.arange(m)] = np.inf
    nearest = squared.min()
    terms = np.exp(np.maximum(-power / 2 * np.log(squared / nearest), -100.0))
    total = terms.sum() - terms[:, :m].sum() / 2
    by_squared = -terms / (2 * total * squared)
    value = np.log(total) / power - np.log(nearest) / 2
    return float(value), point_gradient(by_squared, new, everything, weights)


def _farthest_first(
    candidates: Array, room: Array, m: int, root: Array, rng: np.random.Generator, noise: float
) -> Array:
    """Pick m candidates in turn, each about the farthest from all points so far."""
    scaled, picks = candidates * root, []
    for _ in range(m):
        picks.append(np.argmax(room * (1 + noise * rng.random(len(room)))))
        room = np.minimum(room, cdist(scaled[picks[-1:]], scaled)[0])
    return candidates[picks]


def distance_batch(old: Array, m: int, weights: Array, rng: np.random.Generator) -> Array:
    """m points of the unit cube that maximise the least weighted distance to any other point."""
    n, d = old.shape
    weights = weights / weights.max()
    root = np.sqrt(weights)
    candidates = points_with_boundary(max(4096, 8 * m), d, rng, weights)
    room = clearance(candidates * root, old * root)

    def polish(batch: Array, power: float) -> Array:
        objective = partial(log_phi, old=old, weights=weights, power=power)
        step = 0.2 * separation(batch * root, old * root)
        return descend(objective, batch, 60, first_step=max(step, 1e-6), tolerance=1e-6)[0]

    def quality(batch: Array) -> float:
        return separation(batch * root, old * root)

    n_starts = int(np.clip(100_000 // (m * (n + m)), 1, 12))
    noises = np.linspace(0, 0.5, n_starts)
    starts = [_farthest_first(candidates, room, m, root, rng, noise) for noise in noises]
    best = max((polish(start, 40) for start in starts), key=quality)
    return max([polish(polish(best, 200), 1000), best, starts[0]], key=quality)

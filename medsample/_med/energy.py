"""Bring a few points close to a large sample in energy distance.

A minimum energy design has the right limit but is too wide at practical sizes. These routines
calibrate a design against a sample that stands for the target. All points are whitened.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array, Indices
from medsample._med.distances import Distances, mean_distances, nearest_neighbours

_SWAP_WORK = 1e9  # the most coordinates compared while swapping
_MOVE_WORK = 2e9  # the most pairs compared while moving
_MOMENTUM = 0.85


def choose_closest(
    candidates: Array,
    sample: Array,
    weights: Array,
    n: int,
    *,
    keep: int = 0,
    start: Indices | None = None,
    sweeps: int = 12,
) -> Indices:
    """The `n` distinct candidates closest to the weighted sample in energy distance.

    They are chosen one at a time, after those in `start`, and then improved by swaps. The first
    `keep` candidates are always chosen, and come first.
    """
    distances = Distances(candidates)
    attraction = mean_distances(candidates, sample, weights)
    chosen = list(range(keep)) if start is None else list(start)
    repulsion = np.zeros(len(candidates))
    taken = np.zeros(len(candidates))  # infinite for chosen candidates
    for count in range(n):
        if count == len(chosen):
            chosen.append(int((attraction + taken - repulsion / (count + 1)).argmin()))
        repulsion += distances.to(candidates[chosen[count]])
        taken[chosen[count]] = np.inf
    cost = n * attraction - repulsion
    for _ in range(min(sweeps, 1 + int(_SWAP_WORK / (n * (candidates.size + 1))))):
        before = list(chosen)
        for slot in range(keep, n):
            old = chosen[slot]
            without = cost + distances.to(candidates[old])
            new = int((without + taken).argmin())
            if taken[new] == 0 and without[new] < without[old] - 1e-7:
                cost = without - distances.to(candidates[new])
                chosen[slot], taken[old], taken[new] = new, 0.0, np.inf
        if chosen == before:
            break
    return np.array(chosen, dtype=np.intp)


def move_closer(
    points: Array,
    sample: Array,
    weights: Array,
    allowed: Callable[[Array], NDArray[np.bool_]],
    *,
    keep: int = 0,
    iterations: int = 25,
) -> Array:
    """Slide all but the first `keep` points, within the `allowed` region, toward the sample.

    Each step is that of a weighted spatial median, pushed by the other points, with momentum.
    """
    n, dim = points.shape
    points, velocity = points.copy(), np.zeros((n - keep, dim))
    to_sample = Distances(sample)
    weighted = np.column_stack([sample, np.ones(len(sample))]) * weights[:, None]
    # Without softening, a point that sits on a sample point could never leave it.
    softening = (
        max(0.1 * float(np.median(nearest_neighbours(points, 1)[0])), 1e-5) if n > 1 else 0.03
    )
    pull, push = np.empty((2, n - keep, dim + 1))
    for _ in range(min(iterations, 8 + int(_MOVE_WORK / (n * len(sample))))):
        moving = points[keep:]
        for rows, block in to_sample.blocks(moving, softening):
            pull[rows] = np.reciprocal(block, out=block) @ weighted
        own = np.column_stack([points, np.ones(n)]) / n
        for rows, block in Distances(points).blocks(moving, softening):
            push[rows] = np.reciprocal(block, out=block) @ own
        force = pull - push
        velocity = _MOMENTUM * velocity + (force[:, :-1] - force[:, -1:] * moving) / pull[:, -1:]
        velocity[~allowed(moving + velocity)] = 0.0
        moving += velocity
    return points

"""Point sets in the unit cube, from which searches start and over which criteria are averaged."""

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from medsample._core.types import Array


def even_points(at_least: int, d: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points. Their number is a power of two."""
    return qmc.Sobol(d, rng=rng).random_base2(int(np.ceil(np.log2(at_least))))


def points_with_boundary(
    at_least: int, d: int, rng: np.random.Generator, weights: Array | None = None
) -> Array:
    """Even points with half of them pushed out, to faces and corners, where gaps are widest.

    An input of negligible weight is not pushed: it stays evenly spread, in case it does matter.
    """
    points = even_points(at_least, d, rng)
    half = len(points) // 2
    stretch = np.geomspace(1.1, 20.0, half)[:, None]
    pushed = np.clip(0.5 + stretch * (points[half:] - 0.5), 0, 1)
    active = np.ones(d, bool) if weights is None else weights > 1e-3 * weights.max()
    points[half:, active] = pushed[:, active]
    return np.unique(points, axis=0)


def clearance(points: Array, others: Array) -> Array:
    """The distance from each of `points` to the nearest of `others`; infinite if there is none."""
    return KDTree(others).query(points)[0]


def separation(new: Array, old: Array) -> float:
    """The smallest distance between a new point and any other point."""
    return float(KDTree(np.vstack([old, new])).query(new, k=2)[0][:, 1].min())

"""Euclidean distances between large sets of points, in blocks so that memory stays linear."""

from collections.abc import Iterator

import numpy as np

from medsample._core.types import Array, Indices

_CELLS = 2**15  # distances held at once: they stay in cache


class Distances:
    """Euclidean distances to a fixed set of points, by one matrix product a block."""

    def __init__(self, points: Array) -> None:
        self._columns = np.vstack([-2 * points.T, np.square(points).sum(1), np.ones(len(points))])

    def blocks(self, others: Array, softening: float = 0.0) -> Iterator[tuple[slice, Array]]:
        """Slices of `others` with their distances, shape (rows, points), to be used at once."""
        squares = np.square(others).sum(axis=1) + softening**2
        rows = np.column_stack([others, np.ones(len(others)), squares])
        size = max(8, _CELLS // max(self._columns.shape[1], 1))
        buffer = np.empty((min(size, len(rows)), self._columns.shape[1]))
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            block = np.matmul(part, self._columns, out=buffer[: len(part)])
            yield slice(start, start + size), np.sqrt(np.abs(block, out=block), out=block)

    def to(self, point: Array) -> Array:
        squares = np.concatenate([point, [1.0, point @ point]]) @ self._columns
        return np.sqrt(np.abs(squares, out=squares), out=squares)


def nearest_neighbours(points: Array, count: int) -> tuple[Array, Indices]:
    """Each point's distance to its `count`-th neighbour, and the rows of itself and all those."""
    from scipy.spatial import cKDTree

    count = min(count, len(points) - 1)
    if points.shape[1] <= 6:
        distances, neighbours = cKDTree(points).query(points, np.arange(count + 1) + 1)
        return np.maximum(distances[:, -1], 1e-7), neighbours
    spacing, neighbours = np.empty(len(points)), np.empty((len(points), count + 1), dtype=np.intp)
    for rows, block in Distances(points).blocks(points):
        every = np.arange(len(block))
        for rank in range(count + 1):
            neighbours[rows, rank] = nearest = block.argmin(axis=1)
            spacing[rows], block[every, nearest] = block[every, nearest], np.inf
    return np.maximum(spacing, 1e-7), neighbours


def mean_distances(points: Array, sample: Array, weights: Array) -> Array:
    """Each point's mean distance to `sample`, whose `weights` sum to one."""
    means = np.zeros(len(points))
    for start in range(0, len(sample), 1024):
        part = slice(start, start + 1024)
        for rows, block in Distances(sample[part]).blocks(points):
            means[rows] += block @ weights[part]
    return means

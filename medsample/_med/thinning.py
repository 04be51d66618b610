"""Choose a few rows that stand for many weighted draws."""

import numpy as np
from numpy.typing import NDArray

from medsample._core.threads import one_thread
from medsample._core.types import Array, Indices
from medsample._core.weights import resample
from medsample._core.whitening import Whitening
from medsample._med.energy import choose_closest
from medsample._med.exchange import select_med

_MAX_CANDIDATES = 50_000
_MAX_PAIRS = 5e8
_MAX_COLUMNS = 100


def distinct_rows(points: Array) -> tuple[Indices, Indices]:
    """The first index of each distinct row, in order, and which of those each row equals."""
    rows = np.ascontiguousarray(points + 0.0)  # adding zero makes -0.0 equal to 0.0
    keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[groups]


def is_among(points: Array, others: Array) -> NDArray[np.bool_]:
    """Which rows of `points` equal some row of `others`."""
    keys = {row.tobytes() for row in others + 0.0}
    return np.array([row.tobytes() in keys for row in points + 0.0], dtype=bool)


def whiten_draws(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Whitened draws, without constant columns. Very many columns are cut to the main axes."""
    varying = np.ptp(points, axis=0) > 1e-15 * np.abs(points[0])  # by more than rounding
    if not varying.any():
        return np.zeros((len(points), 1))
    points = points[:, varying]
    if points.shape[1] > _MAX_COLUMNS:
        points = points - points.mean(axis=0)
        points /= np.abs(points).max(axis=0)
        points /= points.std(axis=0)
        axes = rng.standard_normal((points.shape[1], _MAX_COLUMNS))
        for _ in range(2):
            axes = np.linalg.qr(points.T @ (points @ axes))[0]
        points = points @ axes
        points = points[:, (sd := points.std(axis=0)) > 1e-6 * sd.max()]
    return Whitening.fit(points, weights)(points)


def condense(
    white: Array, weights: Array, size: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """About `size` rows, with new weights, that stand for them all.

    Resampling systematically along a k-d tree stratifies the choice, and so adds little noise.
    """
    from scipy.spatial import cKDTree

    if len(white) <= size:
        return np.arange(len(white)), weights / weights.sum()
    order = cKDTree(white, leafsize=4).indices
    rows, counts = np.unique(order[resample(weights[order], size, rng)], return_counts=True)
    return rows, counts / size


@one_thread()
def select_rows(
    points: Array,
    weights: Array,
    log_density: Array | None,
    n: int,
    kept: Indices,
    rng: np.random.Generator,
) -> Indices:
    """`n` of the distinct weighted rows, starting with `kept`.

    They are the closest to all in energy distance or, given `log_density`, a minimum energy design.
    """
    white = whiten_draws(points, weights, rng)
    candidates = np.r_[kept, np.setdiff1d(_some_rows(weights, _MAX_CANDIDATES, rng), kept)]
    if log_density is not None:
        # The criterion divides by the number of columns, which should be the true dimension.
        rank = np.linalg.matrix_rank(white.T @ white, hermitian=True)
        levels = log_density[candidates] * white.shape[1] / max(rank, 1)
        return candidates[select_med(white[candidates], levels, n, rng, keep=len(kept))]
    rows, shares = condense(white, weights, max(int(_MAX_PAIRS / len(candidates)), 10 * n), rng)
    sample = white[rows]
    if white.shape[1] > 4:  # then the energy distance rests mostly on the mean, so make it exact
        sample = sample + (weights @ white / weights.sum() - shares @ sample)
    return candidates[choose_closest(white[candidates], sample, shares, n, keep=len(kept))]


def _some_rows(weights: Array, most: int, rng: np.random.Generator) -> Indices:
    """All rows, or `most` of them drawn by weight without replacement."""
    if len(weights) <= most:
        return np.arange(len(weights))
    keys = np.log(rng.standard_exponential(len(weights))) - np.log(weights)
    return np.sort(np.argpartition(keys, most)[:most])

"""Starts for the peaks that climbs seldom reach along a period, a position or a bounded angle."""

import numpy as np
from scipy.stats import iqr

from medsample._isep.modes import Modes
from medsample._isep.survey import Explorer
from medsample._modes.optimiser import Peaks

_MIN_PEAKS = 5
_EASY = 0.6
_NEEDLE = 0.1  # a peak's width, over the spread of the climbs' ends
_DRAWS_PER_WIDTH = 24
_MAX_DRAWS = 32_768
_MAX_CLIMBS = 12


def along_needles(
    explorer: Explorer, modes: Modes, ends: Peaks, effort: float, rng: np.random.Generator
) -> Peaks:
    """High points from a scan of the coordinates in which the peaks are needles.

    The other coordinates are crossed between the best peak and the `ends` of all climbs, since an
    alias of a period shares its amplitude but not its phase.
    """
    peaks, best = modes.peaks, modes.shares.argmax()
    # If most climbs reach the heavy modes, or no peak was a lucky find, basins are large.
    easy = modes.hits[modes.important].sum() > _EASY * modes.climbs or not modes.n_lone
    if easy or len(peaks) + modes.strays < _MIN_PEAKS:
        return peaks[:0]
    deviations, spread = peaks.deviations, iqr(ends.points, axis=0)
    typical = np.median(deviations, axis=0)
    needles = np.flatnonzero(typical < _NEEDLE * spread)
    if not len(needles):
        return peaks[:0]
    n_widths = (spread / np.quantile(deviations, 0.1, axis=0))[needles].sum()
    n = int(np.clip(effort * min(_DRAWS_PER_WIDTH * n_widths, _MAX_DRAWS), 1, explorer.spent))
    crossed = rng.random((n, explorer.dim)) < rng.random((n, 1))
    points = np.where(crossed, rng.choice(ends.points, n), peaks.points[best])
    scanned = np.arange(n), rng.choice(needles, n)
    points[scanned] = explorer.density.reference.draw(rng, n)[scanned]
    points = points[: int(min(n, explorer.remaining / 4))]
    explorer.progress.stage("Scanning for narrow peaks", len(points))
    values = explorer.at_draws(points)

    n_high = (values > np.quantile(ends.values, 0.25) - explorer.dim - 5).sum()
    rows = np.argsort(-values, kind="stable")[: min(n // 8, n_high)]
    drops = peaks.values[:, None] - values[rows]
    on_flank = (drops > 0) & (peaks.distances(points[rows]) < 8 * drops + 2 * explorer.dim)
    rows = rows[~on_flank.any(axis=0)]
    # One start in each stretch of a few widths, or one new peak would take them all.
    cells = np.floor(points[rows] / (8 * typical))[:, needles]
    first = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    rows = rows[first[: max(2, round(effort * _MAX_CLIMBS))]]
    return modes.starts_like_the_best(points[rows], values[rows])


def across_seams(explorer: Explorer, modes: Modes) -> Peaks:
    """High points at the far bound from a peak that touches one.

    An angle that was not declared periodic has the rest of such a mode there.
    """
    peaks = modes.peaks[modes.important]
    # In the internal space, a peak against a bound has a width of about 1 / |z|.
    deviations, depths = peaks.deviations, np.abs(peaks.points)
    touching = explorer.density.space.is_interval & (depths > 1) & (3 * deviations * depths > 1)
    rows, columns = np.nonzero(touching)
    points = peaks.points[rows]
    points[np.arange(len(rows)), columns] *= -1
    values = explorer(points)
    high = (values > peaks.values[rows] - 6) & (modes.owner(points, values) < 0)
    return Peaks.at(points[high], values[high], peaks.bases[rows[high]])

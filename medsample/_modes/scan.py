"""Starts for the peaks that climbs seldom reach along a period, a position or a bounded angle."""

import numpy as np
from scipy.stats import iqr

from medsample._core.types import Array, Indices
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Peaks
from medsample._target.budget import Budget

_MIN_PEAKS = 5  # fewer are no comb of aliases
_NARROW = 0.1  # a peak's width, over the spread of the climbs' ends
_DRAWS_PER_WIDTH = 24  # only a few have the other coordinates right too
_MAX_DRAWS = 32_768  # about three times a default run's chains
_MAX_CLIMBS = 12
_PEAK_SPAN = 8  # the widths within which high draws belong to one peak
_HOLDS_MASS = 6.0  # a point this much lower than a summit is still within its mode


def coordinate_scan(
    budget: Budget,
    modes: Modes,
    ends: Array,
    end_values: Array,
    effort: float,
    rng: np.random.Generator,
) -> tuple[Peaks, Indices]:
    """High points from a scan of the narrow coordinates, and its sightings of each known mode.

    The other coordinates are crossed between the best peak and the `ends` of all climbs, since an
    alias of a period shares its amplitude but not its phase.
    """
    peaks, best = modes.peaks, modes.shares.argmax()
    if not modes.rugged or len(peaks) + modes.n_strays < _MIN_PEAKS:
        return peaks[:0], 0 * modes.hits
    deviations, spread = peaks.deviations, iqr(ends, axis=0)
    typical = np.median(deviations, axis=0)
    narrow = np.flatnonzero(typical < _NARROW * spread)
    if not len(narrow):
        return peaks[:0], 0 * modes.hits
    n_widths = (spread / np.quantile(deviations, 0.1, axis=0))[narrow].sum()
    n = int(np.clip(effort * min(_DRAWS_PER_WIDTH * n_widths, _MAX_DRAWS), 1, budget.spent))
    crossed = rng.random((n, budget.dim)) < rng.random((n, 1))
    points = np.where(crossed, rng.choice(ends, n), peaks.points[best])
    scanned = np.arange(n), rng.choice(narrow, n)
    points[scanned] = budget.density.reference.draw(rng, n)[scanned]
    points = points[: int(min(n, budget.remaining / 4))]
    budget.announce("Scanning for narrow peaks", len(points))
    values = budget.at_draws(points)

    # Worth a climb are the draws about as high as a typical point of the lower peaks.
    n_high = (values > np.quantile(end_values, 0.25) - budget.dim - _HOLDS_MASS).sum()
    rows = np.argsort(-values, kind="stable")[: min(n // 8, n_high)]
    drops = peaks.values[:, None] - values[rows]
    # A known peak explains a draw within twice the distance that its normal fit gives that drop.
    on_flank = (drops > 0) & (peaks.distances(points[rows]) < 8 * drops + 2 * budget.dim)
    sightings = (on_flank & (drops < budget.dim + _HOLDS_MASS)).sum(axis=1)
    rows = rows[~on_flank.any(axis=0)]
    # One start in each stretch of a few widths, or one new peak would take them all.
    cells = np.floor(points[rows] / (_PEAK_SPAN * typical))[:, narrow]
    first = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    rows = rows[first[: max(2, round(effort * _MAX_CLIMBS))]]
    return modes.starts_like_the_best(points[rows], values[rows]), sightings


def opposite_bound_starts(budget: Budget, modes: Modes) -> Peaks:
    """High points at the far bound from a peak that touches one.

    An angle that was not declared periodic has the rest of such a mode there.
    """
    peaks = modes.peaks[modes.important]
    # In the internal space, a peak against a bound has a width of about 1 / |z|.
    deviations, depths = peaks.deviations, np.abs(peaks.points)
    touching = budget.density.space.is_interval & (depths > 1) & (3 * deviations * depths > 1)
    rows, columns = np.nonzero(touching)
    points = peaks.points[rows]
    points[np.arange(len(rows)), columns] *= -1
    values = budget(points)
    high = (values > peaks.values[rows] - _HOLDS_MASS) & (modes.owner(points, values) < 0)
    return Peaks.at(points[high], values[high], peaks.bases[rows[high]])

"""Starts for the peaks that climbs seldom reach along a period, a position or a bounded angle."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import iqr

from medsample._core.types import Array, Indices
from medsample._core.weights import resample
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Peaks
from medsample._modes.tail_model import linear_bases
from medsample._target.budget import Budget

_MIN_PEAKS = 5  # fewer are no comb of aliases
_NARROW = 0.1  # a peak's width, over the spread of the climbs' ends
_DRAWS_PER_WIDTH = 24  # only a few have the other coordinates right too
_MIN_DRAWS = 16_384  # since the peaks that climbs find are the widest ones
_MAX_DRAWS = 32_768  # about three times a default run's chains
_N_LINES = 64  # enough that some have any phase about right
_MAX_CLIMBS = 12  # and one for each heavy mode, from each kind of draw: high, and standing out
_BACKGROUND = (0.5, 0.9)  # quantiles of a line's values, which a few narrow peaks do not move
_STANDS_OUT = 2.0  # times as far above the first as the second is
_PEAK_SPAN = 8  # the widths within which high draws belong to one peak
_HOLDS_MASS = 6.0  # a point this much lower than a summit is still within its mode
_TOUCHING = 3.0  # deviations from a bound, beyond which a peak has no mass to speak of
_PAST_BOUND = 0.4  # deviations: about the middle of the mass that a bound cuts off
_OFF_CENTRE = 0.6  # of the half-width; a peak farther from its bound is wide, and covers both
_FINEST = 0.1  # the quantile of the peaks' widths that lines must resolve; the least is often noise
_LOWER_PEAKS = 0.25  # the quantile of the climbs' ends that stands for the lesser peaks
_MAX_HIGH_SHARE = 1 / 8  # of a scan's draws; if more are high, they lie on a plateau


@dataclass(frozen=True)
class _Comb:
    """The coordinates along which there are many narrow peaks."""

    axes: Indices
    n_widths: Array  # of the finest peaks, across the spread of each
    finest: Array  # along every coordinate

    @classmethod
    def of(cls, modes: Modes, ends: Array) -> "_Comb | None":
        n_peaks = len(modes) + modes.n_strays
        if n_peaks - (not modes.rugged) * modes.important.sum() < _MIN_PEAKS:
            return None
        deviations, spread = modes.peaks.deviations, iqr(ends, axis=0)
        axes = np.flatnonzero(np.median(deviations, axis=0) < _NARROW * spread)
        finest = np.minimum(
            np.quantile(deviations, _FINEST, axis=0), deviations[modes.shares.argmax()]
        )
        return cls(axes, (spread / finest)[axes], finest) if len(axes) else None

    def distinct(self, axes: Indices, positions: Array) -> Indices:
        """The first row in each stretch of a few widths, or one new peak would take every climb."""
        cells = np.column_stack([axes, np.floor(positions / (_PEAK_SPAN * self.finest[axes]))])
        return np.sort(np.unique(cells, axis=0, return_index=True)[1])


def coordinate_scan(
    budget: Budget,
    modes: Modes,
    ends: Array,
    end_values: Array,
    effort: float,
    rng: np.random.Generator,
) -> tuple[Peaks, Indices]:
    """Starts from lines along the narrow coordinates, and the lines' sightings of each known mode.

    A line's other coordinates are crossed between the best peak and the `ends` of all climbs, since
    an alias of a period shares its amplitude but not its phase.
    """
    peaks, dim = modes.peaks, budget.dim
    if (comb := _Comb.of(modes, ends)) is None:
        return peaks[:0], 0 * modes.hits
    fewest = _MIN_DRAWS * (len(comb.axes) < dim)  # else a line is unlikely to pass through a peak
    wanted = effort * np.clip(_DRAWS_PER_WIDTH * comb.n_widths.sum(), fewest, _MAX_DRAWS)
    if not (length := int(min(wanted, 2 * budget.spent, budget.remaining / 4)) // _N_LINES):
        return peaks[:0], 0 * modes.hits
    crossed = rng.random((_N_LINES, dim)) < rng.random((_N_LINES, 1))
    points = np.where(crossed, rng.choice(ends, _N_LINES), peaks.points[modes.shares.argmax()])
    axes = comb.axes[resample(comb.n_widths / comb.n_widths.sum(), _N_LINES, rng)]
    points, axes, n = points.repeat(length, axis=0), axes.repeat(length), _N_LINES * length
    positions = budget.density.reference.draw(rng, n)[np.arange(n), axes]
    points[np.arange(n), axes] = positions = np.sort(positions.reshape(-1, length)).ravel()
    budget.announce("Scanning for narrow peaks", n)
    values = budget.at_draws(points)

    # Worth a climb are the draws about as high as a typical point of the lower peaks.
    n_high = (values > np.quantile(end_values, _LOWER_PEAKS) - dim - _HOLDS_MASS).sum()
    high = np.argsort(-values, kind="stable")[: min(int(_MAX_HIGH_SHARE * n), n_high)]
    drops = peaks.values[:, None] - values[high]
    # A known peak explains a draw within twice the distance that its normal fit gives that drop.
    on_flank = (drops > 0) & (peaks.distances(points[high]) < 2**2 * (2 * drops) + 2 * dim)
    sightings = (on_flank & (drops < dim + _HOLDS_MASS)).sum(axis=1)
    kinds = high[~on_flank.any(axis=0)], _standing_out(values.reshape(-1, length))
    most = max(2, round(effort * (_MAX_CLIMBS + modes.important.sum())))
    rows = np.union1d(*(rows[comb.distinct(axes[rows], positions[rows])[:most]] for rows in kinds))
    return modes.starts_like_the_best(points[rows], values[rows]), sightings


@np.errstate(invalid="ignore", divide="ignore")
def _standing_out(lines: Array) -> Indices:
    """The flat indices of the peaks that most stand out on their line, however low that line is."""
    middle, upper = np.quantile(lines, _BACKGROUND, axis=1, method="higher", keepdims=True)
    padded = np.pad(lines, ((0, 0), (1, 1)), constant_values=-np.inf)
    scores = (lines - middle) / (upper - middle)
    is_peak = (lines > np.maximum(padded[:, :-2], padded[:, 2:])) & np.isfinite(scores)
    rows = np.flatnonzero(is_peak & (scores > _STANDS_OUT))
    return rows[np.argsort(-scores.ravel()[rows], kind="stable")]


def opposite_bound_starts(budget: Budget, modes: Modes) -> Peaks:
    """High points at the far bound from a peak that touches one.

    An angle has the rest of such a mode there, and perhaps its summit. Each peak is first followed
    along its ridge past the bound, since a phase is tied to its period.
    """
    space, peaks = budget.density.space, modes.peaks[modes.leading]
    centres, bases = space.to_linear(peaks.points), linear_bases(space, peaks)
    deviations, gaps = np.linalg.norm(bases, axis=2), 1 - np.abs(centres)
    touching = space.is_interval & (gaps < np.minimum(_TOUCHING * deviations, _OFF_CENTRE))
    rows, columns = at = np.nonzero(touching)
    ridges = np.einsum("kij,kj->ki", bases[rows], bases[at]) / deviations[at][:, None] ** 2
    sides, ways = np.sign(centres[at]), gaps[at] + _PAST_BOUND * deviations[at]
    beyond = centres[rows] + (sides * ways)[:, None] * ridges
    beyond[np.arange(len(rows)), columns] -= 2 * sides
    points = space.from_linear(beyond)
    values = budget(points)
    high = (values > peaks.values[rows] - _HOLDS_MASS) & (modes.owner(points, values) < 0)
    return Peaks.at(points[high], values[high], peaks.bases[rows[high]])

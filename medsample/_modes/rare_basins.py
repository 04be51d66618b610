"""Look for basins too small for the independent climbs, for as long as the known ones suggest any.

Each try is as cheap as the target allows. Where the tails of the known modes predict the density,
it is one evaluation, and only a draw that is higher than predicted is climbed from. Where only
their slopes are regular, it is two or three. Elsewhere it is an abridged climb.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy.stats import median_abs_deviation

from medsample._core.errors import BudgetExhausted
from medsample._core.types import Array, Mask
from medsample._modes.climbs import Climbs
from medsample._modes.initial_sample import InitialSample
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Peaks, iteration_cost
from medsample._modes.population import miss_chances
from medsample._modes.slopes import MAX_RAYS, measure_slopes
from medsample._modes.starts import draws_around, focused_starts, starts_at
from medsample._modes.tail_model import TailModel, linear_bases
from medsample._target.budget import Budget

_EXPLAINED = 0.03  # the excess that a tail model of the right shape stays within
_MIN_SCREENED_DIM = 4  # in fewer dimensions the initial sample is dense enough
_FIRST_DRAWS = 2048  # screened in every run whose tails are predictable: a tenth of its cost
_MAX_DOUBLINGS = 12  # ends the search where repeated points cost nothing, as among integers
_MIN_SUSPECTS, _DRAWS_PER_SUSPECT = 16, 128  # the climbs then cost about a fifth of the draws
_SUSPECTS_AT_ONCE = 256  # all that a budget's end can cost, and still a large batch
_CLIMBS_FOR_SLOPES = 200  # a smaller batch would buy too few draws to show the usual slopes
_PILOT_CLIMBS = 16  # all that a lone mode costs if its slopes tell nothing, as in most real models
_DRAWS_PER_ODD_SLOPE = 32  # the climbs then cost about a quarter as much as the slopes
_TRIES_PER_SLOPE = (
    0.6  # of a climb, in hits on a hidden mode: 0.4 on bent modes, 0.7 on skewed ones
)
_HEADROOM = 1.25  # on a batch's expected cost, as one that overruns its budget is lost
_SCATTER_LIMIT = 4  # median deviations of the excess: about one ordinary draw in 300 is beyond
_FOCUSED_EVERY = 8  # climbs for each focused start, whose draws then cost about as much as they do
_MAX_FOCUSED = 3  # with more heavy modes than this, no one peak shows where to look
_FOCUSED_SIGHTINGS = 24  # among many peaks, fewer hits on the best do not rule out a better one
_SETTLED = 0.01  # the share of the mass in peaks found once, below which the rest cannot matter
_SOUGHT_RATIO = 2.0  # a further mode is sought this much narrower than the known ones' mean
# If their widths differ by less, that may take what the chains cost. Among three or more unrelated
# modes it has no limit of its own: a search cut short there was wrong one time in four.
_SPECULATIVE_EVALS, _SCATTERED = 10_000, 3
# The odds of a further mode, by the number of unrelated ones known, relative to those beside two.
_PRIOR_ODDS = (1, 1, 1, 2, 3)
_LONE_EVALS = 5000  # beside a lone mode, which suggests no other: a third of such a run's cost
# On random mixtures, a search that goes on beyond these finds almost nothing more.
_AMPLE_FINDS, _AMPLE_MISS = 30, 0.04
_DOUBTFUL_MISS = 0.08  # above this, about one such search in six had missed a mode
_UNDOUBTED_EVALS = 480_000  # only a search that would otherwise end in a warning spends more
_HEAVY_GAIN = 7  # among heavy tails, a narrow mode's basin is about this many times as large
_MANY = 32  # so many peaks are ripples on wider ones, whose widths say nothing of their basins
_ABRIDGED_ITERATIONS = 4.0  # of a steered climb, until their cost has been measured
_DRAWS_TO_TEST_TAILS = 8  # for each dimension; with fewer, any shape of tail seems to fit


class Stop(Enum):
    """Why the search for rare basins ended."""

    AMPLE = "every heavy mode was found many times"
    NO_GUIDE = "the peaks hold none of the mass that the initial sample saw"
    SPENT = "its share of the evaluations was spent"


@dataclass(frozen=True)
class RareBasins:
    """The climbs so far, and the number of tries that they stand for."""

    climbs: Climbs
    n_tries: int
    stop: Stop
    n_by_slopes: int = 0  # of the tries
    slopes_tell: bool = True  # until they are seen not to
    sensitivity: float = 1.0  # the chance that a try in a further mode's basin gives it away
    # The chances that the tries missed a mode as much narrower as the known ones differ, and one
    # that is narrower by the sought ratio.
    miss_suggested: float = 0.0
    miss_sought: float = 0.0

    @property
    def fewest_finds(self) -> float:
        """How often the rarest of the heavy modes was found, unless a given start led there."""
        modes = self.climbs.modes
        finds = modes.hits * modes.n_counted + modes.sightings
        return float(finds[_by_chance(modes)].astype(float).min(initial=np.inf))

    @property
    def suggests_more(self) -> bool:
        """Whether a mode like the narrower of the known ones could well have been missed."""
        modes = self.climbs.modes
        return not modes.rugged and len(modes) < _MANY and self.miss_suggested > _DOUBTFUL_MISS

    @property
    def can_use_slopes(self) -> bool:
        """Under a symmetry most draws lie on images, toward which no ray is aimed."""
        modes = self.climbs.modes
        is_plain = self.slopes_tell and not modes.rugged and modes.symmetry is None
        return is_plain and modes.dim >= _MIN_SCREENED_DIM


def search_rare_basins(
    budget: Budget,
    sample: InitialSample,
    climbs: Climbs,
    effort: float,
    rng: np.random.Generator,
) -> RareBasins:
    """Double the tries until a basin much smaller than the smallest known would have been hit."""
    found = RareBasins(climbs, climbs.modes.n_climbs, Stop.SPENT)
    if not len(climbs.modes) or sample.dwarfs(climbs.modes.log_z):
        return replace(found, stop=Stop.NO_GUIDE)
    found = _with_miss_chances(budget, sample, found, rng)
    draws, first = (sample.points, sample.values), budget.spent
    n_draws = round(effort * _FIRST_DRAWS) * (budget.dim >= _MIN_SCREENED_DIM)
    n_climbs = _PILOT_CLIMBS if _suits_slopes(found, 0) else max(climbs.modes.n_climbs, 2)
    cost = _ABRIDGED_ITERATIONS * iteration_cost(budget.dim)
    with suppress(BudgetExhausted):
        for _ in range(_MAX_DOUBLINGS):
            modes, before = found.climbs.modes, budget.spent
            room = np.inf if found.suggests_more else effort * _UNDOUBTED_EVALS - (before - first)
            if (room := min(room, budget.remaining)) < 0:
                break
            budget.announce("Looking for rare modes")
            if _tails_predict(budget, modes, sample):
                n = int(min(n_draws, room / _HEADROOM - _MIN_SUSPECTS * cost))
                found, draws = _screen(budget, found, draws, n, rng)
                is_last, n_draws = n < n_draws, len(draws[1])
            elif not _is_ample(found, effort, before - first):
                n = int(min(n_climbs, room / cost))
                is_last = n < n_climbs
                if _suits_slopes(found, n):
                    found, n_climbs = _screen_slopes(budget, found, n, cost, rng), 2 * n_climbs
                else:
                    found = _climb(budget, found, n, rng)
                    cost = max(_HEADROOM * (budget.spent - before) / max(n, 1), 1.0)
                    n_climbs = max(found.climbs.modes.n_climbs, 2)
            found = _with_miss_chances(budget, sample, found, rng)
            if _is_ample(found, effort, budget.spent - first):
                return replace(found, stop=Stop.AMPLE)
            if is_last and (n < 1 or not found.suggests_more):
                break
    return found


def _by_chance(modes: Modes) -> Mask:
    return modes.important & modes.peaks.converged & ~modes.given


def _with_miss_chances(
    budget: Budget, sample: InitialSample, found: RareBasins, rng: np.random.Generator
) -> RareBasins:
    """A mode that a given start led to says nothing of how narrow the unseen ones are."""
    space, modes = budget.density.space, found.climbs.modes
    heavy = modes.important & modes.peaks.converged
    if heavy.sum() < 2 or not _by_chance(modes).any() or modes.rugged:
        return replace(found, miss_suggested=0.0, miss_sought=0.0)
    volumes = np.linalg.slogdet(linear_bases(space, modes.peaks))[1]
    volumes = np.maximum(volumes, volumes[_by_chance(modes)].min())[heavy]
    sought = space.dim * np.log(_SOUGHT_RATIO)
    n_tries = found.sensitivity * found.n_tries * modes.n_images
    if len(sample.values) and TailModel(space, modes).is_heavy(sample.points, sample.values):
        n_tries *= _HEAVY_GAIN
    log_volumes = volumes.mean() - np.array([min(np.ptp(volumes), sought), sought])
    suggested, speculative = miss_chances(budget.density, modes, log_volumes, n_tries, rng).tolist()
    return replace(found, miss_suggested=suggested, miss_sought=speculative)


def _is_ample(found: RareBasins, effort: float, spent: int) -> bool:
    modes = found.climbs.modes
    if modes.rugged:
        return bool(
            modes.unseen_mass < _SETTLED and modes.hits[modes.important].sum() >= _FOCUSED_SIGHTINGS
        )
    if found.fewest_finds < effort * _AMPLE_FINDS:
        return False
    n_modes = int((modes.important & modes.peaks.converged).sum())
    if n_modes == 1 and found.can_use_slopes:
        return found.n_tries >= effort * _FIRST_DRAWS or spent >= effort * _LONE_EVALS
    odds = effort * _PRIOR_ODDS[min(n_modes, len(_PRIOR_ODDS) - 1)]
    are_scattered = n_modes >= _SCATTERED and modes.symmetry is None
    may_speculate = are_scattered or spent < effort * _SPECULATIVE_EVALS
    return odds * (found.miss_sought if may_speculate else found.miss_suggested) <= _AMPLE_MISS


def _tails_predict(budget: Budget, modes: Modes, sample: InitialSample) -> bool:
    if len(sample.values) < _DRAWS_TO_TEST_TAILS * (budget.dim + 1):
        return False
    excess = TailModel(budget.density.space, modes).compare(sample.points, sample.values)[0]
    return bool(median_abs_deviation(excess) < _EXPLAINED)


def _supported_draws(
    budget: Budget, modes: Modes, n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Those of `n` new draws at which the target is not zero, with their values."""
    points = draws_around(budget, modes, n, rng)
    values = budget.at_draws(points)
    return points[values > -np.inf], values[values > -np.inf]


def _screen(
    budget: Budget,
    found: RareBasins,
    draws: tuple[Array, Array],
    n: int,
    rng: np.random.Generator,
) -> tuple[RareBasins, tuple[Array, Array]]:
    """Add `n` draws, and climb from those above the tail model. Returns the draws not used up."""
    climbs, (points, values) = found.climbs, draws
    if n > 0:
        more, more_values = _supported_draws(budget, climbs.modes, n, rng)
        points, values = np.vstack([points, more]), np.r_[values, more_values]
    while True:
        known = len(climbs.modes)
        excess, owners = TailModel(budget.density.space, climbs.modes).compare(points, values)
        excess -= np.median(excess)
        sightings = np.bincount(owners[np.abs(excess) < _EXPLAINED], minlength=known)
        suspicious = _EXPLAINED + _SCATTER_LIMIT * median_abs_deviation(excess)
        n_suspects = np.count_nonzero(excess > suspicious)
        n_starts = _MIN_SUSPECTS + max(n, 0) // _DRAWS_PER_SUSPECT
        rows = np.argsort(-excess, kind="stable")[: min(n_starts, n_suspects)]
        try:
            climbs = _climb_in_turn(budget, climbs, points[rows], values[rows])
        except BudgetExhausted:
            if climbs is found.climbs:  # a later pass must not lose the mode that set it off
                raise
        points, values = np.delete(points, rows, axis=0), np.delete(values, rows)
        if not climbs.modes.important[known:].any():
            sightings = np.pad(sightings, (0, len(climbs.modes) - known))
            climbs = replace(climbs, modes=replace(climbs.modes, sightings=sightings))
            # Most of a basin is near its edge, where a rough tail model hides the small excess.
            found = replace(found, n_tries=len(values), sensitivity=_EXPLAINED / suspicious)
            return replace(found, climbs=climbs), (points, values)


def _climb_in_turn(budget: Budget, climbs: Climbs, points: Array, values: Array) -> Climbs:
    """Climb from the suspects, likeliest first, and keep what is found before the budget ends."""
    starts = starts_at(budget.density, points, values)
    climbs = climbs.then(budget, starts[:_SUSPECTS_AT_ONCE], abridged=True)
    with suppress(BudgetExhausted):
        for row in range(_SUSPECTS_AT_ONCE, len(starts), _SUSPECTS_AT_ONCE):
            climbs = climbs.then(budget, starts[row : row + _SUSPECTS_AT_ONCE], abridged=True)
    return climbs


def _suits_slopes(found: RareBasins, n_climbs: int) -> bool:
    is_lone = found.climbs.modes.important.sum() == 1
    return found.can_use_slopes and (is_lone or n_climbs >= _CLIMBS_FOR_SLOPES)


def _screen_slopes(
    budget: Budget, found: RareBasins, n_climbs: int, cost: float, rng: np.random.Generator
) -> RareBasins:
    """For the `cost` of each of `n_climbs`, test draws' slopes and climb from the oddest."""
    modes = found.climbs.modes
    n = int(n_climbs * cost / (min(MAX_RAYS, 1 + len(modes)) + cost / _DRAWS_PER_ODD_SLOPE))
    points, values = _supported_draws(budget, modes, n, rng)
    if not len(values):
        return replace(found, slopes_tell=False)
    model = TailModel(budget.density.space, modes)
    slopes = measure_slopes(budget.at_draws, model, points, values)
    if not slopes.is_telling:
        return replace(found, slopes_tell=False)
    is_odd = slopes.owners < 0
    seen = np.bincount(model.rows[slopes.owners[~is_odd]], minlength=len(modes))
    climbs = replace(found.climbs, modes=replace(modes, sightings=modes.sightings + seen))
    rows = np.argsort(-slopes.misfits)[: min(n // _DRAWS_PER_ODD_SLOPE, is_odd.sum())]
    n_tries = int(_TRIES_PER_SLOPE * len(values))
    total = int(found.sensitivity * found.n_tries) + n_tries
    found = replace(found, n_tries=total, n_by_slopes=found.n_by_slopes + n_tries, sensitivity=1.0)
    return replace(found, climbs=_climb_in_turn(budget, climbs, points[rows], values[rows]))


def _climb(budget: Budget, found: RareBasins, n: int, rng: np.random.Generator) -> RareBasins:
    """Add about `n` climbs' worth of tries."""
    climbs, modes = found.climbs, found.climbs.modes
    starts: Peaks = modes.peaks[:0]
    if n < 1:
        return found
    # When one peak among many holds the mass, its basin is small: look more closely.
    if modes.rugged and modes.important.sum() <= _MAX_FOCUSED and n >= _FOCUSED_EVERY:
        starts = focused_starts(budget, modes, climbs.ends, n // _FOCUSED_EVERY, rng)
        n = n // 2
    starts += starts_at(budget.density, *_supported_draws(budget, modes, n, rng))
    climbs = climbs.then(budget, starts, abridged=not modes.rugged)
    n_tries = climbs.modes.n_climbs + found.n_by_slopes
    return replace(found, climbs=climbs, n_tries=n_tries, sensitivity=1.0)

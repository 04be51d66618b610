"""Stop learning, and take stock: the surrogate, a sample from it, its errors and the doubts."""

from dataclasses import dataclass

import numpy as np

from medsample._core.clock import use_clock
from medsample._core.doubts import Doubt
from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._core.weights import resample
from medsample._execution.evaluations import Evaluations
from medsample._mixture.choose import fit_proposal
from medsample._modes.support import is_floor
from medsample._surrogate.learn.learner import Learner
from medsample._surrogate.learn.region import FASTEST_COOLING, spread_out
from medsample._surrogate.learn.training import TrainingSet
from medsample._surrogate.model.draws import ImportanceSample, sample_surrogate
from medsample._surrogate.model.surrogate import JointSurrogate

_MIN_FITS = 4  # before the walkers can be trusted to have found the surrogate's shape
_AMPLE_FITS = 12  # on inherited evaluations, the powers and the amplitude take this many to settle
_GOOD_FIT = 0.03  # an error in the log-density that further fits would not visibly lessen
_N_SAMPLED = 500  # draws at which the errors are averaged
_LEVEL = 0.01  # a depth at which the outermost points of a proper target lie only by rare chance
_STILL_HIGH = 2.0  # a depth at which an outermost point leaves a few percent of the mass beyond it
_BULK = 8.0  # a deeper point may have missed a thin ridge, and does not show where that ends
_OUTLINE = 10  # evaluations a parameter; among fewer, a high one is often outermost by chance
_N_OUTERMOST = 10  # of the sampled draws: a fiftieth of the mass
_ROUGH_FIT = 0.2  # an error in the log-density; a closer fit can be believed beyond its points
_MAX_CUT = 0.05  # of the mass, beyond the reach of the evaluations
_VISIBLE_CUT = 0.1  # in the log-density, beyond what the surrogate's error accounts for


@dataclass(frozen=True)
class Frozen:
    """What has been learnt."""

    surrogate: JointSurrogate
    sample: ImportanceSample
    runs: TrainingSet
    loo_error: float  # the mean size of the leave-one-out errors, where the mass is
    own_error: float  # and of the surrogate's own standard deviation
    is_open: bool  # the mass may go on beyond the evaluations
    doubts: tuple[Doubt, ...]  # those that fresh draws from it could not settle

    @property
    def error(self) -> float:
        return max(self.loo_error, self.own_error)

    @property
    def log_z(self) -> float:
        return self.sample.log_mass + float(np.log(len(self.surrogate.symmetry.group)))

    @property
    def se(self) -> float:
        """That of `log_z` before any test. Errors partly cancel, but a cut tail does not show."""
        return float(np.sqrt(self.error**2 / 2 + self.sample.variance))


@one_thread()
def freeze(learner: Learner, done: Evaluations, size: int) -> Frozen:
    """Cool what is still hot, and draw from it with an effective size of about `size`."""
    rng, course = learner.rng, learner.course
    with use_clock(None):
        if not course or course[-1][0] < len(done):
            learner.learn(done)
        while True:
            regions = list(learner.regions.holding().values())
            fits = _MIN_FITS if max(r.error for r in regions) < _GOOD_FIT else _AMPLE_FITS
            if (temperature := max(r.temperature for r in regions)) == 1 and len(course) >= fits:
                break
            learner.refit(hottest=temperature / FASTEST_COOLING)
        regions = [spread_out(region, learner.regions.spread, rng) for region in regions]
        parts = tuple(region.surrogate for region in regions)
        covered = [np.vstack([region.walkers, region.surrogate.high_points]) for region in regions]
        surrogate = JointSurrogate(parts, learner.regions.symmetry).within(
            [fit_proposal(points, rng, try_transform=False) for points in covered],
            [region.cloud for region in regions],
        )
        sample = sample_surrogate(surrogate, size, rng)

    z = sample.z[resample(sample.weights, _N_SAMPLED, rng)]
    forecasts = [part.forecast(z) for part in parts]
    used = np.argmax([forecast.log_density for forecast in forecasts], axis=0)
    # A surrogate that is held down where its own error is small has run out of reach.
    each = [
        (part.loo_errors(z), f.sd, f.mean - f.capped > f.sd + f.sd**2 + _VISIBLE_CUT)
        for part, f in zip(parts, forecasts, strict=True)
    ]
    at_draws = np.abs(np.array(each)[used, :, np.arange(len(z))])
    loo_error, own_error, cut = at_draws.mean(axis=0)
    doubts, is_open = [], _has_open_end(learner, z, at_draws[:, 1])
    # A candidate that depends on where the walkers happen to be is too slight to doubt by.
    if count := len(learner.mode_candidates([*regions, *learner.regions.holding().values()])[0]):
        doubts.append(
            Doubt(
                "unclimbed_modes",
                "modes",
                f"The surrogate may miss modes: {count} of the points tried lie high on other "
                "modes, and no evaluations were left to climb there. Raise `max_evals`.",
            )
        )
    if is_floor(values := done.values):
        doubts.append(
            Doubt(
                "floor",
                "draws",
                f"The log-density never rose above {values.max():.3g}, which looks like a "
                "stand-in for zero. Return -inf for zero density, and "
                f"{learner.parameters.wording.start} where it is positive. If the "
                "target is truly flat, return 0.",
            )
        )
    if cut > _MAX_CUT or _end_depths(learner, np.inf).min() < _LEVEL:
        doubts.append(
            Doubt(
                "cut_off",
                "draws",
                "The surrogate was cut off: the density does not fall within reach of the "
                "evaluations. The target may be improper. Raise `max_evals`, or "
                f"{learner.parameters.wording.limit}.",
            )
        )
    elif is_open:
        doubts.append(
            Doubt(
                "open_end",
                "draws",
                "The posterior may reach further than the surrogate does: it is still high at the "
                "outermost evaluations, as on a long ridge. Raise `max_evals`.",
            )
        )
    return Frozen(surrogate, sample, learner.runs, loo_error, own_error, is_open, tuple(doubts))


def _end_depths(learner: Learner, deepest: float) -> Array:
    """The depths of the outermost evaluations above `deepest`: each axis's lower end, and upper.

    They are infinite if too few outline the mode. All images count, as a fold's edge is no end.
    """
    runs, symmetry = learner.runs, learner.regions.symmetry
    high = runs[runs.values >= runs.values.max() - deepest]
    if len(high) < _OUTLINE * learner.dim:
        return np.full((2, learner.dim), np.inf)
    images = symmetry.group(high.x)[:, :, symmetry.space.free]
    rows = np.array([images.min(axis=1).argmin(axis=0), images.max(axis=1).argmax(axis=0)])
    # A periodic parameter's cut is no end either.
    is_cut = symmetry.space.parameters.periodic[symmetry.space.free]
    return np.where(is_cut, np.inf, runs.values.max() - high.values[rows])


def _has_open_end(learner: Learner, z: Array, sd: Array) -> bool:
    """Whether the draws `z` end in uncertainty, on a side where no evaluation shows a fall."""
    symmetry = learner.regions.symmetry
    ordered = sd[np.argsort(symmetry.unfold(z, learner.rng)[:, symmetry.space.free], axis=0)]
    errors = np.array([ordered[:_N_OUTERMOST], ordered[-_N_OUTERMOST:]]).mean(axis=1)
    return bool(((errors > _ROUGH_FIT) & (_end_depths(learner, _BULK) < _STILL_HIGH)).any())

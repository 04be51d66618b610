"""From a target and a budget to a frozen surrogate."""

from dataclasses import dataclass

import numpy as np

from medsample._core.clock import use_clock
from medsample._core.threads import one_thread
from medsample._core.weights import resample
from medsample._med.sequential.learner import Learner
from medsample._med.sequential.region import FASTEST_COOLING
from medsample._med.sequential.training import TrainingSet
from medsample._mixture.choose import fit_proposal
from medsample._surrogate.draws import ImportanceSample, sample_surrogate
from medsample._surrogate.local import bulk_depth
from medsample._surrogate.surrogate import JointSurrogate

_MIN_FITS = 4  # before the walkers can be trusted to have found the surrogate's shape
_MAX_CUT = 0.05  # of the mass, on the edge of the support or of the evaluations' reach
_N_SAMPLED = 500  # draws at which the leave-one-out error is averaged


@dataclass(frozen=True)
class Frozen:
    """What has been learnt."""

    surrogate: JointSurrogate
    sample: ImportanceSample
    runs: TrainingSet
    loo_error: float  # the mean size of the leave-one-out errors, where the mass is
    own_error: float  # and of the surrogate's own standard deviation
    doubts: tuple[str, ...]  # those that fresh draws could not settle

    @property
    def error(self) -> float:
        return max(self.loo_error, self.own_error)

    @property
    def se(self) -> float:
        """That of `log_z` before any test. Errors partly cancel, but a cut tail does not show."""
        return float(np.sqrt(self.error**2 / 2 + self.sample.variance))

    @property
    def log_z(self) -> float:
        return self.sample.log_mass + np.log(len(self.surrogate.symmetry.group))


@one_thread()
def freeze(learner: Learner, size: int) -> Frozen:
    """Cool what is still hot, and draw from it with an effective size of about `size`."""
    with use_clock(None):
        if not learner.course or learner.course[-1][0] < len(learner.evaluator.remembered()[1]):
            learner.learn()
        while (heat := max(r.temperature for r in learner.holding().values())) > 1 or len(
            learner.course
        ) < _MIN_FITS:
            learner.learn(hottest=heat / FASTEST_COOLING)
        regions, rng, symmetry = list(learner.holding().values()), learner.rng, learner.symmetry
        surrogate = JointSurrogate(tuple(r.surrogate for r in regions), symmetry)
        envelope = [
            fit_proposal(np.vstack([r.walkers, r.surrogate.high_points]), rng, try_transform=False)
            for r in regions
        ]
        surrogate = surrogate.within(envelope, np.vstack([r.cloud for r in regions]))
        sample = sample_surrogate(surrogate, size, rng)
    z = sample.z[resample(sample.weights, _N_SAMPLED, rng)]
    forecasts = [part.forecast(z) for part in surrogate.parts]
    used = np.argmax([forecast.log_density for forecast in forecasts], axis=0)
    errors = np.array(
        [[p.loo_errors(z), f.sd] for p, f in zip(surrogate.parts, forecasts, strict=True)]
    )
    loo_error, own_error = np.abs(errors[used, :, np.arange(len(z))]).mean(axis=0)
    doubts = []
    if unvisited := sum(start.depth < bulk_depth(learner.dim) / 2 for start in learner.waiting):
        doubts.append(
            f"The surrogate may miss modes: the density is as high at {unvisited} more points with "
            "parameters swapped, and no evaluations were left for them. Raise `max_evals`."
        )
    # There the surrogate is held down although the process sees no fall.
    held = np.array([f.mean - f.capped - f.sd - f.sd**2 for f in forecasts])[
        used, np.arange(len(z))
    ]
    if np.mean(held > 0.1) > _MAX_CUT:
        doubts.append(
            "The surrogate was cut off: the density does not fall within reach of the evaluations. "
            f"The target may be improper. Raise `max_evals`, or "
            f"{symmetry.space.parameters.wording.limit}."
        )
    return Frozen(
        surrogate, sample, learner.runs, float(loo_error), float(own_error), tuple(doubts)
    )

"""The error of a surrogate, and the reasons not to trust it."""

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._med.smed.scout import could_hold_mass, find_hills
from medsample._med.smed.start import StartRegion
from medsample._med.surrogate.model import Model

_LARGEST_LOO_ERROR = 0.25
_LARGEST_SD = 0.2
_LARGEST_OPEN_SHARE = 0.04  # of the starting region
_LARGEST_EDGE_SHARE = 0.05  # of the mass
_MORE = "Raise `max_evals`, or use `ms.sample` on the function itself if you can afford it."


def assess(
    model: Model, draws: Array, region: StartRegion, rng: np.random.Generator
) -> tuple[float, tuple[str, ...]]:
    """The leave-one-out error where the mass is, and a message for each check that fails."""
    runs, forecast = model.runs, model.forecast(draws)
    misses = np.zeros(len(runs))
    misses[runs.usable] = model.process.leave_one_out()
    in_bulk = runs.depths <= runs.bulk_depth
    white = model.frame.whiten(runs.points[in_bulk])
    nearest = cdist(model.frame.whiten(draws), white).argmin(axis=1)
    loo_error, sd = float(np.abs(misses[in_bulk])[nearest].mean()), forecast.sd.mean()

    doubts = []
    if not (loo_error <= _LARGEST_LOO_ERROR and sd <= _LARGEST_SD):
        doubts.append(
            f"The surrogate is inaccurate after {len(runs)} evaluations: where the mass is, its "
            f"leave-one-out error in the log-density is {loo_error:.2g} and its own estimate "
            f"{sd:.2g}. {_MORE} A noisy function has the same effect."
        )
    scatter = runs.chart.from_user(region.draw(rng, 1024))
    hills = find_hills(model, draws, scatter.std(axis=0))[0]
    if (misses[hills] > np.maximum(5, 0.4 * runs.depths[hills])).any() or (
        could_hold_mass(model, model.forecast(scatter)).mean() > _LARGEST_OPEN_SHARE
    ):
        doubts.append(
            f"The surrogate may miss modes: {len(runs)} evaluations do not rule out high density "
            f"away from the mass that was found, so log Z may be too low. {_MORE}"
        )
    if (unsettled := np.mean(forecast.margin < 1)) > 2 * _LARGEST_EDGE_SHARE:
        doubts.append(
            f"The surrogate is unsure where the density is zero: {unsettled:.0%} "
            "of its mass lies between finite and -inf evaluations. Raise `max_evals`, or state "
            "the limits in `bounds`."
        )
    if np.mean(model.remoteness(draws) > model.reach) > _LARGEST_EDGE_SHARE:
        doubts.append(
            "The surrogate was cut off: the density does not fall within reach of the evaluations. "
            "The target may be improper. Give finite `bounds` or a `prior`, or raise `max_evals`."
        )
    return loo_error, tuple(doubts)

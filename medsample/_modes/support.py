"""Reach the mass from points where the log-density is finite but astronomically low."""

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._modes.optimiser import Peaks, maximise
from medsample._target.density import log_posterior
from medsample._target.parameters import Parameters
from medsample._target.space import Space

HOPELESS = -5e9  # no data set gives so low a summit, and users write -1e10 for zero
_N_CLIMBS = 8
_ITERATIONS = 200  # each gains a few of the up to 700 orders of magnitude


def follow_slopes(evaluator: Evaluator, space: Space, seen: Array) -> tuple[Array, Array]:
    """Points of ordinary density, with their values, or none if the low values lead nowhere.

    The climbs start from the values below the evaluator's stand-in for zero, and from the internal
    points `seen`. They are on the logarithm of minus the function, which no magnitude upsets.
    """

    def compressed(z: Array) -> Array:
        return -np.log1p(np.maximum(-evaluator(space.to_user(z), raw=True), 0))

    lowest = space.to_internal(evaluator.below_sentinel()[0][:_N_CLIMBS])
    points = np.vstack([lowest, seen[:_N_CLIMBS]])
    values = compressed(points)
    if not (values > -np.inf).any() or (len(values) > 1 and np.ptp(values) == 0):
        return points[:0], values[:0]  # a constant stands for zero
    rows = np.argsort(-values, kind="stable")[: min(_N_CLIMBS, int((values > -np.inf).sum()))]
    starts = Peaks.at(points[rows], values[rows], np.eye(space.dim) / 2)
    ends = maximise(compressed, starts, _ITERATIONS, lambda _, at: at > -np.log(-HOPELESS / 2))
    values = log_posterior(evaluator, space, ends.points)
    return ends.points[values > HOPELESS], values[values > HOPELESS]


def no_support_error(
    n_tried: int, parameters: Parameters | None = None, stand_in: float | None = None
) -> ValueError:
    """The error for a target that was zero wherever it was tried."""
    zero = "-inf, NaN or a huge negative constant" if stand_in is None else f"{stand_in:g}"
    remedy = "Pass `x0`, a point where it is finite, or other `bounds` that hold the mass."
    if parameters is not None:
        start, limit = parameters.wording.start, parameters.wording.limit
        remedy = (
            f"To lead the search to the mass, {start} where the density is positive, or {limit}."
        )
    return ValueError(
        f"The target has no support: its density was zero ({zero}) at all {n_tried} points tried. "
        + remedy
    )

"""The search for a first point of ordinary density, where the target seems to be zero."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from medsample._core.errors import BudgetExhausted
from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._modes.optimiser import Peaks, maximise
from medsample._target.density import log_posterior, log_posterior_at
from medsample._target.parameters import Parameters
from medsample._target.space import Space

HOPELESS = -5e9  # no data set gives so low a summit, and users write -1e10 for zero
HIGHEST_FLOOR = -20.0  # a constant below this may stand for zero, as log(1e-10) and -999 do
_MAX_BLIND_EVALS = 2**14  # finds a support of 0.02% of the search 19 times in 20
_MIN_BLIND_BATCH = 8  # fills a small pool, and wastes little if the first point will do
_N_CLIMBS = 8  # only one need arrive, but some stall where the function overflows
_ITERATIONS = 200  # each gains a few of the up to 700 orders of magnitude


def is_floor(values: Array) -> bool:
    """Whether the function has given nothing but a stand-in for zero."""
    finite = values[values > -np.inf]
    is_constant = len(finite) > 2 and np.ptp(finite) == 0 and finite[0] < HIGHEST_FLOOR
    return bool(is_constant or values.max(initial=-np.inf) < HOPELESS)


def find_support(
    evaluator: Evaluator, space: Space, scatter: Callable[[int], Array]
) -> tuple[Array, Array]:
    """Unless some evaluation so far was ordinary, follow any slope, and then search blindly.

    `scatter(n)` gives `n` more points to try, in the user's coordinates. Returns every evaluated
    point of positive density, in those coordinates and best first, with its log posterior density.
    """
    tried = first = len(evaluator.remembered()[1])
    while True:
        x, values = evaluator.remembered()
        if values.max(initial=-np.inf) < HOPELESS:
            best = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
            with suppress(BudgetExhausted):
                follow_slopes(evaluator, space, space.to_internal(x[best]))
            x, values = evaluator.remembered()
        # A constant may be the whole target, so it is left some evaluations to learn from.
        left = evaluator.remaining - tried * (values > -np.inf).any()
        more = int(min(max(tried // 2, _MIN_BLIND_BATCH), left, first + _MAX_BLIND_EVALS - tried))
        if more <= 0 or not is_floor(values):
            break
        log_posterior_at(evaluator, scatter(more))
        tried += more
    values = values + evaluator.parameters.log_prior(x)
    if not len(best := np.argsort(-values, kind="stable")[: (values > -np.inf).sum()]):
        raise no_support_error(tried, space.parameters)
    return x[best], values[best]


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

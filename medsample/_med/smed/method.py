"""Sequential minimum energy designs for costly log-densities (Joseph et al. 2015, section 3)."""

from dataclasses import replace

import numpy as np

from medsample._core.errors import BudgetExhausted
from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._med.calibrate import Reference
from medsample._med.request import Request, Selection
from medsample._med.smed.doubts import assess
from medsample._med.smed.learner import Learner
from medsample._med.smed.rules import Placer
from medsample._med.smed.start import StartRegion, initial_levels, initial_size, start_region
from medsample._med.surrogate import Surrogate
from medsample._med.surrogate.chart import Chart
from medsample._med.surrogate.model import Model, Runs
from medsample._modes.locate import no_support_error


def sequential_design(request: Request) -> Selection:
    """Spend the whole budget, and return the evaluated points that best stand for the target."""
    evaluator, rng, d = request.evaluator, request.rng, request.dim
    n_known = len(evaluator.remembered()[1])
    budget = n_known + request.remaining
    if budget < request.n:
        raise ValueError(
            f"`max_evals` is {evaluator.max_evals}, but {request.n} points need at least "
            f"{request.n - n_known} evaluations. Raise `max_evals`, or lower `n`."
        )
    region = start_region(request.parameters, rng)
    # The size does not grow with the budget, so that a larger one can go on from a checkpoint.
    n_initial = initial_size(request.options.n_initial, budget, d, min(3 * d + 10, budget // 2))

    learner, stopped = None, None
    evaluator.progress.stage("Placing points", request.remaining)
    try:
        region = _start(request, region, n_initial - n_known)
        placer = Placer(region, request.options.rule, n_initial, request.options.k, rng)
        while evaluator.remaining > 0:
            learner = _learn(learner, _runs(evaluator, region.chart), rng)
            if not _run_batch(request, placer, learner):
                break
    except BudgetExhausted as error:  # max_seconds
        stopped = error

    runs = _runs(evaluator, region.chart)
    if not np.isfinite(runs.log_density).any():
        raise stopped or no_support_error(len(runs))
    evaluator.progress.stage("Fitting the surrogate")
    surrogate, draws, doubts = _finish(learner, runs, region, rng)
    if stopped is not None:
        doubts += (
            f"The design stopped after {len(runs)} of {budget} evaluations, as {stopped}. "
            "With a `checkpoint`, the same call goes on.",
        )
    weights = np.full(len(draws), 1 / len(draws))
    reference = Reference(request, draws, weights, surrogate(draws), len(draws))
    return Selection(reference.closest_evaluated(request.n), doubts, surrogate)


def _start(request: Request, region: StartRegion, n_missing: int) -> StartRegion:
    """Complete the initial design. Returns the region, with periods cut opposite the best run."""
    evaluator, options, rng = request.evaluator, request.options, request.rng
    if n_missing > 0:
        evaluator(_first_points(region, options.rule, n_missing, rng))
    _find_support(evaluator, region, options.batch_size or request.dim + 2, rng)
    if not request.parameters.periodic.any():
        return region
    runs = _runs(evaluator, region.chart)
    return replace(region, chart=region.chart.facing(runs.points[runs.log_density.argmax()]))


@one_thread()
def _learn(learner: Learner | None, runs: Runs, rng: np.random.Generator) -> Learner:
    if learner is None:
        return Learner(runs, rng)
    learner.update(runs)
    return learner


def _run_batch(request: Request, placer: Placer, learner: Learner) -> bool:
    """Evaluate the next points. Returns whether any of them was new."""
    evaluator, region, before = request.evaluator, placer.region, request.remaining
    # Kriging costs n³, so a large budget is spent a few points at a time.
    size = min(request.options.batch_size or 1 + len(learner.model.runs) // 100, before)
    evaluator(region.chart.to_user(_batch(placer, learner, size)))
    if request.remaining == before:  # the points were too close to old ones to differ
        evaluator(region.draw(request.rng, size))
    return request.remaining < before


@one_thread()
def _finish(
    learner: Learner | None, runs: Runs, region: StartRegion, rng: np.random.Generator
) -> tuple[Surrogate, Array, tuple[str, ...]]:
    """The final surrogate, rough draws from it in the user's coordinates, and the doubts."""
    learner = learner or Learner(runs, rng)
    draws = learner.finish(runs)
    loo_error, doubts = assess(learner.model, draws, region, rng)
    draws = region.chart.to_user(draws)
    return Surrogate(learner.model, draws[:8].copy(), loo_error, " ".join(doubts)), draws, doubts


def _runs(evaluator: Evaluator, chart: Chart) -> Runs:
    points, values = evaluator.remembered()
    return Runs(chart, chart.from_user(points), values)


def _first_points(region: StartRegion, rule: str, n: int, rng: np.random.Generator) -> Array:
    """`n` points: the user's own `x0`, up to half of them, and a space-filling design."""
    chart, parameters = region.chart, region.chart.space.parameters
    x0 = parameters.x0
    given = np.empty((0, len(parameters))) if x0 is None else x0[: max(1, n // 2)]
    # The end of a half-line is infinitely far away in the chart.
    at_end = ((given == parameters.low) | (given == parameters.high))[:, chart.space.free]
    given = given[~(at_end & chart.space.is_half_line).any(axis=1)]
    if len(given) == n:
        return given
    return np.vstack(
        [given, region.at_levels(initial_levels(rule, n - len(given), chart.dim, rng))]
    )


def _find_support(
    evaluator: Evaluator, region: StartRegion, size: int, rng: np.random.Generator
) -> None:
    """Go on filling the region until some value is finite."""
    spare = region.draw(rng, int(evaluator.remaining) + 1)
    for start in range(0, len(spare), size):
        if (
            evaluator.remaining == 0
            or np.isfinite(_runs(evaluator, region.chart).log_density).any()
        ):
            return
        evaluator(spare[start : start + int(min(size, evaluator.remaining))])


@one_thread()
def _batch(placer: Placer, learner: Learner, size: int) -> Array:
    """Each point is placed as if the earlier ones had come out as predicted."""
    placer.review(learner.model.runs)
    model, points = learner.model, [placer.place(learner.model, learner.walkers, learner.leads)]
    while len(points) < size:
        runs, point = model.runs, points[-1][None]
        forecast = model.forecast(point)
        believed = np.minimum(forecast.mean, runs.top) - runs.chart.offset(point)
        believed[forecast.margin <= 0] = -np.inf
        grown = Runs(runs.chart, np.vstack([runs.points, point]), np.r_[runs.values, believed])
        model = Model(model.form, grown)
        points.append(placer.place(model, learner.walkers, learner.leads))
    return np.array(points)

"""Sequential minimum energy designs for costly log-densities (Joseph et al. 2015, section 3)."""

from dataclasses import dataclass, replace

import numpy as np

from medsample._med.options import RULES
from medsample._med.smed.doubts import assess
from medsample._med.smed.learner import Learner
from medsample._med.smed.rules import Placer
from medsample._med.smed.start import StartRegion, initial_levels, initial_size, start_region
from medsample._med.surrogate import Surrogate
from medsample._med.surrogate.chart import Chart
from medsample._med.surrogate.model import Model, Runs
from medsample._med.threads import one_thread
from medsample._target.checks import Array, check_choice, check_count
from medsample._target.errors import BudgetExhausted
from medsample._target.evaluator import Evaluator
from medsample._target.locate import no_support_error

__all__ = ["RULES", "SequentialRun", "run_smed"]


@dataclass(frozen=True)
class SequentialRun:
    """Every evaluation, and what was learnt from them. Points are in the user's coordinates."""

    points: Array  # (m, p)
    log_density: Array  # (m,), with the prior
    draws: Array  # (k, p): rough draws from the surrogate
    surrogate: Surrogate
    doubts: tuple[str, ...]


def run_smed(
    evaluator: Evaluator,
    *,
    rule: str = "adaptive",
    batch_size: int | None = None,
    n_initial: int | None = None,
    power: float | None = None,
) -> SequentialRun:
    """Spend the evaluator's budget, starting from whatever it already remembers."""
    check_choice("rule", rule, RULES)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size)
    parameters, rng = evaluator.parameters, np.random.default_rng(evaluator.seed)
    region = start_region(parameters, rng)
    known, d = len(evaluator.remembered()[1]), region.chart.dim
    budget = known + int(evaluator.remaining)
    # The size does not grow with the budget, so that a larger one can go on from a checkpoint.
    n_initial = initial_size(n_initial, budget, d, min(3 * d + 10, budget // 2))

    learner, stopped = None, None
    evaluator.progress.stage("Placing points", budget - known)
    try:
        if known < n_initial:
            evaluator(_first_points(region, rule, n_initial - known, rng))
        _find_support(evaluator, region, batch_size or d + 2, rng)
        if parameters.periodic.any():
            region = _face_best(evaluator, region)
        placer = Placer(region, rule, n_initial, power, rng)
        while evaluator.remaining > 0:
            runs = _runs(evaluator, region.chart)
            # Kriging costs n³, so a large budget is spent a few points at a time.
            size = int(min(batch_size or 1 + len(runs) // 100, evaluator.remaining))
            with one_thread():
                if learner is None:
                    learner = Learner(runs, rng)
                else:
                    learner.update(runs)
                batch = _batch(placer, learner, size)
            before = evaluator.remaining
            evaluator(region.chart.to_user(batch))
            if evaluator.remaining == before:  # the points were too close to old ones to differ
                evaluator(region.draw(rng, size))
            if evaluator.remaining == before:
                break
    except BudgetExhausted as error:  # max_seconds
        stopped = error

    runs = _runs(evaluator, region.chart)
    if not np.isfinite(runs.log_density).any():
        raise stopped or no_support_error(len(runs))
    evaluator.progress.stage("Fitting the surrogate")
    with one_thread():
        learner = learner or Learner(runs, rng)
        draws = learner.finish(runs)
        loo_error, doubts = assess(learner.model, draws, region, rng)
    surrogate = Surrogate(
        learner.model, region.chart.to_user(draws[:8]), loo_error, " ".join(doubts)
    )
    if stopped is not None:
        doubts += (
            f"The design stopped after {len(runs)} of {budget} evaluations, as {stopped}. "
            "With a `checkpoint`, the same call goes on.",
        )
    points, values = evaluator.remembered()
    return SequentialRun(
        points=points,
        log_density=values + parameters.log_prior(points),
        draws=region.chart.to_user(draws),
        surrogate=surrogate,
        doubts=doubts,
    )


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


def _face_best(evaluator: Evaluator, region: StartRegion) -> StartRegion:
    runs = _runs(evaluator, region.chart)
    return replace(region, chart=region.chart.facing(runs.points[runs.log_density.argmax()]))


def _batch(placer: Placer, learner: Learner, size: int) -> Array:
    """Each point is placed as if the earlier ones had come out as predicted."""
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

"""The default method: anneal a surrogate, place the design on it, and check the result."""

from dataclasses import dataclass

import numpy as np

from medsample._core.doubts import Doubt
from medsample._core.quadratic import n_quadratic_terms
from medsample._core.types import Array
from medsample._design.calibrate import Reference, reference_size
from medsample._design.request import Request, Selection
from medsample._med.thinning import distinct_rows
from medsample._surrogate.learn.freeze import Frozen, freeze
from medsample._surrogate.learn.learner import Learner
from medsample._surrogate.learn.plan import Plan
from medsample._surrogate.learn.start import start_learning
from medsample._target.rounds import done_so_far, run_rounds

_MAX_USUAL_BUDGETS = 3  # beyond this the surrogate hardly improves
_ROUNDS = 24  # a design needs less accuracy than draws do, so its batches can be larger
_HARMLESS_ERROR = 0.03  # in the log-density: no design of a few thousand points could show it
_DOUBTFUL_ERROR = 0.6
_WILD_ERROR = 5.0  # larger errors count as this, so that one point cannot decide
_DOUBTFUL_SHARE = 0.25  # of points with zero density
_PRIOR_POINTS = 3  # that the surrogate's own error counts as, for the sake of small designs


def usual_evals(dim: int) -> int:
    """What it takes to learn a target of moderate difficulty."""
    return max(224 + 160 * dim, 4 * n_quadratic_terms(dim))


def sampler_budget(dim: int) -> int:
    """The `max_evals` from which it pays to explore as `sample` does."""
    return 30_000 + 5_000 * dim


def _learning_budget(request: Request) -> int:
    """All but the design's own points; if that is little, some of those come from learning.

    An extension that is given no budget learns more only if little was learnt before.
    """
    left, usual = request.remaining, usual_evals(request.dim)
    spare = max(left - request.n_new, 0)
    if not len(request.kept):
        spare = max(spare, min(left // 2, usual))
    elif request.evaluator.max_evals is None:
        spare = max(30 * request.dim - len(request.evaluator.remembered()[1]), 0)
    return min(spare, _MAX_USUAL_BUDGETS * usual)


def anneal(request: Request, budget: int | None = None) -> Learner:
    """Learn the target from `budget` evaluations, or from all that the design's points leave."""
    evaluator, options = request.evaluator, request.options
    if budget is None:
        request.require(
            request.n_new + (0 if len(request.kept) else 8 * (request.dim + 1)), "anneal"
        )
        request.recall_journal()
        budget = _learning_budget(request)
    last, total = evaluator.n_evals + budget, len(evaluator.remembered()[1]) + budget
    plan = Plan(total, options.batch_size, options.n_initial, _ROUNDS, _HARMLESS_ERROR)
    learner = start_learning(evaluator, plan, request.rng)
    evaluator.progress.stage("Annealing", min(budget, usual_evals(request.dim)))
    run_rounds(learner, evaluator, last - evaluator.n_evals)
    return learner


def reference_of(request: Request, frozen: Frozen) -> Reference:
    """The surrogate's sample, in the function's coordinates."""
    sample, symmetry = frozen.sample, frozen.surrogate.symmetry
    levels = sample.log_density - symmetry.space.log_jacobian(sample.z)
    return Reference(request, symmetry.unfold(sample.z, request.rng), sample.weights, levels)


@dataclass(frozen=True)
class _Trial:
    """The design's new points, and how well the surrogate foresaw their values."""

    points: Array
    error: float
    share_empty: float


def _place(request: Request, frozen: Frozen) -> _Trial:
    request.evaluator.progress.stage("Placing the design")
    points = request.kept[:0]
    if count := min(request.n_new, request.remaining):
        points = reference_of(request, frozen).new_points(count, frozen.surrogate.at_user)
    request.evaluator.progress.stage("Evaluating the design", len(points))
    values = request.log_density(points)
    finite = values > -np.inf
    errors = np.minimum(np.abs(values - frozen.surrogate.at_user(points))[finite], _WILD_ERROR)
    error = errors.sum() + _PRIOR_POINTS * min(frozen.error, _WILD_ERROR)
    return _Trial(
        points,
        error / (len(errors) + _PRIOR_POINTS),
        (~finite).sum() / (len(points) + _PRIOR_POINTS),
    )


def annealed_design(request: Request, learner: Learner) -> Selection:
    """Evaluate the points closest to the surrogate, which also tests it where it matters."""
    size = reference_size(request.n, request.dim)
    frozen = freeze(learner, done_so_far(request.evaluator), size)
    trial, cause = _place(request, frozen), ""
    if trial.error > _DOUBTFUL_ERROR:
        cause = f"its log-density was still mispredicted by {trial.error:.1f} on average"
    elif trial.share_empty > _DOUBTFUL_SHARE:
        cause = f"{trial.share_empty:.0%} of the points placed last had zero density"

    points = np.vstack([request.kept, trial.points])
    if (
        len(distinct_rows(points)[0]) < request.n
        or trial.error > _HARMLESS_ERROR
        or trial.share_empty
    ):
        # Choose again among all the evaluations, in the light of the latest.
        frozen = freeze(learner, done_so_far(request.evaluator), size)
        reference = reference_of(request, frozen)
        points = reference.closest_evaluated(request.n, trial.points)
        if not cause and reference.is_worse_than_random(points):
            cause = "too few of the evaluated points lie where its mass turned out to be"
    doubt = Doubt(
        "poor_design",
        "draws",
        f"The design may not stand for the target: after {request.evaluator.n_evals} evaluations "
        f"{cause}. Raise `max_evals` (from {sampler_budget(request.dim):,} the full sampler takes "
        f"over), or {request.parameters.wording.limit}.",
    )
    return Selection(points, (doubt,) * bool(cause) + frozen.doubts)

"""The default method: anneal, sample the emulator, calibrate, and check the result."""

from dataclasses import dataclass, replace

import numpy as np

from medsample._core.types import Array, Indices
from medsample._med.anneal.emulator import typical_depth
from medsample._med.anneal.ledger import Ledger
from medsample._med.anneal.reference_sample import Sample, sample_emulator, sample_size
from medsample._med.anneal.rounds import Annealing, usual_evals
from medsample._med.calibrate import Reference
from medsample._med.request import Request, Selection
from medsample._med.thinning import distinct_rows

_MAX_USUAL_BUDGETS = 3  # beyond this the emulator hardly improves
_HARMLESS_ERROR = 0.03
_DOUBTFUL_ERROR = 0.6
_DOUBTFUL_SHARE = 0.25  # of points with zero density
_TRIAL_POINTS = 16
_DOUBTFUL_RATIO = 1.5  # worse than random draws


def _learning_budget(request: Request) -> int:
    """All but the design's own points; if that is little, some of those come from learning.

    An extension that is given no budget learns more only if little was learnt before.
    """
    left, dim = request.remaining, request.dim
    usual = usual_evals(dim)
    spare = max(left - request.n_new, 0)
    if len(request.kept) and request.evaluator.max_evals is None:
        return max(usual * 3 // 5 - len(request.evaluator.remembered()[1]), 0)
    if not len(request.kept):
        spare = max(spare, min(usual, left // 2, 3 * spare // 2), min(left // 2, 4 * dim + 4))
    return min(spare, _MAX_USUAL_BUDGETS * usual)


def anneal(request: Request) -> Annealing:
    """Learn the target, leaving enough of the budget for the design's own points."""
    request.require(request.n_new + (0 if len(request.kept) else 8 * (request.dim + 1)), "anneal")
    annealing = Annealing(request)
    annealing.learn(_learning_budget(request))
    return annealing


def reference_of(request: Request, annealing: Annealing, sample: Sample) -> Reference:
    """The internal `sample`, in the function's coordinates."""
    space = annealing.ledger.density.space
    levels = sample.log_density - space.log_jacobian(sample.z)
    size = sample_size(request.n, space.dim)
    return Reference(request, space.to_user(sample.z), sample.weights, levels, size)


@dataclass(frozen=True)
class _Placement:
    """Points that are closest to the emulator, and what it expects of them."""

    sample: Sample
    points: Array
    predicted: Array

    @classmethod
    def of(cls, request: Request, annealing: Annealing) -> "_Placement":
        request.evaluator.progress.stage("Placing the design")
        space = annealing.ledger.density.space
        sample = sample_emulator(annealing, sample_size(request.n, space.dim), request.rng)

        def level(points: Array) -> Array:
            z = space.to_internal(points)
            return annealing.emulator(z) - space.log_jacobian(z)

        points = request.kept[:0]
        if count := min(request.n_new, request.remaining):
            points = reference_of(request, annealing, sample).new_points(count, level)
        request.evaluator.progress.stage("Evaluating the design", len(points))
        return cls(sample, points, annealing.emulator(space.to_internal(points)))

    def evaluate(self, ledger: Ledger, rows: Indices, expected: float) -> tuple[float, float]:
        """Evaluate `rows`. Returns the mean error, and the share that had zero density."""
        values, predicted = ledger.add(self.points[rows]), self.predicted[rows]
        both = np.isfinite(values) & np.isfinite(predicted)
        errors = np.minimum(np.abs(values[both] - predicted[both]), 5)
        # The `expected` error counts as a few points, for the sake of the smallest designs.
        error = (errors.sum() + 3 * min(expected, 5)) / (len(errors) + 3)
        return float(error), float((values == -np.inf).sum() / (len(values) + 3))


def annealed_design(request: Request, annealing: Annealing) -> Selection:
    """Evaluate the points closest to the emulator, which also tests it where it matters."""
    ledger, dim = annealing.ledger, annealing.ledger.dim
    placed, top, n_learnt = _Placement.of(request, annealing), ledger.values.max(), len(ledger)
    rows = request.rng.permutation(len(placed.points))
    if len(rows) >= 3 * _TRIAL_POINTS:
        # If a few of them expose the emulator, the rest of the budget can still be put to use.
        error, share_empty = placed.evaluate(ledger, rows[:_TRIAL_POINTS], 0.0)
        rows = rows[_TRIAL_POINTS:]
        if error > _DOUBTFUL_ERROR or share_empty > _DOUBTFUL_SHARE:
            placed = _Placement.of(request, annealing)
            rows = np.arange(len(placed.points))
    error, share_empty = placed.evaluate(ledger, rows, annealing.emulator.error)
    rise = max(annealing.last_rise, ledger.values.max() - top)
    cause = _cause_for_doubt(error, share_empty, rise, n_learnt, dim)

    points = np.vstack([request.kept, placed.points])
    complete = len(distinct_rows(points)[0]) == request.n
    if (
        not complete
        or error > _HARMLESS_ERROR
        or (request.log_density(placed.points) == -np.inf).any()
    ):
        reference = _revised_reference(request, annealing, placed.sample)
        points = reference.closest_evaluated(request.n, placed.points)
        if not cause and reference.energy_ratio(points) > _DOUBTFUL_RATIO + request.n / 1000:
            cause = "too few of the evaluated points lie where its mass turned out to be"
    doubt = (
        f"The design may not stand for the target: after {request.evaluator.n_evals} evaluations "
        f"{cause}. Raise `max_evals` (from {sampler_budget(dim):,} the full sampler takes over), "
        "narrow `bounds`, or give a better `x0`."
    )
    return Selection(points, (doubt,) if cause else ())


def _cause_for_doubt(error: float, share_empty: float, rise: float, n_learnt: int, dim: int) -> str:
    """Why the emulator is not to be trusted, as the end of a sentence. Empty if it is."""
    if error > _DOUBTFUL_ERROR:
        return f"its log-density was still mispredicted by {error:.1f} on average"
    if share_empty > _DOUBTFUL_SHARE:
        return f"{share_empty:.0%} of the points placed last had zero density"
    if rise > 2 * typical_depth(dim) and error > 3 * _HARMLESS_ERROR:
        return f"the last rounds still found log-densities higher by {rise:.0f}"
    if n_learnt < 0.4 * usual_evals(dim) and error > 2 * _HARMLESS_ERROR:
        return f"only {n_learnt} could go to learning a shape that is not normal"
    return ""


def _revised_reference(request: Request, annealing: Annealing, sample: Sample) -> Reference:
    """The reference in the light of the latest evaluations."""
    revised = replace(sample, log_density=annealing.refit(1.0)(sample.z))
    if revised.effective_size < 0.3 * sample.effective_size:
        size = sample_size(request.n, annealing.ledger.dim)
        revised = sample_emulator(annealing, size, request.rng)
    return reference_of(request, annealing, revised)


def sampler_budget(dim: int) -> int:
    """The `max_evals` from which it pays to explore as `sample` does."""
    return 30_000 + 5_000 * dim

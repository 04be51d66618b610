"""The surrogate route of `sample`: learn a surrogate, freeze it, test it and draw from it."""

from dataclasses import dataclass

import numpy as np

from medsample._core.errors import BudgetExhausted, warn
from medsample._core.quadratic import n_quadratic_terms
from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._drivers.surrogate_draws import Fresh, choose_draws
from medsample._drivers.surrogate_verdict import judge
from medsample._evidence.run import History, Run, stopped_early
from medsample._execution.evaluator import Evaluator
from medsample._med.request import evaluate
from medsample._med.sequential.freeze import Frozen, freeze
from medsample._med.sequential.learner import Learner, Plan, start_learning
from medsample._med.sequential.loop import run_rounds
from medsample._surrogate.check import choose_fresh, measure
from medsample._surrogate.local import max_training

USUAL_EVALS = 150  # a parameter: enough for most smooth posteriors
_AMPLE_EVALS = 1000  # a parameter: the limit when none is given
_CHECK_SHARE = 0.12  # of the budget; it measures a total variation to about a fifth of itself
_MIN_CHECK = 8  # fresh points, below which the leave-one-out error says more
_AMPLE_CHECK = 200  # fresh points, with which a hundredth of the mass is unlikely to go unseen
_GOOD_ENOUGH = 0.015  # a total variation that the noise of 10,000 draws hides
_MIN_SAMPLE = 4000  # effective draws behind the surrogate's own integral
_MAX_FRESH_PER_DRAW = 4


@dataclass(frozen=True)
class Wanted:
    """What the caller asked for."""

    draws: int
    chains: int
    batch_size: int | None
    guide: Array | None  # draws of an earlier run, in the function's coordinates


def least_evals(dim: int) -> int:
    """The budget that finds the mode of a normal posterior, and just determines its shape."""
    return n_quadratic_terms(dim) * 4 // 3 + 6 * dim + 6


def sample_by_surrogate(evaluator: Evaluator, wanted: Wanted) -> Run:
    dim, rng = int(evaluator.parameters.free.sum()), np.random.default_rng(evaluator.seed)
    budget, doubts = evaluator.max_evals or _AMPLE_EVALS * dim, []
    if budget < least_evals(dim):
        doubts.append(
            f"max_evals={budget} is too few to learn a posterior of {dim} parameters. That takes "
            f"at least {least_evals(dim)}, and usually about {USUAL_EVALS * dim}."
        )
        warn(doubts[0])
    guide_sum = None if wanted.guide is None else float(wanted.guide.sum())
    evaluator.recall_journal(f"{wanted.draws} {wanted.chains} {wanted.batch_size} {guide_sum}")
    evaluator.progress.expect(min(budget, USUAL_EVALS * dim))

    def left() -> int:
        return int(max(min(evaluator.remaining, budget - evaluator.n_evals), 0))

    kept_back = _in_batches(max(int(_CHECK_SHARE * budget), _MIN_CHECK), wanted.batch_size)
    kept_back = min(kept_back, budget // 3, left())
    # Past what a surrogate can hold, evaluations do more good as an importance sample.
    learning = min(evaluator.n_evals + left() - kept_back, 2 * max_training(dim))
    learner = start_learning(evaluator, Plan(learning, wanted.batch_size), rng, wanted.guide)
    if len(evaluator.remembered()[1]) < dim + 2:
        return stopped_early(evaluator, wanted.chains, str(evaluator.exhausted()))

    size, fresh = max(wanted.draws * wanted.chains, _MIN_SAMPLE), None
    has_blobs = bool(evaluator.blobs_at(evaluator.remembered()[0][:1]))
    try:
        for attempt in range(2):
            evaluator.progress.stage("Learning the posterior", learning - evaluator.n_evals)
            frozen, fresh = None, None
            run_rounds(learner, evaluator, learning - evaluator.n_evals)
            frozen = freeze(learner, size)
            count = max(_AMPLE_CHECK, int(_CHECK_SHARE * evaluator.n_evals))
            fresh = _test(
                evaluator, frozen, min(_in_batches(count, wanted.batch_size), left()), rng
            )
            is_good = fresh is None or fresh.check.total_variation < 2 * _GOOD_ENOUGH
            if is_good or attempt or learning < 1.25 * evaluator.n_evals:
                break
            learner.demand_more()  # it stopped early, and was wrong to
        if fresh and (has_blobs or fresh.check.total_variation > _GOOD_ENOUGH * 2):
            count = min(
                left(), wanted.draws * wanted.chains * (1 if is_good else _MAX_FRESH_PER_DRAW)
            )
            fresh = _test(evaluator, frozen, count, rng, fresh)
    except BudgetExhausted as error:
        doubts.append(f"The run stopped after {evaluator.n_evals} evaluations, as {error}.")
        frozen = frozen or freeze(learner, size)

    with one_thread():
        drawn = choose_draws(frozen, fresh, has_blobs, wanted.draws * wanted.chains, rng)
    evidence, total_variation = judge(evaluator, frozen, fresh, drawn, doubts)
    shape = wanted.chains, wanted.draws
    attrs = {"total_variation": total_variation, "draws_from": drawn.source}
    return Run(
        evaluator,
        learner.box.space,
        drawn.z.reshape(*shape, dim),
        drawn.values.reshape(shape),
        np.ones(shape),
        evidence,
        drawn.weighted,
        _history(learner),
        attrs,
        drawn.x,
    )


def _in_batches(count: int, batch_size: int | None) -> int:
    return count if batch_size is None else -(-count // batch_size) * batch_size


def _test(
    evaluator: Evaluator,
    frozen: Frozen,
    size: int,
    rng: np.random.Generator,
    earlier: Fresh | None = None,
) -> Fresh | None:
    """`earlier` with `size` more fresh draws evaluated, if that is enough to mean something."""
    if size < (_MIN_CHECK if earlier is None else 1):
        return earlier
    sample, symmetry = frozen.sample, frozen.surrogate.symmetry
    evaluator.progress.stage("Testing the surrogate", size)
    with one_thread():
        rows, chances = choose_fresh(sample, size, rng)
    distinct, repeats = np.unique(rows, return_inverse=True)
    x = symmetry.unfold(sample.z[distinct], rng)[repeats]
    values = evaluate(evaluator, x) + symmetry.space.log_jacobian(sample.z[rows])
    if earlier is not None:
        pairs = zip(
            (earlier.rows, earlier.chances, earlier.x, earlier.values),
            (rows, chances, x, values),
            strict=True,
        )
        rows, chances, x, values = map(np.concatenate, pairs)
    return Fresh(rows, chances, x, values, measure(sample, rows, chances, values))


def _history(learner: Learner) -> History:
    """A row for each round. Fresh draws belong to none."""
    n_evals, temperature, error = np.transpose(learner.course)
    x = learner.evaluator.remembered()[0]
    rounds = np.searchsorted(n_evals, np.arange(len(x)), side="right")
    stages = {"n_evals": n_evals.astype(int), "temperature": temperature, "error": error}
    return History(
        stages, learner.box.space.to_internal(x), np.where(rounds < len(n_evals), rounds, -1)
    )

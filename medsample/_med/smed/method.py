"""The sequential design as a method of `med`."""

import numpy as np

from medsample._med.calibrate import Reference
from medsample._med.request import Request, Selection
from medsample._med.smed.run import run_smed


def sequential_design(request: Request) -> Selection:
    """Spend the whole budget, and return the evaluated points that best stand for the target."""
    options, evaluator = request.options, request.evaluator
    n_known = len(evaluator.remembered()[1])
    if evaluator.remaining + n_known < request.n:
        raise ValueError(
            f"`max_evals` is {evaluator.max_evals}, but {request.n} points need at least "
            f"{request.n - n_known} evaluations. Raise `max_evals`, or lower `n`."
        )
    run = run_smed(
        evaluator,
        rule=options.rule,
        batch_size=options.batch_size,
        n_initial=options.n_initial,
        power=options.k,
    )
    weights = np.full(len(run.draws), 1 / len(run.draws))
    reference = Reference(request, run.draws, weights, run.surrogate(run.draws), len(weights))
    return Selection(reference.closest_evaluated(request.n), run.doubts, run.surrogate)

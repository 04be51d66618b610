"""Read `gradient=`, and open the evaluator of the route that it leads to."""

from dataclasses import replace
from typing import Any

from medsample._execution.evaluator import Evaluator
from medsample._execution.gradients import JournalLacksGradientsError, WithGradient
from medsample._interop.problem import Problem
from medsample._routes.exact.build import INTENDED_PARAMETERS, MAX_WITHOUT_GRADIENT
from medsample._routes.hamiltonian.sampler import MAX_PARAMETERS, USUAL_EVALS


def check_gradient_argument(gradient: Any, problem: Problem) -> None:
    """Refuse a `gradient` that cannot go with this target."""
    if gradient is None or gradient is False:
        return
    if not callable(gradient):
        raise TypeError(
            "`gradient` must be a function, None for a model's own gradient, or False for none, "
            f"but got {gradient!r}."
        )
    if problem.parameters.coding is not None or hasattr(problem.function, "takes_dict"):
        raise ValueError(
            "`gradient` needs a function of a vector of continuous parameters, so it cannot go "
            "with `as_dict`, `prior_transform`, or a `prior` that is discrete, multivariate, "
            "constant or singular. Put such a prior in the function, or leave `gradient` out."
        )
    if problem.holds_prior:
        raise ValueError("`gradient` cannot be a function for a model, which has its own. Omit it.")


def open_with_gradient(problem: Problem, gradient: Any, insist: bool) -> Evaluator | None:
    """An evaluator of values with gradients, or None if the run goes without them.

    Independent proposals beat Hamiltonian moves on small targets, so a small model's gradient is
    never compiled, unless we `insist`.
    """
    dim, max_evals = int(problem.parameters.free.sum()), problem.execution.checked().max_evals
    is_optional = not insist and dim <= MAX_WITHOUT_GRADIENT
    is_short = max_evals is not None and max_evals < USUAL_EVALS
    if is_optional and not gradient and (dim <= INTENDED_PARAMETERS or is_short):
        return None
    if dim > MAX_PARAMETERS:
        raise ValueError(
            f"The target has {dim} parameters, and the limit is {MAX_PARAMETERS} even with a "
            "gradient. Use NUTS, or give `ms.ISEP` only the variables that need it."
        )
    function: Any = None
    if gradient:
        function = WithGradient(problem.function, gradient)
    elif gradient is None and problem.differentiate and problem.parameters.coding is None:
        function = problem.differentiate()
    if function is None:
        if insist:
            raise ValueError(
                "method='hamiltonian' needs a gradient. Pass `gradient` with a function, or use a "
                "model whose variables are continuous and whose operations all have gradients."
            )
        return None
    try:
        return replace(problem, function=function).open()
    except JournalLacksGradientsError:
        if is_optional and gradient is None:  # the run began without one, and so it goes on
            return None
        raise

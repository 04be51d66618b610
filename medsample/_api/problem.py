"""Turn any way of describing a target into one record that every top-level function uses."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from medsample._interop.arviz import Variables, build_container, name_columns
from medsample._target.checks import Array
from medsample._target.evaluator import Evaluator, Execution
from medsample._target.parameters import Parameters, describe_parameters


class Layout(Protocol):
    """How points in the function's own coordinates are shown to the user."""

    def free_variables(self, points: Array) -> dict[str, np.ndarray]:
        """The named variables at points of shape (..., p), without derived ones, which may cost."""

    def to_arviz(self, points: Array, groups: Mapping[str, Variables]) -> Any:
        """A container with points of shape (chain, draw, p) as posterior, and further groups."""


@dataclass(frozen=True)
class PlainLayout:
    """One variable a named parameter, or else the single variable `x`."""

    names: tuple[str, ...] | None

    def free_variables(self, points: Array) -> dict[str, np.ndarray]:
        return name_columns(points, self.names)

    def to_arviz(self, points: Array, groups: Mapping[str, Variables]) -> Any:
        return build_container({"posterior": self.free_variables(points), **groups})


@dataclass(frozen=True)
class Problem:
    """A checked target. Nothing has been evaluated yet."""

    function: Callable[..., Any]
    parameters: Parameters
    execution: Execution
    layout: Layout
    # The function may hold a prior whose mass is not 1. The evidence divides by that mass.
    log_prior_mass: float = 0.0
    log_prior_mass_se: float = 0.0
    evidence_doubt: str = ""  # why the evidence means nothing, though the draws are right
    holds_prior: bool = False  # the function is known to, as a model's log posterior does
    has_black_box: bool = False  # our vectorised function calls the user's code once a row

    def open(self) -> Evaluator:
        """The evaluator, to be used in a `with` block."""
        execution = self.execution
        # The evaluator can save, time and excuse each costly call only if it makes each one.
        is_watched = execution.checkpoint or execution.max_seconds or execution.catch
        if self.has_black_box and is_watched:
            execution = replace(execution, vectorized=False)
        return Evaluator(self.function, self.parameters, execution)


def is_open_prior(problem: Problem) -> bool:
    """Whether a bare function on an unbounded range may be hiding an improper prior."""
    parameters = problem.parameters
    bare = not problem.holds_prior and parameters.prior is None
    return bare and not np.isfinite([parameters.low, parameters.high]).all()


def is_pymc_model(target: Any) -> bool:
    """Whether `target` is a PyMC model. PyMC is not imported to find out."""
    core = sys.modules.get("pymc.model.core")
    # PyMC 6 has frozen models, which share only a base class with `Model`.
    return core is not None and isinstance(target, getattr(core, "BaseModel", core.Model))


def resolve_problem(target: Any, execution: Execution, **description: Any) -> Problem:
    """Check a target with its `bounds`, `x0`, `prior`, `names` and `periodic`."""
    if target is None and "pymc" in sys.modules:
        target = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if is_pymc_model(target):
        from medsample._api.model_problem import model_problem

        return model_problem(target, execution, **description)
    surrogates = sys.modules.get("medsample._med.surrogate")
    if surrogates is not None and isinstance(target, surrogates.Surrogate):
        from medsample._api.surrogate_problem import surrogate_problem

        return surrogate_problem(target, execution, **description)
    if not callable(target):
        raise TypeError(
            f"`target` must be a log-density function or a PyMC model, but got {target!r}. "
            "It can be left out only inside a `with model:` block."
        )
    parameters = describe_parameters(**description)
    return Problem(target, parameters, execution, PlainLayout(parameters.names))

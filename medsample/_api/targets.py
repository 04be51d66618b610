"""Turn any way of describing a target into one record that every top-level function uses."""

import sys
from typing import Any

from medsample._execution.settings import Execution
from medsample._interop.problem import PlainLayout, Problem
from medsample._target.parameters import describe_parameters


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
        from medsample._interop.pymc.adapter import model_problem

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

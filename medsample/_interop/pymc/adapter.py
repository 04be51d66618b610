"""A whole PyMC model as a target."""

from dataclasses import replace
from typing import Any

from medsample._execution.settings import Execution
from medsample._interop.problem import Problem
from medsample._interop.pymc.layout import ModelLayout
from medsample._interop.pymc.mass import prior_mass
from medsample._interop.pymc.model import FlatModel, LogDensity
from medsample._interop.pymc.prior import ModelPrior
from medsample._interop.pymc.target import describe_model, read_x0

_REMEDIES = {
    "bounds": "Limit a variable in the model, for example with pm.Truncated.",
    "prior": "The model holds its own prior.",
    "names": "The model's variables have their own names.",
    "periodic": "Use pm.VonMises, or a variable with the circular transform.",
    "args": "Put data in the model with pm.Data.",
    "kwargs": "Put data in the model with pm.Data.",
}


def model_problem(
    model: Any, execution: Execution, *, x0: Any = None, **description: Any
) -> Problem:
    """The log posterior of the model's raveled unconstrained values, with its prior's mass."""
    given = {**description, "args": execution.args or None, "kwargs": execution.kwargs or None}
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"`{name}` cannot be used with a PyMC model. {_REMEDIES[name]}")
    flat = FlatModel(model)
    function = LogDensity(flat, flat.log_density())
    prior = ModelPrior(flat)
    parameters = describe_model(flat, prior, read_x0(flat, x0))
    mass = prior_mass(prior)
    return Problem(
        function,
        parameters,
        replace(execution, vectorized=True),
        ModelLayout(flat),
        mass.log_mass,
        mass.se,
        mass.doubt,
        holds_prior=True,
        has_black_box=function.has_black_box,
    )

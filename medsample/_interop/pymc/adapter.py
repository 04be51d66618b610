"""A whole PyMC model as a target."""

from dataclasses import replace
from typing import Any

from medsample._execution.settings import Execution
from medsample._interop.problem import Problem, refuse_description
from medsample._interop.pymc.graph import is_random, ops_of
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
    refuse_description("a PyMC model", _REMEDIES, execution, description)
    flat = FlatModel(model)
    graph = flat.log_density()
    noise = _random_density_doubt(graph)
    function = LogDensity(flat, graph)
    prior = ModelPrior(flat)
    parameters = describe_model(flat, prior, read_x0(flat, x0))
    mass = prior_mass(prior)
    return Problem(
        function,
        parameters,
        replace(execution, vectorized=True, withheld=("vectorized",)),
        ModelLayout(flat),
        mass.log_mass,
        mass.se,
        " ".join(filter(None, [noise, mass.doubt])),
        holds_prior=True,
        has_black_box=function.has_black_box,
    )


def _random_density_doubt(graph: Any) -> str:
    if not is_random([graph]):
        return ""
    if any(type(op).__name__.startswith("Minibatch") for op in ops_of([graph])):
        raise ValueError(
            "The model has a pm.Minibatch, whose random log-density would bias the draws and the "
            "evidence. Give the whole data as `observed`, and leave out `total_size`."
        )
    return (
        "The model's log-density is random, as that of a pm.Simulator is. The draws are right only "
        "if the density itself is unbiased, and the evidence is not a marginal likelihood. Fix the "
        "random numbers, for example by passing them in as data."
    )

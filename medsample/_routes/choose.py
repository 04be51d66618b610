"""The one choice of a route, for `sample` and for other libraries' chains."""

import math
from dataclasses import replace

from medsample._core.errors import warn
from medsample._routes.exact.build import INTENDED_PARAMETERS
from medsample._routes.exact.route import ExactRoute
from medsample._routes.hamiltonian.route import HamiltonianRoute
from medsample._routes.route import Facts, Route, Wanted
from medsample._routes.surrogate.route import SurrogateRoute

ROUTES: dict[str, Route] = {
    route.name: route for route in (ExactRoute(), HamiltonianRoute(), SurrogateRoute())
}


def choose(facts: Facts, wanted: Wanted, method: str = "auto") -> Route:
    """The best route that can serve. If none can, the error says why the best cannot."""
    routes = [ROUTES[name] for name in (_ranked(facts, wanted) if method == "auto" else [method])]
    refusals = [route.refusal(facts, wanted) for route in routes]
    if all(refusals):
        raise ValueError(refusals[0])
    return routes[refusals.index(None)]


def choose_without_gradient(facts: Facts, wanted: Wanted, method: str, cause: str) -> Route:
    """The choice once a model turns out to have none. Its error or warning gives the `cause`."""
    try:
        route = choose(replace(facts, gradient="none"), wanted, method)
    except ValueError as refusal:
        raise ValueError(f"{cause} {refusal}") from None
    warn(f"{cause} So the run makes no Hamiltonian moves.")
    return route


def _ranked(facts: Facts, wanted: Wanted) -> list[str]:
    def can_afford(name: str) -> bool:
        return (facts.max_evals or math.inf) >= ROUTES[name].usual_evals(facts, wanted)

    if facts.dim <= INTENDED_PARAMETERS:  # independent proposals beat Hamiltonian moves here
        return ["exact"] if can_afford("exact") else ["surrogate", "exact"]
    if facts.gradient == "none":
        return ["exact"]
    if facts.gradient == "model" and not can_afford("hamiltonian"):
        return ["exact", "hamiltonian"]
    return ["hamiltonian", "exact"]

"""The methods of `med`, and what becomes of one that is cut short."""

import pkgutil

import numpy as np

from medsample._core.doubts import CUT_SHORT, Doubt
from medsample._core.errors import BudgetExhausted
from medsample._design.classic.exchange_method import exchange
from medsample._design.classic.region import Region
from medsample._design.request import Request, Selection

# Each method's home, loaded when it is used, and its default distance.
METHODS = {
    "anneal": ("_design.default:default_design", 2.0),
    "greedy": ("_design.classic.greedy:greedy_design", 2.0),
    "mesa": ("_design.classic.mesa:mesa_design", 0.0),
    "exchange": ("_design.classic.exchange_method:exchange_design", 0.0),
    "smed": ("_design.smed:sequential_design", 2.0),
}
_RUNS_PER_POINT = 3  # the search takes some, and the design needs a choice among the rest
_SEARCH_RUNS = 30  # a parameter, which learn a posterior that is about normal


def smed_budget(n_new: int, dim: int) -> int:
    """The default `max_evals` of "smed", which spends all that it is given."""
    return max(_RUNS_PER_POINT * n_new, n_new + _SEARCH_RUNS * dim)


def select_design(method: str, request: Request) -> Selection:
    """Run the method, or choose among its evaluations if a limit stops it."""
    try:
        return pkgutil.resolve_name(f"medsample.{METHODS[method][0]}")(request)
    except BudgetExhausted as error:
        points, values = request.evaluated()
        points, values = points[values > -np.inf], values[values > -np.inf]
        if not len(points):
            raise ValueError(
                f"There is nothing to return, as {error} before any point of positive density was "
                "found. Raise that limit."
            ) from None
        doubt = Doubt(
            CUT_SHORT,
            "draws",
            f"The design was cut short, as {error}, so it may not stand for the target. Raise that "
            f"limit; {request.parameters.wording.resume}.",
        )
    return Selection(exchange(request, Region.around(request, points), points, values), (doubt,))

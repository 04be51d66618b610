"""Read `init=`: an earlier result or design, of which only the points are used."""

from typing import Any

import numpy as np

from medsample._api.bridge_input import equal_draws, weigh_for
from medsample._api.design import Design
from medsample._core.types import Array
from medsample._interop.draws import read_draws
from medsample._interop.problem import Problem
from medsample._med.thinning import distinct_rows

_MAX_GUIDE = 2000  # draws: plenty for a shape


def read_guide(init: Any, problem: Problem) -> Array | None:
    """The distinct points of `init` that the target allows, in the function's coordinates."""
    if init is None:
        return None
    parameters = problem.parameters
    try:
        draws = read_draws(init.to_arviz() if isinstance(init, Design) else init)
        draws = equal_draws(weigh_for(draws, problem, None), None)
        points = problem.layout.read_points(draws, parameters, None).points
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(
            "`init` must be an earlier result or design with the same parameters. Reading it as "
            f"draws failed: {error}"
        ) from None
    points = points.reshape(-1, len(parameters))
    points = np.where(parameters.free, points[:: 1 + len(points) // _MAX_GUIDE], parameters.low)
    is_inner = (points > parameters.low) & (points < parameters.high) | ~parameters.free
    points = points[is_inner.all(axis=1)]
    return points[distinct_rows(points)[0]] if len(points) else None

"""Evaluate a candidate set that the user gave, or gave the size of."""

import numpy as np

from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._design.classic.region import Region
from medsample._design.request import Request
from medsample._med.thinning import distinct_rows
from medsample._modes.support import no_support_error


def evaluate_candidates(request: Request, margin: float = 0.0) -> tuple[Region, Array, Array]:
    """The region, the distinct candidates inside it that have support, and their values."""
    given, evaluator = request.options.candidates, request.evaluator
    if isinstance(given, int):
        _check_enough(given, request)
        region = Region.of(request, margin)
        low, high = np.maximum(region.low, 0), np.minimum(region.high, 1)
        points = region.to_user(low + (high - low) * sobol_levels(request.rng, given, region.dim))
    else:
        points = _checked(given, request)
        region = Region.around(request, points, margin)
        points = points[region.contains(region.to_unit(points))] if margin else points
        _check_enough(len(points), request)
    known = evaluator.remembered()[0]
    n_unpaid = len(distinct_rows(np.vstack([known, points]))[0]) - len(known)
    if n_unpaid > request.remaining:
        raise ValueError(
            f"`max_evals` is {evaluator.max_evals}, but the candidates need "
            f"{n_unpaid + evaluator.n_evals} evaluations. Raise it, or give fewer `candidates`."
        )
    evaluator.progress.stage("Evaluating the candidates", n_unpaid)
    values = request.log_density(points)
    if values.max() == -np.inf:
        raise no_support_error(len(points))
    return region, points[values > -np.inf], values[values > -np.inf]


def _checked(points: Array, request: Request) -> Array:
    parameters = request.parameters
    if points.shape[1] != len(parameters):
        raise ValueError(
            f"`candidates` has {points.shape[1]} columns for {len(parameters)} parameters. "
            "Give it shape (m, p), one point a row."
        )
    for row in np.flatnonzero(~parameters.contains(points))[:1]:
        raise ValueError(
            f"Row {row} of `candidates`, {points[row].tolist()}, is outside the bounds. Drop it, "
            "or widen `bounds`."
        )
    return points[distinct_rows(points)[0]]


def _check_enough(count: int, request: Request) -> None:
    if count < request.n:
        raise ValueError(
            f"`n` is {request.n}, but there are only {count} distinct `candidates` in the region. "
            "Give more of them, or lower `n`."
        )

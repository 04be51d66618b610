"""Read what `AskTell.tell` is given, whose points may have lost digits in a text file."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from medsample._core.types import Array, Indices
from medsample._execution.blobs import read_blobs
from medsample._execution.evaluations import Evaluations, PointIndex
from medsample._execution.returns import as_floats

_MAX_ROUNDING = 1e-4  # of a parameter's scale; beyond it the value belongs to another point
_PARSER_ERROR = 1e-14
_SINGLE_PRECISION = 1.2e-7


def read_told(
    points: ArrayLike, values: ArrayLike, blobs: Mapping[str, Any], target: dict[str, Any]
) -> Evaluations:
    """The checked arguments of `tell`. `target` is the journal's description of it."""
    x, y, p = as_floats(points), as_floats(values), len(target["low"])
    if y is None or y.size not in (1, *y.shape[:1]):
        raise ValueError("`values` must hold one real number a point. Use NaN for a failed run.")
    n = y.size
    # Text readers drop an axis when there is one point, or one parameter.
    if x is None or x.size != n * p or (x.shape != (n, p) and (x.ndim > 1 or min(n, p) > 1)):
        found = "is not numeric" if x is None else f"has shape {x.shape}"
        raise ValueError(f"`points` must have shape ({n}, {p}) to match `values`, but {found}.")
    if not np.isfinite(x).all():
        raise ValueError("`points` must be finite. Tell the points that `ask` returned.")
    if not isinstance(blobs, Mapping):
        raise TypeError("`blobs` must be a dict of arrays by name, each with one row a point.")
    is_single = x.ndim < 2 and not y.ndim
    told = Evaluations.of(x.reshape(n, p), y.ravel(), read_blobs(blobs, None if is_single else n))
    if not np.isfinite(y).any():
        told.blobs = {}
    if target["kind"] == "log_density" and (y == np.inf).any():
        point = told.points[told.values == np.inf][0].tolist()
        raise ValueError(f"`values` has +inf at {point}. A log-density must be finite or -inf.")
    return told


def restore_points(told: Array, evaluated: Array, asked: Array) -> Array:
    """The exact point, among those evaluated or asked for, that each told row stands for."""
    _, first = np.unique(PointIndex(asked).find(asked), return_index=True)
    unanswered = first[PointIndex(evaluated).find(asked[first]) < 0]
    known = np.vstack([evaluated, asked[unanswered]])
    return known[match_points(told, known, np.arange(len(known)) >= len(evaluated))]


def match_points(told: Array, known: Array, waiting: NDArray[np.bool_]) -> Indices:
    """For each told row, the row of `known` that it stands for.

    Points that differ by less than the digits written look alike. Each told row then takes one
    that is still `waiting`, so that telling a whole batch always completes it.
    """
    rows = PointIndex(known).find(told)
    if (rows >= 0).all():
        return rows
    waiting = waiting.copy()
    waiting[rows[rows >= 0]] = False
    spread = np.ptp(known, axis=0)
    unit = np.where(spread > 0, spread, np.where(known[0] != 0, np.abs(known[0]), 1.0))
    tree = KDTree((known - known[0]) / unit)
    for i in np.flatnonzero(rows < 0):
        point = told[i]
        slack = _slack(point, unit)
        reach = (slack / unit).max() + _PARSER_ERROR
        near = np.array(tree.query_ball_point((point - known[0]) / unit, reach, p=np.inf), int)
        near = near[(np.abs(known[near] - point) <= slack).all(axis=1)]
        if not len(near):
            raise ValueError(
                f"Row {i} of `points`, {point.tolist()}, is not a point that was asked for, so "
                "nothing was stored. Tell the points that `ask` returned. In text files, write "
                "them with 17 digits ('%.17g')."
            )
        gaps = np.abs(known[near] - point)
        is_same = (gaps <= _PARSER_ERROR * np.abs(point)).all(axis=1)
        ranking = np.lexsort(((gaps / unit).max(axis=1), ~waiting[near], ~is_same))
        rows[i] = near[ranking[0]]
        waiting[rows[i]] = False
    return rows


def _slack(point: Array, unit: Array) -> Array:
    """How far each coordinate may have moved: half its last digit, if that is little enough."""
    size = np.abs(point)
    exponents = [int(Decimal(repr(v)).normalize().as_tuple().exponent) for v in point.tolist()]
    rounding = 0.5 * 10.0 ** np.array(exponents) + _SINGLE_PRECISION * size
    limit = _MAX_ROUNDING * np.minimum(unit, np.maximum(size, 1.0))
    return np.minimum(rounding, limit) + _PARSER_ERROR * size

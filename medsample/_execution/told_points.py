"""Read what `AskTell.tell` is given, whose points may have lost digits in a text file."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from medsample._core.types import Array, Indices
from medsample._execution.blobs import read_blobs
from medsample._execution.domain import Domain
from medsample._execution.evaluations import Evaluations, PointIndex
from medsample._execution.returns import as_floats

_MAX_ROUNDING = 1e-4  # of a parameter's scale; beyond it the value belongs to another point
_PARSER_ERROR = 1e-14  # relative: spreadsheets keep 15 digits, and quick parsers drop the last
_SINGLE_PRECISION = 1.2e-7  # relative, for points that went through float32


def read_told(
    points: ArrayLike, values: Any, blobs: Mapping[str, Any], domain: Domain, response: bool
) -> Evaluations:
    """The checked arguments of `tell`."""
    x, y, p = as_floats(points), as_floats(_nan_for_none(values)), len(domain)
    if y is None or y.size not in (1, *y.shape[:1]):
        raise ValueError("`values` must hold one real number a point, or None for a failed run.")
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
    if not response and (y == np.inf).any():
        point = domain.show(told.points[told.values == np.inf][0])
        raise ValueError(f"`values` has +inf at {point}. A log-density must be finite or -inf.")
    return told


def number_points(batches: list[Array]) -> Array:
    """The distinct points asked for, in order. Row i has the id i + 1, for good."""
    asked = np.vstack(batches)
    return asked[PointIndex(asked).find(asked) == np.arange(len(asked))]


def points_of(ids: ArrayLike, numbered: Array) -> Array:
    """The points with these ids: shape (p,) for one id, and (k, p) for k of them."""
    numbers = as_floats(ids)
    if numbers is None or numbers.ndim > 1:
        raise TypeError(f"`ids` must be whole numbers from `ask_table`, but got {ids!r}.")
    if (unknown := ~np.isin(numbers, np.arange(1, len(numbered) + 1))).any():
        raise ValueError(
            f"No point has the id {numbers[unknown][0]:g}, so nothing was stored. This journal's "
            f"ids run from 1 to {len(numbered)}; take them from `ask_table`."
        )
    return numbered[numbers.astype(int) - 1]


def agrees_with_digits(written: Decimal, exact: float) -> bool:
    """Whether rounding or cutting off `exact` could have given what was `written`."""
    last_digit = 10.0 ** int(written.normalize().as_tuple().exponent)  # zeros may be padding
    return abs(float(written) - exact) <= last_digit + _MAX_ROUNDING * abs(exact)


def restore_points(told: Array, evaluated: Array, numbered: Array) -> Array:
    """The exact point, among those evaluated or asked for, that each told row stands for."""
    known = np.vstack([evaluated, numbered[PointIndex(evaluated).find(numbered) < 0]])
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
                "nothing was stored. Write the points that `ask` returned with 17 digits "
                "('%.17g'), or tell by the ids that `ask_table` gives."
            )
        gaps = np.abs(known[near] - point)
        is_same = (gaps <= _PARSER_ERROR * np.abs(point)).all(axis=1)
        ranking = np.lexsort(((gaps / unit).max(axis=1), ~waiting[near], ~is_same))
        rows[i] = near[ranking[0]]
        waiting[rows[i]] = False
    return rows


def _nan_for_none(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return values
    entries = np.array(values, dtype=object)
    listed = [np.nan if entry is None else entry for entry in entries.flat]
    try:
        return np.reshape(listed, entries.shape)
    except ValueError:
        return values


def _slack(point: Array, unit: Array) -> Array:
    """How far each coordinate may have moved: half its last digit, if that is little enough."""
    size = np.abs(point)
    exponents = [int(Decimal(repr(v)).normalize().as_tuple().exponent) for v in point.tolist()]
    rounding = 0.5 * 10.0 ** np.array(exponents) + _SINGLE_PRECISION * size
    limit = _MAX_ROUNDING * np.minimum(unit, np.maximum(size, 1.0))
    return np.minimum(rounding, limit) + _PARSER_ERROR * size

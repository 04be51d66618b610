"""Read runs that were made elsewhere: those of `runs=`, and those told to `AskTell`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from medsample._core.types import Array
from medsample._execution.evaluations import Evaluations, PointIndex, as_columns
from medsample._execution.outputs import Form, flatten, flatten_rows
from medsample._execution.returns import as_floats
from medsample._execution.told_points import SAME_VALUE, agree
from medsample._interop.calibration.columns import read_columns, with_plain_headings
from medsample._interop.calibration.data import Observed

_REMEDY = (
    "Give `runs` as (points, outputs), with a row of the costly parameters and the outputs of each "
    "run, or as a DataFrame with a column for each costly parameter and one for each output."
)
_SAME_POINT = 1e-3  # of a parameter's size: a table's rounding, and far less than a wrong row


def read_runs(
    runs: Any, labels: list[str], cheap: list[str], observed: Observed
) -> tuple[Evaluations, Form]:
    """The distinct runs, of which those that failed have NaN, and the form of their outputs."""
    if not isinstance(runs, pd.DataFrame) and (
        not isinstance(runs, tuple | list) or len(runs) != 2
    ):
        raise TypeError(f"`runs` is a {type(runs).__name__}. {_REMEDY}")
    try:
        if isinstance(runs, pd.DataFrame):
            runs = _without_open_rows(with_plain_headings(runs), labels)
            runs = runs, runs.drop(columns=cheap, errors="ignore")
        read, form = read_outputs(runs[1], _points(runs[0], labels), labels, observed)
        if np.isnan(read.values).all():
            raise ValueError("every run has failed, or has NaN for an output that was observed")
        return _distinct(read), form
    except (TypeError, ValueError) as error:
        raise ValueError(f"`runs` cannot be used: {error}. {_REMEDY}") from None


def read_outputs(
    given: Any, points: Array, labels: Sequence[str], observed: Observed, form: Form = ()
) -> tuple[Evaluations, Form]:
    """The runs at `points`, with outputs in the `form` of earlier runs, if there were any.

    An error holds only the cause, for the caller to put in a sentence.
    """
    if isinstance(given, np.ndarray | pd.Series) and given.dtype == object:
        given = list(given)
    if isinstance(given, list | tuple):
        if len(given) != len(points):
            raise ValueError(f"there are {len(points)} points, but outputs of {len(given)} runs")
        each = [flatten(np.nan if run is None else run) for run in given]
        pieces = [(row, vector[None], own) for row, (vector, own) in enumerate(each)]
    elif isinstance(given, pd.DataFrame):
        pieces = [(0, *_of_table(with_plain_headings(given), points, labels, observed, form))]
    else:
        pieces = [(0, *flatten_rows(given, len(points)))]
    pieces = [piece for piece in pieces if not (piece[1].size and np.isnan(piece[1]).all())]
    if not pieces:
        return Evaluations.of(points, np.full(len(points), np.nan)), form
    form = form or pieces[0][2]
    outputs = np.full((len(points), sum(part.size for part in form)), np.nan)
    for row, vectors, own in pieces:
        observed.needed(own)  # a misfit with the data is the clearer cause
        outputs[row : row + len(vectors)] = vectors[:, observed.order(own, form)]
    values = np.where(np.isnan(outputs[:, observed.needed(form)]).any(axis=1), np.nan, 0.0)
    return Evaluations.of(points, values, as_columns({}, None, outputs)), form


def _of_table(
    table: pd.DataFrame, points: Array, labels: Sequence[str], observed: Observed, form: Form
) -> tuple[Array, Form]:
    if len(table) != len(points):
        raise ValueError(f"there are {len(points)} points, but outputs of {len(table)} runs")
    if is_mixed := all(label in table.columns for label in labels):
        gaps = np.abs(_points(table, labels) - points) > _SAME_POINT * np.abs(points).max(axis=0)
        for row, column in np.argwhere(gaps)[:1]:
            raise ValueError(f"row {row + 1} has another {labels[column]!r} than its point")
    known = observed.labelled(form) if form else observed.form
    return read_columns(table, known, labels if is_mixed else (), is_mixed, observed.must_fit)


def _points(given: Any, labels: Sequence[str]) -> Array:
    if isinstance(given, pd.DataFrame):
        given = with_plain_headings(given)
    if isinstance(given, pd.DataFrame | Mapping):
        if missing := [label for label in labels if label not in given]:
            raise ValueError(f"there is no column for {missing}")
        given = np.column_stack([given[label] for label in labels])
    points = as_floats(given)
    if points is not None and points.ndim == 1 == len(labels):
        points = points[:, None]
    if points is None or points.shape[1:] != (len(labels),) or not len(points):
        raise ValueError(f"the points must be rows of numbers, one for each of {list(labels)}")
    for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        raise ValueError(f"the point in row {row + 1} is not finite")
    return points


def _without_open_rows(table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """In a sheet of `ask_table`, an empty row has not been run, and so has not failed."""
    if "id" not in table.columns or "id" in labels:
        return table
    is_filled = table.drop(columns=["id", *labels], errors="ignore").notna().any(axis=1)
    return table[is_filled] if is_filled.any() else table


def _distinct(runs: Evaluations) -> Evaluations:
    """One run a point. A run that failed gives way to its repeat."""
    rows = np.argsort(np.isnan(runs.values), kind="stable")
    first = rows[PointIndex(runs.points[rows]).find(runs.points)]
    for row in np.flatnonzero(~agree(runs, runs[first], SAME_VALUE) & ~np.isnan(runs.values))[:1]:
        raise ValueError(
            f"rows {first[row] + 1} and {row + 1} have the same point and other outputs, so keep "
            "one, or their mean"
        )
    return runs[first == np.arange(len(runs))]

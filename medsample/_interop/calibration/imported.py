"""Read `runs=`: a design that was run elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from medsample._core.types import Array
from medsample._execution.domain import PointError
from medsample._execution.evaluations import Evaluations, as_columns
from medsample._execution.output_store import OutputReader, check_same_form
from medsample._execution.outputs import Form
from medsample._execution.returns import as_floats
from medsample._interop.calibration.data import Observed

_REMEDY = (
    "Give `runs` as (points, outputs), with a row of the costly parameters and the outputs of each "
    "run, or as a table with a column for each costly parameter and then one for each output."
)


def read_runs(runs: Any, labels: list[str], observed: Observed) -> tuple[Evaluations, Form]:
    """The runs, of which those that failed have NaN, and the form of their outputs."""
    if isinstance(runs, pd.DataFrame):
        points, outputs = (
            _points(runs, labels),
            _outputs_of_table(runs.drop(columns=labels), observed),
        )
    elif isinstance(runs, tuple | list) and len(runs) == 2:
        points, outputs = _points(runs[0], labels), runs[1]
    else:
        raise TypeError(f"`runs` is a {type(runs).__name__}. {_REMEDY}")
    if isinstance(outputs, pd.DataFrame):
        outputs = _outputs_of_table(outputs, observed)
    reader = OutputReader(observed.needed)
    try:
        if isinstance(outputs, list | tuple):
            values, vectors, form = _one_by_one(outputs, points, reader)
        else:
            read, form = reader.batch(outputs, points)
            values, vectors = read.returned, read.outputs
    except PointError as error:
        problem = error.args[1].partition(": ")[2].partition(". It must")[0]
        raise ValueError(f"The outputs in `runs` cannot be used: {problem}. {_REMEDY}") from None
    return Evaluations.of(points, values, as_columns({}, None, vectors)), form


def _points(given: Any, labels: list[str]) -> Array:
    if isinstance(given, pd.DataFrame | Mapping):
        if missing := [label for label in labels if label not in given]:
            raise ValueError(f"`runs` has no column for {missing}. {_REMEDY}")
        given = np.column_stack([given[label] for label in labels])
    points = as_floats(given)
    if points is not None and points.ndim == 1 == len(labels):
        points = points[:, None]
    if points is None or points.shape[1:] != (len(labels),) or not len(points):
        raise ValueError(f"The points in `runs` need a column for each of {labels}. {_REMEDY}")
    if not np.isfinite(points).all():
        raise ValueError("The points in `runs` must be finite. Drop the rows that are not.")
    return points


def _outputs_of_table(table: pd.DataFrame, observed: Observed) -> Any:
    """By name or by label if the columns show those of `observed`, and else in their order."""
    first = observed.form[0]
    if first.is_named and all(not part.shape for part in observed.form):
        return {name: table[name].to_numpy() for name in table}
    labels = first.axis_labels(0) if len(first.shape) == 1 else None
    if labels is not None and set(labels.tolist()) <= set(table.columns):
        return [row for _, row in table.iterrows()]
    outputs = table.to_numpy()
    return outputs.reshape(-1, *first.shape) if table.shape[1] == first.size else outputs


def _one_by_one(outputs: Any, points: Array, reader: OutputReader) -> tuple[Array, Array, Form]:
    if len(outputs) != len(points):
        raise ValueError(f"`runs` has {len(points)} points but {len(outputs)} outputs. {_REMEDY}")
    read = [reader.one(*pair) for pair in zip(outputs, points, strict=True)]
    form = next((own for _, own in read if own), ())
    values = np.full(len(points), np.nan)
    vectors = np.zeros((len(points), sum(part.size for part in form)))
    for row, (run, own) in enumerate(read):
        if own and not isinstance(run, float):
            check_same_form(own, form, points[row])
            values[row], vectors[row] = run.returned, run.outputs
    return values, vectors, form

"""A simulator's outputs as the columns of a table with a row for each run."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from medsample._core.types import Array
from medsample._execution.outputs import Form, Part, flatten_rows
from medsample._execution.sheet_cells import FAILED, plain

_BOOKKEEPING = re.compile(r"id_*|index|run([ _]?id)?|unnamed: \d+")  # the last is pandas's


def column_names(form: Form, parameters: Sequence[str]) -> list[str]:
    """One for each output, such as `blood[0.5]`. They give way to the parameters' names."""
    names = dict.fromkeys(parameters)
    for part in form:
        for index in itertools.product(*(_texts(part, axis) for axis in range(len(part.shape)))):
            name = part.name + "".join(f"[{text}]" for text in index)
            while name in names:
                name += "_"
            names[name] = None
    return list(names)[len(parameters) :]


def with_plain_headings(table: pd.DataFrame) -> pd.DataFrame:
    """With a named index as columns, and without the apostrophes that keep headings text."""
    if named := [name for name in table.index.names if name and name not in table.columns]:
        table = table.reset_index(named)
    table = table.rename(columns=lambda c: c.strip().lstrip("'") if isinstance(c, str) else c)
    for name in table.columns[table.columns.duplicated()][:1]:
        raise ValueError(f"several columns are called {name!r}")
    return table


def read_columns(
    table: pd.DataFrame, form: Form, parameters: Sequence[str], is_mixed: bool, must_fit: bool
) -> tuple[Array, Form]:
    """The outputs, found by a sheet's names for those of `form`, by their labels, or in order.

    Further columns are predictions, but a table that `is_mixed` with the parameters may hold
    anything under a word.
    """
    names = [name.strip().lstrip("'") for name in column_names(form, parameters)]
    own = {name for name in names if name in table.columns}
    for name in (name for name in (*own, *parameters) if f"{name}.1" in table.columns):
        raise ValueError(f"several columns are called {name!r}")  # pandas renames the second
    labels = _texts(form[0], 0) if len(form) == 1 == len(form[0].shape) else []
    spare = [
        column
        for column in table.columns
        if column not in own
        and column not in parameters
        and (column in labels or not _BOOKKEEPING.fullmatch(plain(str(column))))
    ]
    if len(own) == len(names):
        if is_mixed or not all(part.is_named and not part.shape for part in form):
            return _numbers(table[names]), form
        named = {part.name: name for part, name in zip(form, names, strict=True)}
        named |= {column: column for column in table[spare].select_dtypes("number")}
        return flatten_rows({k: _numbers(table[[c]])[:, 0] for k, c in named.items()}, len(table))
    if own or len(form) > 1:
        raise ValueError(f"there is no column for {_some([n for n in names if n not in own])}")
    if labels and (found := _by_label(table[spare], form[0], is_mixed)):
        return found
    if len(spare) == form[0].size:
        return _numbers(table[spare]), (Part(form[0].name, form[0].shape),)
    if must_fit:
        raise ValueError(
            f"the {len(spare)} columns {_some(spare)} cannot be the {len(names)} outputs in their "
            f"order, and they are not called {_some(names)}"
        )
    return flatten_rows(_numbers(table[spare]), len(table))


def _by_label(table: pd.DataFrame, part: Part, is_mixed: bool) -> tuple[Array, Form] | None:
    """The outputs, if the headings are labels of the part's one axis, even as text from a file."""
    wanted, headings, labels = _texts(part, 0), table.columns.astype(str), part.axis_labels(0)
    has_labels = labels is not None and wanted == _as_texts(labels)
    kind = labels.dtype.kind if labels is not None and has_labels else "i"
    read: Any = headings
    if kind in "iuf":
        read = pd.to_numeric(headings, errors="coerce")
    elif kind == "M":
        read = pd.to_datetime(headings, errors="coerce", format="ISO8601")
    elif kind == "m":
        read = pd.to_timedelta(headings, errors="coerce")
    table, read = table.loc[:, read.notna()], read.dropna()
    texts = _as_texts(np.asarray(read))
    if len(set(texts)) < len(texts):
        raise ValueError("several columns have the same label")
    if missing := sorted(set(wanted) - set(texts)):
        is_default = list(table.columns) == list(range(len(wanted)))
        if has_labels and not is_default and len(missing) < len(wanted):
            raise ValueError(f"there is no column for the labels {_some(missing)}")
        return None
    if not has_labels and len(texts) > len(wanted):
        return None
    if len(texts) == len(wanted) or kind == "b" or (kind == "U" and is_mixed):
        return _numbers(table.set_axis(texts, axis=1)[wanted]), (part,)
    rows = {part.name: pd.DataFrame(_numbers(table), columns=read.rename(part.dims[0]))}
    outputs, (wider,) = flatten_rows(rows, len(table))
    return outputs, (replace(wider, is_named=part.is_named),)


def _texts(part: Part, axis: int) -> list[str]:
    """The labels of an axis, or the positions where it has none that tell them apart."""
    labels = part.axis_labels(axis)
    texts = [] if labels is None else _as_texts(labels)
    return texts if len(set(texts)) == part.shape[axis] else list(map(str, range(part.shape[axis])))


def _as_texts(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, "auto").tolist()
    if labels.dtype.kind == "m":
        return list(map(str, pd.to_timedelta(labels)))
    return [f"{x:.12g}" if isinstance(x, float) else str(x) for x in labels.tolist()]


def _numbers(table: pd.DataFrame) -> Array:
    numbers = np.empty(table.shape)
    for j, (name, column) in enumerate(table.items()):
        numbers[:, j] = pd.to_numeric(column, errors="coerce").astype(float)
        for row in np.flatnonzero(np.isnan(numbers[:, j]) & column.notna().to_numpy()):
            if plain(str(cell := column.iloc[row])) not in (*FAILED, ""):
                raise ValueError(f"row {row + 1} has {cell!r} for {name!r}, which is no number")
    return numbers


def _some(names: Sequence[Any]) -> str:
    return str(list(names)) if len(names) < 6 else f"{str(list(names[:4]))[:-1]}, …, {names[-1]!r}]"

"""A simulator's outputs as one vector, with the form that gives them back their labels."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._execution.returns import as_floats

UNNAMED = "y"  # in a result, for outputs that come without a name


@dataclass(frozen=True)
class Part:
    """One named array of a form."""

    name: str
    shape: tuple[int, ...]
    dims: tuple[str | None, ...] = ()  # these two are empty for a plain array
    labels: tuple[tuple[str, tuple[Any, ...]] | None, ...] = ()  # NumPy's type, and the values
    is_pandas: bool = False
    is_named: bool = False  # it came in a dict or a table

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axis_labels(self, axis: int) -> np.ndarray | None:
        found = self.labels[axis] if self.labels else None
        return None if found is None else np.array(found[1], dtype=found[0])

    def labelled(self, array: Array) -> Any:
        """The array in the kind of object that this part came as."""
        if not self.dims:
            return array
        if self.is_pandas:
            return type(self._blank)(array, *self._blank.axes)
        return self._blank.copy(deep=False, data=array)

    @cached_property
    def _blank(self) -> Any:
        import xarray as xr

        axes = [self.axis_labels(axis) for axis in range(len(self.shape))]
        dims = [dim or f"dim_{axis}" for axis, dim in enumerate(self.dims)]
        coords = {dim: labels for dim, labels in zip(dims, axes, strict=True) if labels is not None}
        blank: Any = xr.DataArray(np.zeros(self.shape), coords, dims)
        if self.is_pandas:
            blank = blank.to_pandas()
            for index, dim in zip(blank.axes, self.dims, strict=True):
                index.name = dim
        return blank


Form = tuple[Part, ...]  # sorted by name, so that it does not depend on a dict's order


def flatten(outputs: Any) -> tuple[Array, Form]:
    """An array, a pandas or xarray object, or a dict of them, as a vector."""
    if hasattr(outputs, "columns") or isinstance(outputs, Mapping):  # a Dataset is a Mapping
        named = {str(name): outputs[name] for name in outputs}
    else:
        named = {UNNAMED: outputs}
    parts, values = [], [np.empty(0)]
    dims: tuple[Any, ...]
    for name, array in sorted(named.items()):
        if hasattr(array, "columns"):  # a table within a dict
            dims, indexes = (array.index.name, array.columns.name), array.axes
        elif hasattr(array, "dims"):
            dims, indexes = array.dims, [array.indexes.get(dim) for dim in array.dims]
        else:
            indexes = getattr(array, "axes", [])
            dims = tuple(index.name for index in indexes)
        if (numbers := as_floats(array.astype(float) if indexes else array)) is None:
            what = "" if name == UNNAMED else f" {name!r}"
            raise TypeError(
                f"it gave a {type(array).__name__}{what} that is no regular array of numbers"
            )
        dims = tuple(None if dim is None else str(dim) for dim in dims)
        kind = hasattr(array, "axes"), named.get(UNNAMED) is not outputs
        parts.append(Part(name, numbers.shape, dims, tuple(map(_labels, indexes)), *kind))
        values.append(numbers.ravel())
    return np.concatenate(values), tuple(parts)


def flatten_rows(outputs: Any, n: int) -> tuple[Array, Form]:
    """The outputs of n runs, whose first axis is the runs', as n vectors and the form of one."""
    values, form = flatten(outputs)
    if not form or any(part.shape[:1] != (n,) for part in form):
        raise ValueError(f"the outputs of {n} runs need {n} rows, but have {describe(form)}")
    rows = np.hstack([array.reshape(n, -1) for array in split(values, form).values()])
    return rows, tuple(
        replace(part, shape=part.shape[1:], dims=part.dims[1:], labels=part.labels[1:])
        for part in form
    )


def split(values: np.ndarray, form: Form) -> dict[str, np.ndarray]:
    """Vectors of shape (..., m) as named arrays."""
    ends = accumulate(part.size for part in form)
    return {
        part.name: values[..., end - part.size : end].reshape(values.shape[:-1] + part.shape)
        for part, end in zip(form, ends, strict=True)
    }


def unflatten(values: Array, form: Form) -> Any:
    """One vector as an array, a Series or a DataArray, or a dict of them."""
    arrays = split(values, form)
    labelled = {part.name: part.labelled(arrays[part.name]) for part in form}
    return labelled if form[0].is_named else labelled[UNNAMED]


def describe(form: Form) -> str:
    if form and not form[0].is_named:
        return f"shape {form[0].shape}"
    return f"the names and shapes { {part.name: part.shape for part in form} }"


def form_to_json(form: Form) -> list[Any]:
    return [astuple(part) for part in form]


def form_from_json(stored: list[Any]) -> Form:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

    return tuple(Part(*entry) for entry in frozen(stored))


def _labels(index: Any) -> tuple[str, tuple[Any, ...]] | None:
    if index is None:
        return None
    values = np.asarray(index)
    if values.dtype.kind in "mM":
        return values.dtype.str, tuple(values.astype(np.int64).tolist())
    if values.dtype.kind in "biuf":
        return values.dtype.str, tuple(values.tolist())
    return "U", tuple(map(str, values))

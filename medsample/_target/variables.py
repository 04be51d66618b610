"""The names, shapes and types that the user sees in a flat vector of values."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from medsample._core.types import Array


@dataclass(frozen=True)
class Variable:
    """A run of columns under one name."""

    name: str
    shape: tuple[int, ...] = ()
    is_integer: bool = False


@dataclass(frozen=True)
class Variables:
    """Variables whose raveled values lie side by side."""

    entries: tuple[Variable, ...]
    named: bool = True  # if not, the one variable is the vector `x`

    @classmethod
    def of(cls, names: tuple[str, ...] | None, integers: list[bool]) -> "Variables":
        """A scalar for each name, or else one vector."""
        if names is None:
            return cls((Variable("x", (len(integers),), all(integers)),), named=False)
        return cls(tuple(Variable(n, (), whole) for n, whole in zip(names, integers, strict=True)))

    @property
    def labels(self) -> tuple[str, ...] | None:
        """A name for each column, such as `w[0]`."""
        if not self.named:
            return None
        return tuple(
            f"{entry.name}{list(index)}" if index else entry.name
            for entry in self.entries
            for index in np.ndindex(entry.shape)
        )

    def __call__(self, values: Array) -> dict[str, Any]:
        """The variables in `values` of shape (..., q), each with its own shape after the dots."""
        variables = {}
        for entry, at in zip(self.entries, self._columns, strict=True):
            value: Any = values[..., at].reshape(values.shape[:-1] + entry.shape)
            if entry.is_integer:
                with np.errstate(invalid="ignore"):  # a point of zero density may be NaN
                    value = value.astype(np.int64)
            if not value.ndim:  # a Python int, since NumPy's refuses 2 ** -n
                value = value.item() if entry.is_integer else value[()]
            variables[entry.name] = value
        return variables

    def read_x0(self, x0: Any) -> Any:
        """A dict of one point, or of several, as rows (k, q). Other forms pass through."""
        if not isinstance(x0, Mapping):
            return x0
        shapes = {entry.name: entry.shape for entry in self.entries}
        try:
            parts = [np.reshape(x0[name], (-1, math.prod(shape))) for name, shape in shapes.items()]
            count = max(map(len, parts))
            rows = np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])
        except (KeyError, TypeError, ValueError):
            rows = None
        if rows is None or len(x0) > len(shapes):
            raise ValueError(
                f"`x0` must give a value for each parameter, by name and shape {shapes}, but got "
                f"{x0!r}."
            )
        return rows

    @cached_property
    def _columns(self) -> list[slice]:
        ends = np.cumsum([0, *(math.prod(entry.shape) for entry in self.entries)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))


@dataclass(frozen=True)
class ByName:
    """A function of a dict, as a function of a vector or of a batch of them."""

    function: Callable[..., Any]
    variables: Variables
    takes_dict = True  # for the advice that goes with an error

    def __call__(self, values: Array, /, *args: Any, **kwargs: Any) -> Any:
        return self.function(self.variables(values), *args, **kwargs)

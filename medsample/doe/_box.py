"""Checks on the arguments of designs, and the map between the user's box and the unit cube."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.checks import check_count
from medsample._core.types import Array
from medsample._target.parameters import parse_bounds

_ROUNDING = 1e-9  # how far outside the box, in widths, a point may lie by rounding alone


def as_numbers(name: str, values: ArrayLike) -> Array:
    """A float copy of `values`, which may be a list, an array or a pandas object."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers are not supported")
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must hold real numbers, in rows of equal length ({error})."
        ) from error


def check_finite(name: str, values: Array) -> None:
    """Refuse NaN and infinite values, and name the first row that has one."""
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        raise ValueError(
            f"`{name}` has NaN or infinite values, first in row {bad[0, 0]}. Drop those rows."
        )


def as_points(name: str, points: ArrayLike, min_rows: int = 1) -> Array:
    """Finite points of shape (n, d). A flat array is n points in one dimension."""
    array = as_numbers(name, points)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(f"`{name}` must have shape (n, d), one point a row, not {array.shape}.")
    if len(array) < min_rows:
        raise ValueError(f"`{name}` needs at least {min_rows} rows, but has {len(array)}.")
    check_finite(name, array)
    return array


def as_responses(y: ArrayLike, n: int, names: tuple[str, str] = ("x", "y")) -> Array:
    """One response for each of n points, of shape (n,). NaN is left for the caller to judge."""
    array = as_numbers(names[1], y)
    if array.shape not in {(n,), (n, 1)} and not (n == 1 and array.ndim == 0):
        raise ValueError(
            f"`{names[1]}` must have shape ({n},), one value for each row of `{names[0]}`, not "
            f"{array.shape}."
        )
    return array.reshape(n)


def check_size(name: str, value: Any, limit: int, remedy: str) -> int:
    """Return `value` as a positive int, or refuse it at once if it is over `limit`."""
    count = check_count(name, value)
    if count > limit:
        raise ValueError(f"`{name}` is {count:,}, over the limit of {limit:,}. {remedy}")
    return count


def check_positive(name: str, value: Any, example: str) -> None:
    """Refuse a `value` that is not a finite number above zero."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"`{name}` must be a positive number, such as {example}, not {value!r}.")


@dataclass(frozen=True)
class Box:
    """Finite lower and upper ends for each input."""

    lower: Array
    upper: Array

    @classmethod
    def parse(cls, bounds: Any, d: int) -> "Box":
        """The box that `bounds` describes. None is the unit cube."""
        if bounds is None:
            return cls(np.zeros(d), np.ones(d))
        lower, upper = parse_bounds(bounds, d)
        if len(lower) != d:
            raise ValueError(
                f"`bounds` has {len(lower)} (low, high) pairs for {d} inputs. Give one for each."
            )
        bad = np.flatnonzero(~np.isfinite(upper - lower) | (lower == upper))
        if len(bad):
            raise ValueError(
                f"`bounds` for input {bad[0]} are ({lower[bad[0]]}, {upper[bad[0]]}), but a design "
                "needs finite ends with low < high. Choose a range, or leave a fixed input out."
            )
        return cls(lower, upper)

    @property
    def width(self) -> Array:
        """The length of each side."""
        return self.upper - self.lower

    def from_unit(self, unit: Array) -> Array:
        """Points of the unit cube, in the user's units."""
        return np.clip(self.lower + unit * self.width, self.lower, self.upper)

    def to_unit(self, name: str, points: Array) -> Array:
        """The user's points in the unit cube. Any that lies outside the box is refused."""
        unit = (points - self.lower) / self.width
        outside = np.argwhere((unit < -_ROUNDING) | (unit > 1 + _ROUNDING))
        if len(outside):
            row, column = outside[0]
            raise ValueError(
                f"`{name}` is out of bounds: row {row}, column {column} is {points[row, column]}, "
                f"outside [{self.lower[column]:g}, {self.upper[column]:g}]. Pass `bounds` that "
                "hold every point; the default is the unit cube."
            )
        return np.clip(unit, 0, 1)


def in_order_of(bounds: Any, x: Any) -> Any:
    """`x`, but a DataFrame whose columns are the keys of `bounds` is put in their order."""
    if isinstance(bounds, Mapping) and set(getattr(x, "columns", ())) == set(bounds):
        return x[list(bounds)]
    return x


def unit_design(x: ArrayLike, bounds: Any, min_rows: int = 1) -> tuple[Array, Box]:
    """The checked design `x` in the unit cube, and its box."""
    points = as_points("x", in_order_of(bounds, x), min_rows)
    box = Box.parse(bounds, points.shape[1])
    return box.to_unit("x", points), box

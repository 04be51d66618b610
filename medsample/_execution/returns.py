"""Check what the user's function returned, and turn it into floats of our own."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from medsample._core.types import Array

_NO_BLOBS: Mapping[str, Any] = {}


def split_blobs(returned: Any) -> tuple[Any, Mapping[str, Any]]:
    """The result and the named extras beside it, if any."""
    if isinstance(returned, tuple | list) and len(returned) == 2:
        result, extras = returned
        if isinstance(extras, Mapping):
            return result, extras
    return returned, _NO_BLOBS


def read_value(returned: Any, point: Array) -> float:
    """The one number that a function of one point returned."""
    values = as_floats(returned)
    if values is None or values.size != 1:
        raise (TypeError if values is None else ValueError)(
            f"The function returned {_describe(returned, values)} at {point.tolist()}. With "
            f"`vectorized=False` it gets one point of shape {point.shape} and must return one real "
            "number, such as the sum of the log terms. If it takes a batch of points, pass "
            f"`vectorized=True`.{_blob_remedy(returned)}"
        )
    return values.item()


def read_values(returned: Any, x: Array) -> Array:
    """The value for each row of `x` that a vectorised function returned."""
    values = as_floats(returned)
    # SciPy's densities squeeze a batch of one down to a scalar.
    if values is None or values.size != len(x) or len(x) not in (1, *values.shape[:1]):
        raise (TypeError if values is None else ValueError)(
            f"The function returned {_describe(returned, values)} for a batch of shape {x.shape} "
            f"that starts with {x[0].tolist()}. With `vectorized=True` each row is a point, and it "
            f"must return one real number a row, shape ({len(x)},): index with x[:, i] and sum "
            "with axis=1. If it takes one point at a time, pass `vectorized=False`."
            f"{_blob_remedy(returned)}"
        )
    return values.reshape(len(x))


def as_floats(returned: Any) -> Array | None:
    """A new float array, or None for anything but real numbers. Masked entries become NaN."""
    try:
        array = np.asanyarray(returned)
        if array.dtype.kind == "O":  # Decimal, Fraction, mpmath, or an int beyond 64 bits
            if not all(hasattr(entry, "__float__") for entry in array.flat):
                return None
        elif array.dtype.kind not in "biuf":
            return None
        values = np.array(array, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    if hasattr(array, "mask"):
        values[np.ma.getmaskarray(array)] = np.nan
    return values


def _describe(returned: Any, values: Array | None) -> str:
    if values is not None:
        return f"shape {values.shape}" if values.ndim else "a single number"
    if returned is None:
        return "None (is a `return` missing?)"
    return f"{reprlib.repr(returned)} ({getattr(returned, 'dtype', type(returned).__name__)})"


def _blob_remedy(returned: Any) -> str:
    if isinstance(returned, tuple | Mapping):
        return " To return extra values, name them: `return value, {'name': extra}`."
    return ""

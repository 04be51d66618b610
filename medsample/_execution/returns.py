"""Check what the user's function returned, and turn it into floats of our own."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._execution.domain import PointError

_NO_BLOBS: Mapping[str, Any] = {}


def split_blobs(returned: Any) -> tuple[Any, Mapping[str, Any]]:
    """The result and the named extras beside it, if any."""
    if isinstance(returned, tuple | list) and len(returned) == 2:
        result, extras = returned
        if isinstance(extras, Mapping):
            return result, extras
    return returned, _NO_BLOBS


def drop_unnamed_blobs(returned: Any, for_emcee: bool) -> Any:
    """The value alone, if a function of one point returned it with blobs in emcee's way.

    A list or array of numbers may as well be log terms that lack their sum, so it counts only for
    a function that is known to be emcee's. Named blobs are dropped only then, too.
    """
    if isinstance(returned, np.ndarray | np.void) and returned.dtype.names:
        return returned[returned.dtype.names[0]]
    if not _has_rows(returned) or not len(returned):
        return returned
    if for_emcee:
        return returned[0]
    if split_blobs(returned)[0] is not returned:
        return returned
    return returned[0] if isinstance(returned, tuple) or as_floats(returned) is None else returned


def drop_unnamed_batch_blobs(returned: Any, n_rows: int, for_emcee: bool) -> Any:
    """The same for a vectorised function, which gives a row a point, or `values, *blobs`."""
    if isinstance(returned, np.ndarray) and returned.dtype.kind != "O":
        if returned.dtype.names:
            return returned[returned.dtype.names[0]]
        return returned[:, 0] if for_emcee and returned.ndim == 2 else returned
    if not _has_rows(returned):
        return returned
    if (result := split_blobs(returned)[0]) is not returned:
        return result if for_emcee else returned
    if isinstance(returned, tuple) and returned and not isinstance(returned[0], tuple):
        first = as_floats(returned[0])
        if first is not None and first.size == n_rows:
            return returned[0]
    return [
        row[0] if isinstance(row, tuple) else drop_unnamed_blobs(row, for_emcee) for row in returned
    ]


def read_value(returned: Any, point: Array) -> float:
    """The one number that a function of one point returned."""
    values = as_floats(returned)
    if values is None or values.size != 1:
        raise PointError(
            TypeError if values is None else ValueError,
            f"The function returned {_describe(returned, values)} at {{point}}. With "
            "`vectorized=False` it gets one point and must return one real number, such as the "
            "sum of the log terms. If it takes a batch of points, pass `vectorized=True`."
            f"{_blob_remedy(returned, values)}",
            point,
        )
    return values.item()


def read_values(returned: Any, x: Array) -> Array:
    """The value for each row of `x` that a vectorised function returned."""
    values = as_floats(returned)
    # SciPy's densities squeeze a batch of one down to a scalar.
    if values is None or values.size != len(x) or len(x) not in (1, *values.shape[:1]):
        raise PointError(
            TypeError if values is None else ValueError,
            f"The function returned {_describe(returned, values)} for a batch of shape {x.shape} "
            "that starts with {point}. With `vectorized=True` each row is a point, and it "
            f"must return one real number a row, shape ({len(x)},): index with x[:, i] and sum "
            "with axis=1. If it takes one point at a time, pass `vectorized=False`."
            f"{_blob_remedy(returned, values)}",
            x[0],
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


def _blob_remedy(returned: Any, values: Array | None) -> str:
    if isinstance(returned, tuple | Mapping) or (values is not None and values.size > 1):
        return " To return extra values, name them: `return value, {'name': extra}`."
    return ""


def _has_rows(returned: Any) -> bool:
    return isinstance(returned, tuple | list) or (
        isinstance(returned, np.ndarray) and returned.ndim > 0
    )

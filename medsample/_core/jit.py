"""The one way in which medsample compiles a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Lets sums vectorise. Full fastmath would assume away -inf, which is an ordinary value here.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: _Function, **options: Any) -> _Function:
    # Never parallel=True: a forked PyMC worker dies once its parent has used OpenMP.
    try:
        compiled = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # a read-only install with no writable cache folder
        compiled = numba.njit(error_model="numpy", **options)(function)
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk where that is possible."""
    return _compile(function)


def simd_kernel(function: _Function) -> _Function:
    """Like `kernel`, but floating-point sums may be reordered for speed."""
    return _compile(function, fastmath=_REORDER)

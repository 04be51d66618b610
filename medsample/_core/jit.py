"""The one way in which medsample compiles a kernel."""

import contextlib
import os
from collections.abc import Callable
from functools import partial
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
        return cast(_Function, numba.njit(error_model="numpy", **options)(function))
    # Numba touches the disk at the first call, and lets a full disk or a torn file stop it.
    cache = getattr(compiled, "_cache", None)
    for name in ("load_overload", "save_overload"):
        if hasattr(cache, name):
            setattr(cache, name, partial(_try_cache, cache, getattr(cache, name)))
    return cast(_Function, compiled)


def _try_cache(cache: Any, method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return method(*arguments)
    except Exception:
        # The index may now point to code that was never written, or to an older version's.
        with contextlib.suppress(OSError, AttributeError):
            os.remove(cache._cache_file._index_path)
        return None


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk where that is possible."""
    return _compile(function)


def simd_kernel(function: _Function) -> _Function:
    """Like `kernel`, but floating-point sums may be reordered for speed."""
    return _compile(function, fastmath=_REORDER)

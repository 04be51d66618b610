"""Keep the user's `np.seterr` modes for their code, and away from ours.

Underflow and log(0) are ordinary in sums of densities, so `np.seterr(all="raise")` would stop any
run. Write `@shielded` on each public function and method, and call user code in `users_modes`.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The user's modes while our code runs, and otherwise None.
_set_aside: ContextVar[dict[str, Any] | None] = ContextVar("set_aside", default=None)


def shielded(entry: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have an entry point set the user's modes aside, and ignore floating-point errors."""

    @functools.wraps(entry)
    def ignoring_errors(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _set_aside.get() is not None:
            return entry(*args, **kwargs)
        token = _set_aside.set(dict(np.geterr()))
        try:
            with np.errstate(all="ignore"):
                return entry(*args, **kwargs)
        finally:
            _set_aside.reset(token)

    return ignoring_errors


@contextmanager
def users_modes() -> Iterator[None]:
    """Bring back the user's own modes, to call their code."""
    if (modes := _set_aside.get()) is None:
        yield
        return
    token = _set_aside.set(None)
    with np.errstate(**modes):
        try:
            yield
        finally:
            modes.update(np.geterr())  # their code may set modes for its later calls
            _set_aside.reset(token)


def modes_for_workers() -> dict[str, Any]:
    """The NumPy modes that the user has changed, and that need no handler of this process."""
    modes = _set_aside.get() or np.geterr()
    usual = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
    return {kind: mode for kind, mode in modes.items() if mode not in (usual[kind], "call", "log")}

"""Keep the user's floating-point error modes for their code, and away from ours.

Underflow and log(0) are ordinary in sums of densities, so `np.seterr(all="raise")` would stop any
run. Every public name is `shielded`, and calls to user code go through `users_modes`.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

_Public = TypeVar("_Public", bound=Callable[..., Any])
_ENTRY_METHODS = ("__init__", "__call__", "__repr__")

# The user's modes for NumPy and for scipy.special while our code runs, and otherwise None.
_set_aside: ContextVar[tuple[dict[str, Any], dict[str, Any]] | None] = ContextVar(
    "set_aside", default=None
)


def shielded(public: _Public) -> _Public:
    """Have a function, or a class's public methods, ignore floating-point errors."""
    if inspect.isclass(public):
        _shield_methods(public)
    if not inspect.isfunction(public) or hasattr(public, "_is_shielded"):
        return public

    @functools.wraps(public)
    def entry(*args: Any, **kwargs: Any) -> Any:
        if _set_aside.get() is not None:
            return public(*args, **kwargs)
        special = _strict_special_modes()
        token = _set_aside.set((dict(np.geterr()), special))
        try:
            with np.errstate(all="ignore"), _special_state(dict.fromkeys(special, "ignore")):
                return public(*args, **kwargs)
        finally:
            _set_aside.reset(token)

    vars(entry)["_is_shielded"] = True
    return cast(_Public, entry)


def shield_export(public: _Public) -> _Public:
    """`shielded`, and replaced in its own module too, where pickle looks it up."""
    entry = shielded(public)
    setattr(sys.modules[public.__module__], public.__name__, entry)
    return entry


@contextmanager
def users_modes() -> Iterator[None]:
    """Bring back the user's own modes, to call their code."""
    if (modes := _set_aside.get()) is None:
        yield
        return
    token = _set_aside.set(None)
    with np.errstate(**modes[0]), _special_state(modes[1]):
        try:
            yield
        finally:
            modes[0].update(np.geterr())  # their code may set modes for its later calls
            _set_aside.reset(token)


def modes_for_workers() -> dict[str, Any]:
    """The NumPy modes that the user has changed, and that need no handler of this process."""
    with users_modes():
        modes = np.geterr()
    usual = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
    return {kind: mode for kind, mode in modes.items() if mode not in (usual[kind], "call", "log")}


def _shield_methods(cls: type) -> None:
    for base in cls.__mro__:
        if not base.__module__.startswith("medsample."):
            continue
        for name, member in list(vars(base).items()):
            if name.startswith("_") and name not in _ENTRY_METHODS:
                continue
            if inspect.isfunction(member):
                setattr(base, name, shielded(member))
            elif isinstance(member, classmethod | staticmethod):
                setattr(base, name, type(member)(shielded(member.__func__)))
            elif isinstance(member, property) and member.fget:
                setattr(base, name, member.getter(shielded(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = shielded(member.func)


def _strict_special_modes() -> dict[str, Any]:
    special = sys.modules.get("scipy.special")
    modes = special.geterr() if special else {}
    return {kind: mode for kind, mode in modes.items() if mode != "ignore" and kind != "memory"}


def _special_state(modes: dict[str, Any]) -> AbstractContextManager[Any]:
    return sys.modules["scipy.special"].errstate(**modes) if modes else nullcontext()

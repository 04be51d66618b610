"""Send a function to workers with the script's globals, but for those that the workers set up.

A script's or notebook's function travels by value, with this process's globals, so it is the
function of a serial run. What a pool's `initializer` sets exists in the workers alone, and they
keep it.
"""

import dis
import functools
import inspect
import io
import pickle
import sys
import traceback
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from medsample._execution.fingerprint import fingerprint, instructions, reached_by

_IMMUTABLE = (int, float, complex, str, bytes, tuple, frozenset, type(None), np.generic, ModuleType)
_CODE = (FunctionType, ModuleType)  # each global that code reads is compared on its own


class GlobalsConflictError(ValueError):
    """The workers and the parent disagree on a global, and nothing shows whose value is meant."""


def set_up_by(initializer: Any) -> frozenset[str]:
    """The script's globals that `initializer`, or the code that it calls, may bind or edit."""
    script = _script()
    names, reached, waiting = set(), {}, [initializer]
    homes = {script["__name__"]}  # libraries are not searched, but the initializer's own module is
    while waiting:
        found = waiting.pop()
        if id(found) in reached or isinstance(found, _IMMUTABLE):
            continue
        reached[id(found)] = found
        if isinstance(found, functools.partial):
            waiting += [found.func, *found.args, *found.keywords.values()]
        elif inspect.ismethod(found):
            waiting += [found.__func__, found.__self__]
        elif isinstance(found, classmethod | staticmethod):
            waiting.append(found.__func__)
        elif inspect.isfunction(found):
            if len(homes) == 1:
                homes.add(found.__module__)
            if found.__module__ not in homes:
                continue
            waiting += inspect.getclosurevars(found).nonlocals.values()
            for action, name in _global_uses(found):
                if found.__globals__ is script and action == "STORE_GLOBAL":
                    names.add(name)
                elif found.__globals__ is script and name == "globals":
                    names.add("*")
                else:
                    waiting.append(found.__globals__.get(name))
        elif inspect.isclass(found):
            waiting += (
                [*vars(found).values(), *found.__bases__] if found.__module__ in homes else []
            )
        else:
            waiting.append(type(found))
    return frozenset(names | {name for name, value in script.items() if id(value) in reached})


def dumps(value: Any, workers_own: frozenset[str] | None) -> bytes:
    """Pickle `value`. `workers_own` is None if the pool does not show how it sets workers up."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, found: Any) -> Any:
            is_class = isinstance(found, type) and found.__module__ == "__main__"
            if is_class and found.__qualname__ in (workers_own or ()):
                return NotImplemented  # by name, as its attributes may have been set there
            return super().reducer_override(found)

    # The script's functions in one pickle share their globals, so this one leads to them.
    handle = FunctionType((lambda: None).__code__, vars(sys.modules["__main__"]))
    with io.BytesIO() as file:
        known = _HiddenSetUp(value) if workers_own is None else workers_own
        Pickler(file).dump((value, handle, known))
        return file.getvalue()


def loads(payload: bytes) -> Any:
    """In a worker: the value, with the globals that were set up here."""
    value, handle, known = pickle.loads(payload)
    own, here = known.find() if isinstance(known, _HiddenSetUp) else known, _script()
    handle.__globals__.update(here if "*" in own else {n: here[n] for n in own & here.keys()})
    return value


class _HiddenSetUp:
    """What a worker needs of the parent to tell what was set up in it, if its pool does not."""

    def __init__(self, value: Any) -> None:
        script, reached = _script(), {id(found): found for found in reached_by(value)}
        read = {n for n, v in script.items() if id(v) in reached and not isinstance(v, _IMMUTABLE)}
        for function in filter(inspect.isfunction, reached.values()):
            if function.__globals__ is script:
                read |= {name for _, name in _global_uses(function) if name in script}
        data = (n for n in read if not isinstance(script[n], _CODE))
        self._digests = {name: fingerprint(script[name], _CODE) for name in data}
        running = {frame.f_code for frame, _ in traceback.walk_stack(None)}
        others = [f for f in script.values() if inspect.isfunction(f) and id(f) not in reached]
        uses = (use for f in others if f.__code__ not in running for use in _global_uses(f))
        self._bound_by_others = {name for action, name in uses if action == "STORE_GLOBAL"}

    def find(self) -> frozenset[str]:
        """In a worker: the globals that it keeps. Raises if it may have set up others."""
        here, frames = _script(), [frame for frame, _ in traceback.walk_stack(None)]
        # The standard pools, and so all that wrap them, hold it in their worker's main loop.
        loop = next((f for f in frames if "initializer" in f.f_code.co_varnames), None)
        own = set_up_by(loop.f_locals.get("initializer")) if loop else frozenset()
        suspects = (self._bound_by_others if loop else set(self._digests)) - own
        for frame in (f for f in frames if f.f_globals is here and f.f_locals is here):
            # The script stands still here, and the parent has gone on to bind these.
            later = (s for s in dis.get_instructions(frame.f_code) if s.offset > frame.f_lasti)
            rebound = {step.argval for step in later if step.opname == "STORE_NAME"}
            suspects -= rebound - self._bound_by_others
        suspects |= {n for n in own if inspect.isclass(here.get(n))}  # instances came with a copy
        held = (name for name in suspects & self._digests.keys() if here.get(name) is not None)
        if names := sorted(n for n in held if fingerprint(here[n], _CODE) != self._digests[n]):
            raise GlobalsConflictError(
                f"The workers of `pool` hold other values than this process for {names}, and the "
                "pool does not show whose are meant. For the workers', move the function and those "
                "globals to a module that the script imports. For this process's, pass them in "
                "`args`."
            )
        return own


def _global_uses(function: FunctionType) -> list[tuple[str, str]]:
    steps = instructions(function.__code__)
    return [(s.opname, s.argval) for s in steps if s.opname in ("LOAD_GLOBAL", "STORE_GLOBAL")]


def _script() -> dict[str, Any]:
    # In a spawned worker, the module holds only a copy of its functions' globals.
    module = vars(sys.modules["__main__"])
    spaces = (found.__globals__ for found in module.values() if inspect.isfunction(found))
    return next((space for space in spaces if space.get("__name__") == "__mp_main__"), module)

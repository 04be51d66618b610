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
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

_IMMUTABLE = (int, float, complex, str, bytes, tuple, frozenset, type(None), np.generic, ModuleType)
_COMPARED = (int, float, str, type(None), np.ndarray, list, tuple, dict)


def set_up_by(initializer: Any) -> frozenset[str]:
    """The script's globals that `initializer`, or the code that it calls, may bind or edit."""
    script = vars(sys.modules["__main__"])
    names, reached, waiting = set(), {}, [initializer]
    homes = {"__main__"}  # libraries are not searched, but the initializer's own module is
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
            for action, name in _global_uses(found.__code__):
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
        Pickler(file).dump((value, handle, workers_own))
        return file.getvalue()


def loads(payload: bytes) -> tuple[Any, list[str]]:
    """In a worker: the value, and the globals that may have been set up here and are not used."""
    value, handle, workers_own = pickle.loads(payload)
    sent, here = handle.__globals__, _script_here()
    if workers_own is None:
        shared = [name for name in sent.keys() & here.keys() if not name.startswith("__")]
        return value, sorted(name for name in shared if _differ(sent[name], here[name]))
    sent.update(here if "*" in workers_own else {n: here[n] for n in workers_own & here.keys()})
    return value, []


def _global_uses(code: CodeType) -> Iterator[tuple[str, str]]:
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "STORE_GLOBAL"):
            yield step.opname, step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_uses(constant)


def _script_here() -> dict[str, Any]:
    # In a spawned worker, the module holds only a copy of its functions' globals.
    module = vars(sys.modules["__main__"])
    spaces = (found.__globals__ for found in module.values() if inspect.isfunction(found))
    return next((space for space in spaces if space.get("__name__") == module["__name__"]), module)


def _differ(sent: Any, here: Any) -> bool:
    if not isinstance(sent, _COMPARED):
        return False
    try:
        np.testing.assert_equal(sent, here)
    except Exception:
        return True
    return False

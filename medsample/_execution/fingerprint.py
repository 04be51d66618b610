"""A digest of a function's code and of all that it reads, which is the same in every process.

It is a hint and never a proof: it cannot see files or other programs, and a harmless edit changes
it. A pickle would not do, as it holds paths, line numbers and sets in the order of their hashes.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import marshal
import random
import sys
import warnings
import zlib
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_ATOMS = (type(None), bool, int, float, complex, str, bytes)
# Beyond these, evenly spaced entries stand for the whole, so that a digest takes under a second.
_MOST_OBJECTS, _MOST_ITEMS, _MOST_NUMBERS = 200_000, 10_000, 2**23
_LIBRARY_FOLDERS = ("site-packages", "dist-packages")
_WITHOUT_INTERNING = 2  # the last version of `marshal` whose bytes depend on the value alone


class Part(NamedTuple):
    label: bytes  # a hash of all that tells it from another, but for its own parts
    parent: int


Outline = dict[int, Part]  # by place: a hash of the way that leads there


class Fingerprint:
    """A function's digest, without the places that it changes itself, as counters and caches."""

    def __init__(self, value: Any, stored: Mapping[str, Any] | None) -> None:
        self._value, self._moving = value, set(stored["moving"] if stored else ())
        self._at_first = _outline(value, self._moving)
        self.is_new = not stored or _digest(self._at_first) != stored["digest"]
        if self.is_new and self._moving:
            self._moving, self._at_first = set(), _outline(value)

    def at_first(self) -> dict[str, Any]:
        return {"digest": _digest(self._at_first), "moving": sorted(self._moving)}

    def after_running(self) -> dict[str, Any]:
        before, after = self._at_first, _outline(self._value, self._moving)
        moved = {at for at in before.keys() & after.keys() if before[at].label != after[at].label}
        moved |= before.keys() ^ after.keys()
        both = before | after
        moving = self._moving | {at for at in moved if both[at].parent not in moved}
        return {"digest": _digest(_outline(self._value, moving)), "moving": sorted(moving)}


def fingerprint(value: Any, opaque: tuple[type, ...] = ()) -> str:
    """The digest of `value`, without looking into objects of the `opaque` types."""
    return _digest(_outline(value, opaque=opaque))


def reached_by(value: Any) -> list[Any]:
    """Every object that `value` is made of."""
    return [found for found, _, _ in _walk(value, (), ())]


def _outline(value: Any, without: Collection[int] = (), opaque: tuple[type, ...] = ()) -> Outline:
    return {place: part for _, place, part in _walk(value, without, opaque)}


def _walk(
    value: Any, without: Collection[int], opaque: tuple[type, ...]
) -> list[tuple[Any, int, Part]]:
    """All that `value` is made of, nearest first, but for what lies at the places `without`."""
    parts: list[tuple[Any, int, Part]] = []  # it keeps each object alive, and so its id its own
    waiting, places = deque([(value, 0, -1)]), dict[int, int]()
    with warnings.catch_warnings(action="ignore"):
        while waiting:
            found, place, parent = waiting.popleft()
            if place in without:
                continue
            if type(found) in _ATOMS:
                label = found
            elif id(found) in places and type(found) is not tuple:  # compilers share equal tuples
                label = [places[id(found)]]
            else:
                places[id(found)] = place
                label, inner = _open(found, opaque)
                if len(parts) + len(waiting) < _MOST_OBJECTS:
                    waiting += [(part, hash((place, key)), place) for key, part in inner]
            parts.append((found, place, Part(_hash(label), parent)))
    return parts


def _open(value: Any, opaque: tuple[type, ...]) -> tuple[Any, list[tuple[int, Any]]]:
    """A label, and the parts with their keys. Those with names may come and go on their own."""
    try:
        inner = [] if isinstance(value, opaque) else parts_of(value)
        if isinstance(inner, dict):
            return (), [(zlib.crc32(name.encode()), inner[name]) for name in _some(sorted(inner))]
        return (len(listed := list(inner)),), list(enumerate(_some(listed)))
    except Exception:  # such as a lock, an open file or a compiled routine
        return (1,), [(0, type(value))]


def _some(items: list[Any]) -> list[Any]:
    return items[:: len(items) // _MOST_ITEMS + 1]


def _hash(plain: Any) -> bytes:
    return hashlib.sha256(marshal.dumps(plain, _WITHOUT_INTERNING)).digest()


def _digest(parts: Outline) -> str:
    return _hash([(place, part.label) for place, part in parts.items()]).hex()


@functools.singledispatch
def parts_of(value: Any) -> Iterable[Any]:
    """What decides how `value` behaves. An adapter registers the types whose pickles hold more."""
    kind = type(value)
    wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
    if wrapped and is_library(kind.__module__):  # as from numba.njit, jax.jit or functools.cache
        return [kind, wrapped]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return [kind, vars(value)]
    if isinstance(reduced, str):
        return [reduced]
    return [kind, *(list(part) if isinstance(part, Iterator) else part for part in reduced)]


@parts_of.register(list)
@parts_of.register(tuple)
def _(value: Any) -> Iterable[Any]:
    return value if type(value) in (list, tuple) else [type(value), *value]


@parts_of.register
def _(value: dict) -> Iterable[Any]:
    if type(value) is not dict:
        return [type(value), getattr(value, "__dict__", None), dict(value)]
    return value if all(type(key) is str for key in value) else value.items()


@parts_of.register(set)
@parts_of.register(frozenset)
def _(value: Any) -> Iterable[Any]:
    return sorted(repr(item) if isinstance(item, _ATOMS) else "" for item in value)


@parts_of.register
def _(value: np.ndarray) -> Iterable[Any]:
    some = np.asarray(value).flat[:: value.size // _MOST_NUMBERS + 1]
    data = some.tolist() if value.dtype.hasobject else hashlib.sha256(some.tobytes()).digest()
    return [str(value.dtype), value.shape, data, getattr(value, "__dict__", {}).get("_mask")]


@parts_of.register(np.random.Generator)
@parts_of.register(np.random.RandomState)
@parts_of.register(random.Random)
def _(value: Any) -> Iterable[Any]:
    return []  # its state is no part of a model, and each of SciPy's distributions holds one


@parts_of.register
def _(value: ModuleType) -> Iterable[Any]:
    return [_release(value.__name__)]


@parts_of.register
def _(value: MethodType) -> Iterable[Any]:
    return [value.__func__, value.__self__]


@parts_of.register(staticmethod)
@parts_of.register(classmethod)
@parts_of.register(property)
def _(value: Any) -> Iterable[Any]:
    return [value.fget if isinstance(value, property) else value.__func__]


@parts_of.register
def _(value: CodeType) -> Iterable[Any]:
    return [value.co_code, value.co_consts, value.co_names]


@parts_of.register
def _(value: type) -> Iterable[Any]:
    if is_library(value.__module__):
        return [value.__qualname__, _release(value.__module__)]
    own = vars(value).items()  # Python's own entries hold line numbers and caches
    return [value.__bases__, {k: v for k, v in own if k[:2] != "__" or inspect.isfunction(v)}]


@parts_of.register
def _(value: FunctionType) -> Iterable[Any]:
    code, space = value.__code__, value.__globals__
    held = {}
    for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is still empty
            held[name] = cell.cell_contents
    if is_library(module := space.get("__name__", "")):
        return [code, held, _release(module)]
    steps = list(instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    held |= {name: space[name] for name in read & space.keys()}
    names = {step.argval for step in steps if step.opcode in dis.hasname}
    defaults = value.__defaults__, value.__kwdefaults__
    return [code, held | _module_attributes(held.values(), names), defaults, vars(value)]


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of `code`, and of the functions defined in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def is_library(module: str) -> bool:
    """Whether the module is installed, and so not the user's own code."""
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names or package == "medsample":
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and any(folder in path for folder in _LIBRARY_FOLDERS)


def _release(module: str) -> str:
    package = sys.modules.get(module.partition(".")[0])
    return f"{module} {getattr(package, '__dict__', {}).get('__version__')}"


def _module_attributes(values: Iterable[Any], names: set[str]) -> dict[str, Any]:
    """What `names` lead to in the user's own modules among `values`, as in `model.solver.run`."""
    found: dict[str, Any] = {}
    waiting = list(values)
    for module in waiting:
        if inspect.ismodule(module) and not is_library(module.__name__):
            own = {f"{module.__name__}.{n}": vars(module)[n] for n in names & vars(module).keys()}
            waiting += [own[name] for name in own.keys() - found.keys()]
            found |= own
    return found

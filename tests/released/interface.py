"""Describe the public interface as plain data, to compare with what each release recorded."""

import dataclasses
import inspect

import medsample as ms
from medsample import doe


def describe_interface():
    """The arguments of every public function and method. An attribute has None."""
    names = [(ms, name) for name in dir(ms) if not name.startswith("_") and name != "doe"]
    found = {}
    for module, name in names + [(doe, name) for name in doe.__all__]:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        found[path] = _arguments(value)
        if inspect.isclass(value):
            found |= {f"{path}.{member}": entry for member, entry in _members(value).items()}
    return found


def _members(cls):
    members = {}
    if dataclasses.is_dataclass(cls):
        members = {field.name: None for field in dataclasses.fields(cls)}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("medsample"):
            for name in vars(base):
                value = getattr(cls, name, None)
                members[name] = _arguments(value) if inspect.isroutine(value) else None
    return {name: entry for name, entry in members.items() if not name.startswith("_")}


def _arguments(value):
    if inspect.isclass(value) and issubclass(value, BaseException):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
        if not p.name.startswith("_")
    ]

"""The call that `AskTell` drives, as JSON, so that another process can repeat it with no pickle."""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import optimize, stats

import medsample
from medsample._api.bridge_input import read_after_warm_up
from medsample._core.checks import seed_to_int
from medsample._execution.outside import Outside

# Each function that can be driven, and the position of the argument that we stand in for.
_DRIVEN = {"sample": 0, "med": 0, "explore": 0, "doe.sequential_design": 0, "bridge_sampling": 1}
_NOT_FOR_OUTSIDE = ("pool", "checkpoint", "vectorized", "args", "kwargs", "catch", "max_seconds")
_OPTIONS = ("SampleOptions", "MEDOptions")
_NEWER_DISTRIBUTIONS = {"Normal": ("mu", "sigma"), "Uniform": ("a", "b")}


class NotStorable(Exception):
    """The value has no JSON form."""


@dataclasses.dataclass(frozen=True)
class Call:
    """A public function with all its arguments by name, but for the function to evaluate."""

    name: str
    arguments: dict[str, Any]
    stored: dict[str, Any]  # its form in the journal

    @classmethod
    def of(cls, run: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> "Call":
        """Check what the user gave. If it can be stored, it is used as it will be read back."""
        short_name = getattr(run, "__name__", None)
        name = next((name for name in _DRIVEN if name.split(".")[-1] == short_name), None)
        if name is None or run is not attrgetter(name)(medsample):
            listed = ", ".join(f"ms.{name}" for name in _DRIVEN)
            raise TypeError(f"`run` must be one of {listed}, but got {run!r}.")
        signature = inspect.signature(run)
        parameters = list(signature.parameters.values())
        del parameters[_DRIVEN[name]]
        try:
            if any(callable(argument) for argument in args):
                raise TypeError("got a function")
            arguments = signature.replace(parameters=parameters).bind(*args, **keywords).arguments
        except TypeError as error:
            raise TypeError(
                f"`AskTell` takes the arguments of ms.{name} without the function, but {error}."
            ) from None
        for keyword in set(_NOT_FOR_OUTSIDE) & set(arguments):
            raise TypeError(f"Leave out `{keyword}`: with `AskTell` you evaluate the function.")
        if arguments.get("random_seed") is not None:  # a Generator would move on at each replay
            arguments["random_seed"] = seed_to_int(arguments["random_seed"])
        if name == "bridge_sampling":
            arguments["draws"] = _plain_draws(arguments["draws"], arguments.pop("discard", None))
        encoded = {}
        for keyword, value in arguments.items():
            try:
                encoded[keyword] = encode(value)
            except NotStorable:
                return cls(name, arguments, {"run": name, "not_stored": keyword})
        return cls.read({"run": name, "arguments": encoded})

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "Call":
        name = stored["run"]
        if name not in _DRIVEN:
            raise ValueError(
                f"This release cannot drive the journal's {name!r}. Upgrade medsample."
            )
        if "not_stored" in stored:
            raise ValueError(
                f"The journal could not store `{stored['not_stored']}`, so the path alone serves "
                "only for the current batch. For the next one, or for the result, repeat the "
                f"whole call: `AskTell(path, ms.{name}, ...)`."
            )
        return cls(name, {key: decode(value) for key, value in stored["arguments"].items()}, stored)

    def replay(self, path: str) -> Any:
        """The call's result from the journal at `path`, or `ValuesNeeded` where that ends."""
        run, outside = attrgetter(self.name)(medsample), Outside()
        function = list(inspect.signature(run).parameters)[_DRIVEN[self.name]]
        arguments = {"progressbar": False, **self.arguments, function: outside.map}
        return run(**arguments, pool=outside, checkpoint=path)


def encode(value: Any) -> Any:
    """JSON for `value`. What JSON lacks becomes an object whose one key names its kind."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | range):
        return [encode(entry) for entry in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufUO":
        return {"array": [value.dtype.str, list(value.shape), encode(value.ravel().tolist())]}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(entry)] for key, entry in value.items()]}
    if isinstance(value, optimize.Bounds):
        return {"bounds": encode([value.lb, value.ub])}
    name = type(value).__name__
    if name in _OPTIONS and type(value) is getattr(medsample, name):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"options": [name, encode(fields)]}
    return {"distribution": _encode_distribution(value)}


def decode(stored: Any) -> Any:
    """The value that `encode` wrote. It builds only the kinds listed here."""
    if isinstance(stored, list):
        return [decode(entry) for entry in stored]
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    match kind, decode(content):
        case "float", text:
            return float(text)
        case "tuple", entries:
            return tuple(entries)
        case "array", [dtype, shape, entries]:
            return np.array(entries, dtype).reshape(shape)
        case "dict", pairs:
            return dict(pairs)
        case "bounds", [low, high]:
            return optimize.Bounds(low, high)
        case "options", [name, fields] if name in _OPTIONS:
            return getattr(medsample, name)(**fields)
        case "distribution", [name, args, keywords] if _is_family(name):
            return getattr(stats, name)(*args, **keywords)
    raise ValueError(
        f"The journal's call holds a {kind!r} that this release cannot read. Upgrade medsample, "
        "or give `AskTell` the whole call again."
    )


def _plain_draws(source: Any, discard: int | None) -> Any:
    """Any sampler's draws as arrays, which the journal can store."""
    draws = read_after_warm_up(source, discard)
    return draws.variables if draws.named else draws.variables["x"]


def _is_family(name: str) -> bool:
    return name in _NEWER_DISTRIBUTIONS or isinstance(getattr(stats, name, 0), stats.rv_continuous)


def _encode_distribution(value: Any) -> list[Any]:
    family = getattr(value, "dist", None)
    name = str(getattr(family, "name", ""))
    if isinstance(family, stats.rv_continuous) and type(family) is type(getattr(stats, name, None)):
        return [name, encode(list(value.args)), encode(value.kwds)]
    for name, fields in _NEWER_DISTRIBUTIONS.items():
        if isinstance(value, getattr(stats, name)):
            standard = type(value).__name__ == "StandardNormal"
            return [name, [], encode({} if standard else {f: getattr(value, f) for f in fields})]
    raise NotStorable

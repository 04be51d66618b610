"""Let pickles from earlier releases find the modules that have moved since.

A pickle names the module of each class in it. This finder answers for the old names, and is asked
only when no such file exists.
"""

import importlib
import re
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module of a release, and the one that now holds the classes that were pickled from it.
_MOVED = {
    "medsample._api.problem": "medsample._interop.problem",
    "medsample._target.execution": "medsample._execution.settings",
    "medsample._target.errors": "medsample._core.errors",
    "medsample._isep": "medsample._routes",
    "medsample._isep.options": "medsample._routes.options",
}
# The modules of a release's surrogate, which is promised for that release only.
_RETIRED = re.compile(
    r"medsample\.(_med\.surrogate.*|_surrogate\.(inputs|local|process|public|support|surrogate))"
)


class Retired:
    """Takes the place of an old surrogate's parts, so that the design around it still opens."""

    def __call__(self, *args: Any) -> Any:
        raise ValueError(
            "This surrogate was pickled by an earlier release. Make it again with "
            '`ms.med(..., method="smed")`; with its `checkpoint`, that costs no evaluation.'
        )


def _retired(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return Retired


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_known = name in _MOVED or _RETIRED.fullmatch(name)
        return ModuleSpec(name, self, is_package=True) if is_known else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in _MOVED:
            vars(module)["__getattr__"] = _retired
            return
        home = vars(importlib.import_module(_MOVED[module.__name__]))
        vars(module).update({name: home[name] for name in home if not name.startswith("__")})


def find_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())

"""Let pickles from earlier releases find the modules that have moved since.

A pickle names the module of each class in it. This finder answers for the old names, and is asked
only when no such file exists.
"""

import importlib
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
}


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(importlib.import_module(_MOVED[module.__name__]))
        vars(module).update({name: home[name] for name in home if not name.startswith("__")})


def find_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())

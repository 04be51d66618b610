"""Leave out what belongs to a framework that is not installed: its adapter, page and scripts."""

from importlib.util import find_spec

import pytest

MISSING = [name for name in ("bambi", "bilby", "cobaya", "numpyro") if not find_spec(name)]


def pytest_ignore_collect(collection_path, config):
    # Looking for doctests imports every module.
    is_source = collection_path.is_relative_to(config.rootpath / "medsample")
    return (is_source and any(name in collection_path.name for name in MISSING)) or None


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("manual") or item.get_closest_marker("benchmarks"):
            for name in (name for name in MISSING if name in item.name):
                item.add_marker(pytest.mark.skip(reason=f"needs the `{name}` extra"))

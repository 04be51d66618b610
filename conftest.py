"""Seed every test, and leave out what belongs to a framework that is not installed."""

import itertools
from importlib.util import find_spec

import numpy as np
import pytest

MISSING = [name for name in ("bambi", "bilby", "cobaya", "numpyro") if not find_spec(name)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    """A call without a seed gets the next of a fixed series, or a rare warning would fail it."""
    default_rng, seeds = np.random.default_rng, itertools.count()

    def seeded(seed=None):
        return default_rng(next(seeds) if seed is None else seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", seeded)
        return (yield)


pytest_runtest_call = pytest_runtest_setup


def pytest_ignore_collect(collection_path, config):
    # Looking for doctests imports every module.
    is_source = collection_path.is_relative_to(config.rootpath / "medsample")
    return (is_source and any(name in collection_path.name for name in MISSING)) or None


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("manual") or item.get_closest_marker("benchmarks"):
            for name in (name for name in MISSING if name in item.name):
                item.add_marker(pytest.mark.skip(reason=f"needs the `{name}` extra"))

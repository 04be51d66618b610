import os

import pytest
from hypothesis import HealthCheck, settings
from stub_route import StubRoute

from medsample._routes.choose import ROUTES

os.environ.setdefault("MPLBACKEND", "Agg")

# Seeded and quick. No deadline, since the first example pays for compilation.
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def stub_route(monkeypatch):
    """Put `StubRoute` in the exact route's place, for tests of what surrounds a route."""
    monkeypatch.setitem(ROUTES, "exact", route := StubRoute())
    return route

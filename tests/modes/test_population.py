"""The range in which a further mode is sought, and the chance that it is missed there."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mode_tools import normals, opened

from medsample._modes.climbs import climb_to_modes
from medsample._modes.population import miss_chances, range_of_modes
from medsample._modes.starts import starts_at


def summits(budget, centres):
    z = budget.density.space.to_internal(centres + 0.01)
    return climb_to_modes(budget, starts_at(budget.density, z, budget(z))).modes


def users_range(centres, low, high):
    with opened(normals(centres, 0.2), bounds=list(zip(low, high, strict=True))) as (budget, rng):
        corners = range_of_modes(budget.density, summits(budget, centres).peaks, rng)
    return (high + low) / 2 + np.array(corners) * (high - low) / 2


def test_the_chance_of_a_miss_is_that_of_a_simulated_search():
    dim, width, n_tries, rng = 5, 0.1, 1000, np.random.default_rng(0)
    centres = rng.uniform(-5, 5, (4, dim))
    with opened(normals(centres, 0.4), bounds=[(-20, 20)] * dim) as (budget, _):
        modes, log_volume = summits(budget, centres), np.array([dim * np.log(width / 20)])
        stated = miss_chances(budget.density, modes, log_volume, n_tries, rng)[0]
        low, high = 20 * np.array(range_of_modes(budget.density, modes.peaks, rng))
    missed = []
    for hidden in rng.uniform(low, high, (300, dim)):
        tries = rng.uniform(low, high, (n_tries, dim))
        missed.append((normals([hidden], width)(tries) < normals(centres, 0.4)(tries)).all())
    # Beside the Monte Carlo error of 0.03, the formula ignores the range's faces.
    assert 0.1 < stated < 0.9 and stated == pytest.approx(np.mean(missed), abs=0.15)


def test_like_parameters_gather_about_one_value_however_lopsided_their_bounds():
    rng = np.random.default_rng(1)
    centres, (low, high) = rng.uniform(97, 103, (3, 12)), 100 + rng.uniform(9, 40, (2, 12))
    middle = users_range(centres, 200 - low, high).mean(axis=0)
    assert np.square(middle - 100).sum() < np.square(centres.mean(axis=0) - 100).sum() / 2


def test_modes_that_differ_along_one_axis_are_sought_along_it():
    centres = np.outer([-8, -3, 2, 8], np.eye(8)[0])
    low, high = users_range(centres, np.full(8, -20.0), np.full(8, 20.0))
    assert low[0] < -8 and high[0] > 8 and (high - low)[1:].max() < (high - low)[0] / 4


@settings(max_examples=15)
@given(st.integers(1, 6), st.integers(2, 4), st.integers(0, 1000))
def test_the_range_has_a_volume_and_lies_within_the_bounds(dim, k, seed):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-1, 1, (k, dim)) + 4 * np.arange(k)[:, None] + rng.normal(0, 50, dim)
    low, high = centres.min(axis=0) - 1, centres.max(axis=0) + rng.uniform(1, 99, dim)
    found = users_range(centres, low, high)
    assert (np.diff([low - 1e-9, *found, high + 1e-9], axis=0) > 0).all()

"""Modes that the hunt's own climbs miss: found from other clues, or else doubted."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import medsample as ms
from benchmarks.problems import PROBLEMS, family
from medsample._isep.envelope import Envelope
from medsample._isep.modes import Modes
from medsample._modes.laplace import newton_refine
from medsample._modes.optimiser import Peaks
from medsample._target.parameters import describe_parameters
from medsample._target.space import default_space

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
QUIET = {"vectorized": True, "progressbar": False}


@pytest.mark.parametrize(
    ("name", "seed"),
    [("any_normals", 1), ("any_normals", 4), ("any_students", 11)],
)
def test_modes_that_no_climb_of_the_hunt_reaches(name, seed):
    posterior = family(name, seed)
    result = ms.sample(posterior.function, random_seed=seed, **QUIET, **posterior.keywords)
    found = ms.evidence(result)
    # Each lost mode cost at least 0.1; 0.002 allows for the reference's own error.
    assert found.log_z == pytest.approx(posterior.log_z, abs=4 * found.se + 0.002)


@pytest.mark.parametrize(
    ("name", "seed"), [("any_orbit", 1150), ("any_line", 1198), ("any_orbit", 1078)]
)
def test_the_heaviest_peak_is_a_needle_among_many(name, seed):
    """An alias, a narrow line, and the part of a mode beyond the bound of an undeclared angle."""
    posterior = family(name, seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The search was still finding new modes")
        result = ms.sample(posterior.function, random_seed=seed, **QUIET, **posterior.keywords)
    found = ms.evidence(result)
    assert found.log_z == pytest.approx(posterior.log_z, abs=4 * found.se + 0.005)


def wide_and_narrow(x):
    """Equal masses. The narrow mode is where the draws are densest, so some fall in its basin."""
    wide, narrow = stats.norm.logpdf(x, 4, 0.7), stats.norm.logpdf(x, 0, 0.15)
    return np.logaddexp(wide.sum(axis=1), narrow.sum(axis=1)) - np.log(2)


def test_a_lucky_find_is_doubted_and_a_mode_that_was_pointed_to_is_not():
    where = {"bounds": [(-10, 10)] * 6, "random_seed": 0, **QUIET}
    with pytest.warns(ms.MedsampleWarning, match="could hide more narrow ones.*effort"):
        lucky = ms.evidence(ms.sample(wide_and_narrow, **where))
    pointed = ms.evidence(ms.sample(wide_and_narrow, x0=np.full(6, 0.1), **where))
    assert pointed.reliable and not lucky.reliable
    for found in (lucky, pointed):
        assert found.log_z == pytest.approx(0, abs=4 * found.se)


@given(st.integers(0, 2**32), st.integers(1, 6), st.sampled_from([np.inf, 6.0]))
def test_envelope_explains_the_tails_of_a_known_mode_on_intervals(seed, dim, df):
    rng = np.random.default_rng(seed)
    space = default_space(describe_parameters(bounds=[(-10, 10)] * dim))
    centre, widths = rng.uniform(-5, 5, dim), rng.uniform(0.1, 0.4, dim)
    mode = stats.multivariate_t(centre, np.diag(widths**2), df=df)

    def log_density(z):
        return np.reshape(mode.logpdf(space.to_user(z)), -1) + space.log_jacobian(z)

    start = space.to_internal(centre[None])
    peak = newton_refine(log_density, Peaks.at(start, log_density(start), 0.03 * np.eye(dim)))
    points = rng.standard_normal((300, dim))
    envelope = Envelope(space, Modes(peak, np.ones(1, dtype=np.intp)))
    excess, _ = envelope.compare(points, log_density(points))
    assert np.abs(excess - np.median(excess)).max() < (0.03 if df == np.inf else 0.1)


def test_a_tight_budget_is_left_for_the_chains():
    problem = PROBLEMS["hidden_mode"]
    result = ms.sample(
        problem.function, prior=problem.prior, max_evals=22_000, random_seed=1, **QUIET
    )
    assert result["posterior"]["x"].shape == (4, 2500, 10)

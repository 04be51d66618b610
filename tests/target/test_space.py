"""The map to the internal space, and the search for scales."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from medsample._modes.laplace import measure, newton_refine
from medsample._modes.optimiser import Peaks, maximise
from medsample._target.parameters import describe_parameters
from medsample._target.space import default_space

BOUNDS = [(-2, 5), (3, None), (None, -1), (None, None), (4, 4), (0, 2 * np.pi)]
points = st.lists(st.floats(-4, 4), min_size=5, max_size=5).map(lambda z: np.array([z]))


@pytest.fixture(scope="module")
def space():
    space = default_space(describe_parameters(bounds=BOUNDS, periodic=[5]))
    return space.recentred(np.array([0, 1.0, -1, 7, 1.5]), np.array([1, 0.5, 2, 30, 1]))


@given(z=points)
def test_round_trip(space, z):
    x = space.to_user(z)
    assert space.parameters.contains(x).all()
    np.testing.assert_allclose(space.to_internal(x), z, atol=1e-8)


@given(z=points)
def test_jacobian_matches_differences(space, z):
    change = space.to_user(z + 1e-5) - space.to_user(z - 1e-5)
    expected = np.log(np.abs(change[0, space.free]) / 2e-5).sum()
    assert space.log_jacobian(z)[0] == pytest.approx(expected, abs=1e-4)


def test_a_row_does_not_depend_on_its_batch(space):
    z = 3 * np.random.default_rng(0).normal(size=(101, 5))
    np.testing.assert_array_equal(space.to_user(z), np.vstack([space.to_user(r[None]) for r in z]))


def test_wide_intervals_keep_their_digits_at_the_middle_and_at_a_zero_end():
    space = default_space(describe_parameters(bounds=[(-1e9, 1e9), (0, 1e9)]))
    x = np.array([[3e-12, 3e-12]])
    np.testing.assert_allclose(space.to_user(space.to_internal(x)), x, rtol=1e-9)


def test_no_point_is_so_near_zero_that_scipy_overflows():
    space = default_space(describe_parameters(bounds=[(0, 1), (0, None), (-1, 0)]))
    x = space.to_user(np.linspace(-800, 0, 16001)[:, None] * [1, 1, -1])
    assert np.isfinite(1 / x**2).all() and space.touches_bound(x[:1]).all()
    assert np.isfinite(stats.binom.pmf(1, 3, x[:, 0])).all()


def test_priors_of_one_family_are_not_confused():
    priors = [stats.gamma(2), stats.gamma(2, scale=3), stats.gamma(2, loc=3), stats.gamma(2)]
    priors += [stats.rv_histogram(([a, 1], [0, 5, 10]))() for a in (1, 9)]
    x = np.full((1, 6), 4.0)
    expected = sum(prior.logpdf(4.0) for prior in priors)
    assert describe_parameters(prior=priors).log_prior(x)[0] == pytest.approx(expected)


class Doubled(type(stats.expon)):
    """A family that overrides the public method, so that the inherited formula is wrong."""

    def logpdf(self, x, *args, **keywords):
        return super().logpdf(x, *args, **keywords) + np.log(2)


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1, 2), stats.uniform(-1, 3), stats.invgamma(3, scale=20), stats.expon(2),
        stats.beta(b=2, a=0.5, loc=1), stats.t(3, 1, 2), stats.truncnorm(-1, 2, scale=3),
        stats.loguniform(1e-3, 10), stats.triang(0.3), stats.genextreme(-0.2), stats.norm([1], [2]),
        stats.Normal(mu=1, sigma=2), Doubled(a=0, name="doubled")(),
    ],
)  # fmt: skip
def test_log_prior_is_scipys_inside_the_support_and_out(prior):
    x = np.random.default_rng(0).normal(0, 4, 200)
    found = describe_parameters(prior=[prior]).log_prior(x[:, None])
    np.testing.assert_allclose(found, prior.logpdf(x), rtol=1e-12)


@pytest.mark.parametrize("scale", [0.25, 1, 2])
def test_a_von_mises_prior_spans_exactly_one_period(scale):
    parameters = describe_parameters(prior=[stats.vonmises(1, loc=5, scale=scale)])
    x = np.linspace(parameters.low[0], parameters.high[0], 1001)
    assert np.trapezoid(np.exp(parameters.log_prior(x[:, None])), x) == pytest.approx(1)


def test_dicts_are_matched_by_name():
    parameters = describe_parameters(bounds={"a": (0, 1), "b": (5, 9)}, x0={"b": 6, "a": 0.5})
    assert parameters.names == ("a", "b") and parameters.x0.tolist() == [[0.5, 6]]


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_climb_and_polish_recover_a_normal(seed, dim):
    rng = np.random.default_rng(seed)
    root = 10 ** rng.uniform(-3, 0, (dim, 1)) * (
        np.eye(dim) + np.tril(rng.normal(size=(dim, dim)), -1)
    )
    mean = rng.normal(size=dim)

    def log_density(z):
        return -np.square(np.linalg.solve(root, (z - mean).T)).sum(axis=0) / 2

    starts = rng.normal(size=(3, dim))
    starts = Peaks.at(starts, log_density(starts), np.eye(dim))
    peaks = newton_refine(log_density, maximise(log_density, starts, 100))
    assert peaks.converged.all() and (peaks.values > -1e-3).all()
    for bases in (peaks.bases, measure(log_density, peaks)):
        white = np.linalg.solve(root, bases)
        np.testing.assert_allclose(white @ white.mT, np.tile(np.eye(dim), (3, 1, 1)), atol=1e-3)


def test_linear_coordinates_undo_the_probit_of_intervals_only():
    space = default_space(describe_parameters(bounds=[(2, 6), (0, None), (None, None)]))
    z = np.random.default_rng(0).normal(size=(20, 3))
    u = space.to_linear(z)
    assert np.allclose(4 + 2 * u[:, 0], space.to_user(z)[:, 0])
    assert np.array_equal(u[:, 1:], z[:, 1:])
    assert np.allclose(space.from_linear(u), z)
    slope = (space.to_linear(z + 1e-6) - space.to_linear(z - 1e-6)).prod(axis=1) / 2e-6**3
    assert np.allclose(space.linear_log_jacobian(z), np.log(slope), atol=1e-6)

"""The energy criterion, the two designs, and the measures that judge them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

from medsample import doe
from medsample.doe._robust.energy import log_psi
from medsample.doe._robust.factors import Factors
from medsample.doe._robust.med import Criterion

AWKWARD = {
    "skewed": stats.lognorm(1.2),
    "pole": stats.gamma(0.3),
    "two poles": stats.beta(0.4, 0.4),
    "heavy": stats.cauchy(),
    "flat": stats.uniform(3, 2),
    "zero in the middle": stats.dweibull(3),
    "gap": stats.rv_histogram(([1, 0, 2], [0, 1, 2, 3])),
    "tiny and far": stats.norm(1e6, 1e-3),
    "newer kind": stats.Normal(mu=2, sigma=3),
    "mixture": stats.Mixture([stats.Normal(mu=-4), stats.Normal(mu=4)]),
}


def thesis_sd(n):
    return (1 - 1 / n) / (2 * stats.norm.ppf(1 - 0.5 / n))


def differences(function, point, step=1e-6):
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.reshape(slopes, point.shape)


@given(st.integers(0, 999), st.integers(1, 3), st.integers(0, 3), st.sampled_from([0.5, 2.0, 15.0]))
def test_kernel_matches_the_formula(seed, p, q, k):
    rng = np.random.default_rng(seed)
    x, z, log_f = rng.random((7, p)), rng.random((7, q)), rng.normal(size=7)
    i, j = np.triu_indices(7, 1)
    energy = np.abs(x[i] - x[j]).prod(axis=1) * np.exp((log_f[i] + log_f[j]) / 2)
    energy *= ((z[i] - z[j]) ** 2).sum(axis=1) ** (q / 2)
    assert log_psi(x, z, log_f, z, k)[0] == approx(np.log((energy**-k).sum()) / k)


@pytest.mark.parametrize("k", [1, 2, 15])
@pytest.mark.parametrize(
    "noise", [[stats.norm(3, 2)], [stats.gamma(4), stats.t(5), stats.Normal(mu=1, sigma=0.1)]]
)
def test_gradients_match_finite_differences(noise, k):
    criterion = Criterion(Factors.parse(2, noise), 10, k, normal_scores=False)
    x, z = criterion.from_levels(doe.maxpro(10, 2 + len(noise), latin=True, random_seed=1))
    density = criterion.density(z)
    by_x = differences(lambda x: criterion.by_control(x, z, density)[0], x)
    by_z = differences(lambda z: criterion.by_noise(x, z)[0], z)
    assert criterion.by_control(x, z, density)[1] == approx(by_x, abs=1e-6)
    assert criterion.by_noise(x, z)[1] == approx(by_z, abs=1e-6)


@pytest.mark.parametrize(
    ("n", "sd"), [(40, 0.2174977276), (60, 0.2053762804), (80, 0.1976814340), (90, 0.1947256623)]
)
def test_thesis_normal_is_already_on_the_unit_scale(n, sd):
    box = Factors.parse(1, [stats.norm(0.5, sd)]).box(n)
    assert (box.lower[1], box.upper[1]) == approx((0, 1), abs=1e-9)


def test_transformed_design_is_the_quantiles_of_a_maximin_hypercube():
    noise = {"load": stats.gamma(2), "count": stats.poisson(4)}
    x = doe.robust_design(15, {"size": (2, 6)}, noise, method="transformed", random_seed=3)
    a, b, c = doe.maximin_lhd(15, 3, random_seed=3).T
    assert x == approx(np.column_stack([2 + 4 * a, noise["load"].ppf(b), noise["count"].ppf(c)]))


def test_med_ends_near_a_stationary_point_below_its_start():
    noise = [stats.norm(0.5, thesis_sd(20))] * 2
    criterion = Criterion(Factors.parse(2, noise), 20, 2, normal_scores=False)
    x, z = np.hsplit(doe.robust_design(20, 2, noise, random_seed=0), 2)
    start = criterion.from_levels(doe.maxpro(20, 4, latin=True, random_seed=0))
    value = criterion.by_noise(x, z)[0]
    assert value < criterion.by_noise(*start)[0] - 0.05
    polished = optimize.minimize(
        lambda flat: criterion.by_noise(x, flat.reshape(z.shape))[0],
        z.ravel(),
        bounds=[(0.025, 0.975)] * z.size,
        options={"maxiter": 10},
    )
    assert polished.fun > value - 3e-3


@pytest.mark.parametrize("name", AWKWARD)
def test_med_follows_any_distribution(name):
    factor = AWKWARD[name]
    x = doe.robust_design(40, [(-1, 1), (5, 9)], [factor, stats.norm()], n_starts=1, random_seed=0)
    levels = factor.cdf(x[:, 2])
    assert levels.min() > 0.0124 and levels.max() < 0.9876
    assert stats.kstest(levels, "uniform").statistic < 0.15
    assert stats.kstest(x[:, 3], "norm").statistic < 0.15
    assert stats.kstest(x[:, 1], stats.uniform(5, 4).cdf).statistic < 0.1
    assert len(np.unique(x[:, 0])) == 40


@pytest.mark.parametrize("name", AWKWARD)
def test_med_on_raw_densities_stays_within_the_quantiles(name):
    x = doe.robust_design(10, 1, [AWKWARD[name]], normal_scores=False, n_starts=2, random_seed=0)
    assert np.abs(AWKWARD[name].cdf(x[:, 1]) - 0.5).max() < 0.4501


def test_normal_scores_change_nothing_for_normal_noise():
    scored, raw = (
        doe.robust_design(10, 1, [stats.norm(5, 3)], normal_scores=flag, n_starts=1, random_seed=0)
        for flag in (True, False)
    )
    assert scored == approx(raw, abs=0.01)


@pytest.mark.parametrize("normal_scores", [True, False])
def test_med_keeps_discrete_noise_on_its_values(normal_scores):
    noise = [stats.bernoulli(0.3), stats.norm()]
    x = doe.robust_design(30, 1, noise, normal_scores=normal_scores, n_starts=1, random_seed=0)
    assert set(x[:, 1]) == {0, 1}
    assert x[:, 1].mean() == approx(0.3, abs=0.12)


@pytest.mark.parametrize(("n", "q"), [(1, 1), (2, 2), (9, 0)])
def test_smallest_designs(n, q):
    x = doe.robust_design(n, 1, [stats.norm()] * q, random_seed=0)
    assert x.shape == (n, 1 + q) and np.isfinite(x).all()
    assert np.array_equal(x, doe.robust_design(n, 1, [stats.norm()] * q, random_seed=0))


@pytest.mark.parametrize("seed", range(2))
def test_med_has_a_bayesian_imse_30_percent_below_maximin(seed):
    sd = thesis_sd(40)
    weight = [stats.truncnorm(-0.5 / sd, 0.5 / sd, 0.5, sd)] * 2
    prior = [stats.expon()] * 2 + [stats.expon(scale=0.1)] * 2
    med, maximin = (
        doe.bayesian_imse(x, 2, weight, prior=prior, n_thetas=64, n_nodes=2048)
        for x in (
            doe.robust_design(40, 2, [stats.norm(0.5, sd)] * 2, random_seed=seed),
            doe.maximin_lhd(40, 4, random_seed=seed),
        )
    )
    assert med < 0.7 * maximin


def one_point_imse(theta_x, theta_z):
    """For a point at the centre, MSE = 2 - 2r, with x on (-1, 1) and z normal with sd 3."""
    root = np.sqrt(theta_x)
    over_x = np.sqrt(np.pi) * (stats.norm.cdf(np.sqrt(2) * root) - 0.5) / root
    return 2 - 2 * over_x / np.sqrt(1 + 18 * theta_z)


def test_weighted_imse_matches_a_closed_form():
    value = doe.weighted_imse([[0, 7]], [(-1, 1)], [stats.norm(7, 3)], theta=[2, 0.1])
    assert value == approx(one_point_imse(2, 0.1), rel=1e-4)


def test_bayesian_imse_matches_quadrature():
    prior = [stats.uniform(1, 2), stats.expon(scale=0.1)]
    levels = (np.arange(400) + 0.5) / 400
    expected = one_point_imse(prior[0].ppf(levels)[:, None], prior[1].ppf(levels)).mean()
    value = doe.bayesian_imse([[0, 7]], [(-1, 1)], [stats.norm(7, 3)], prior=prior)
    assert value == approx(expected, rel=3e-3)


def test_weighted_imse_is_the_mean_variance_of_kriging():
    noise, theta = stats.gamma(3), [4, 0.2]
    x = doe.robust_design(12, 1, noise, random_seed=0)
    model = doe.Kriging(theta=theta).fit(x, x[:, 0])
    levels = (np.arange(300) + 0.5) / 300
    grid = np.stack(np.meshgrid(levels, noise.ppf(levels)), axis=-1).reshape(-1, 2)
    fit = model._fitted()
    expected = np.mean(fit.predict(fit.to_unit(grid), with_variance=True)[1]) / fit.variance
    assert doe.weighted_imse(x, 1, noise, theta=theta) == approx(expected, rel=0.03)


def test_default_prior_is_that_of_the_thesis_in_any_units():
    sd, coarse = thesis_sd(10), {"n_thetas": 16, "n_nodes": 256}
    x = doe.maximin_lhd(10, 2, random_seed=0)
    prior = [stats.expon(), stats.expon(scale=0.1)]
    expected = doe.bayesian_imse(x, 1, stats.norm(0.5, sd), prior=prior, **coarse)
    scaled = doe.bayesian_imse(x * [4, 100], [(0, 4)], stats.norm(50, 100 * sd), **coarse)
    assert scaled == approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 0}, "`n`"),
        ({"n": 10**6}, "transformed"),
        ({"control": [(1, 0)]}, "`control`.*reversed"),
        ({"control": [(0, np.inf)]}, "`control`.*finite"),
        ({"control": [(1, 1)]}, "`control`.*low < high"),
        ({"control": []}, "`control`"),
        ({"noise": [stats.norm]}, "family"),
        ({"noise": [stats.norm(0, -1)]}, r"`noise\[0\]` has invalid"),
        ({"noise": [stats.poisson(-1)]}, r"`noise\[0\]` has invalid"),
        ({"noise": [(0, 1)]}, "univariate SciPy"),
        ({"noise": stats.multivariate_normal([0, 0])}, "independent"),
        ({"noise": 2}, "list of SciPy"),
        ({"method": "best"}, "`method`"),
        ({"k": 0}, "`k`"),
        ({"n_starts": 0}, "`n_starts`"),
    ],
)
def test_bad_design_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        doe.robust_design(**{"n": 8, "control": 1, "noise": [stats.norm()], **changes})


def test_bad_imse_arguments():
    x, noise = np.eye(2), [stats.norm()]
    with pytest.raises(ValueError, match="3 columns"):
        doe.weighted_imse(x, 2, noise, theta=1)
    with pytest.raises(ValueError, match="`theta`"):
        doe.weighted_imse(x, 1, noise, theta=-1)
    with pytest.raises(ValueError, match="each of 2"):
        doe.bayesian_imse(x, 1, noise, prior=[stats.expon()])
    with pytest.raises(ValueError, match="negative"):
        doe.bayesian_imse(x, 1, noise, prior=noise * 2)

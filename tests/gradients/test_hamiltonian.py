"""The Hamiltonian route against closed forms."""

import numpy as np
import pytest
from scipy import stats

import medsample as ms
from benchmarks.gradients.problems import SkewedModes
from medsample._routes.hamiltonian.component import Component, fit_component


def run(target, gradient, **keywords):
    keywords = {"draws": 1000, "random_seed": 0, "method": "hamiltonian"} | keywords
    result = ms.sample(target, gradient=gradient, vectorized=True, progressbar=False, **keywords)
    x = result["posterior"]["x"].values
    return result, x.reshape(-1, x.shape[2]), ms.evidence(result)


def test_gradients_give_a_normal_exactly_from_few_draws():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6)) * np.logspace(-3, 3, 6)[:, None]
    x = rng.normal(size=(60, 6)) @ root.T
    fitted = fit_component(x, -np.linalg.solve(root @ root.T, x.T).T, np.ones(6), rng)
    np.testing.assert_allclose(np.linalg.svd(fitted.whiten(root.T + fitted.mean))[1], 1, atol=0.08)
    np.testing.assert_allclose(fitted.mean + fitted.colour(fitted.whiten(x)), x, rtol=1e-6)
    plain = Component.diagonal(np.zeros(6), np.full(6, 2.0))
    np.testing.assert_allclose(plain.log_pdf(x), stats.norm.logpdf(x, 0, 2).sum(axis=1))


def test_a_badly_scaled_correlated_normal_beyond_the_old_limit():
    dim = 210
    scale, mean = np.logspace(-3, 3, dim), np.linspace(-20, 20, dim)

    def gradient(x):  # all pairs have the correlation 1/2
        u = (x - mean) / scale
        return -(u - u.sum(axis=1, keepdims=True) / (dim + 1)) / scale

    result, x, found = run(
        lambda x: ((x - mean) * gradient(x)).sum(axis=1) / 2,
        gradient,
        x0=np.zeros(dim),
        method="auto",
    )
    assert abs(found.log_z - (dim * np.log(2 * np.pi) + np.log(dim + 1)) / 2) < 4 * found.se < 0.1
    assert np.abs((x.mean(axis=0) - mean) / scale).max() < 0.13
    assert np.abs(x.var(axis=0) / scale**2 / 2 - 1).max() < 0.15
    assert not result["sample_stats"]["diverging"].values.any()
    assert ms.report(result).startswith("Route    hamiltonian")


@pytest.mark.parametrize(("width", "method"), [(1.0, "bridge"), (-1.0, "tempered bridge")])
def test_skewed_modes_are_weighed_with_jumps_or_without(width, method):
    target = SkewedModes(60 if width > 0 else 200, (0.5, width))
    result, x, found = run(target, target.gradient, x0=target.x0)
    assert (found.method, found.reliable) == (method, True)
    assert abs(found.log_z) < 4 * found.se < 0.2
    first = x.mean(axis=1) < 0
    assert first.mean() == pytest.approx(0.3, abs=0.04)
    np.testing.assert_allclose(result["posterior"].attrs["mode_weights"], [0.7, 0.3], atol=0.04)
    assert stats.kstest(np.exp((x[first] + 4) / 0.5).ravel() * 4, stats.gamma(4).cdf)[0] < 0.01


def test_a_prior_with_bounds_and_a_wall_in_the_likelihood():
    def target(x):
        return np.where(x[:, 2] > -1, -2 * x[:, 0] + 3 * np.log(x[:, 1]), -np.inf)

    def gradient(x):
        return np.column_stack([np.full(len(x), -2), 3 / x[:, 1], np.zeros(len(x))])

    _, x, found = run(target, gradient, prior=[stats.gamma(3), stats.beta(2, 2), stats.norm()])
    assert abs(found.log_z - np.log(stats.norm.sf(-1) / 27 / 5)) < 4 * found.se < 0.1
    truths = stats.gamma(3, scale=1 / 3), stats.beta(5, 2), stats.truncnorm(-1, np.inf)
    assert max(stats.kstest(c, t.cdf)[0] for c, t in zip(x.T, truths, strict=True)) < 0.05


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_funnel_is_not_passed_in_silence():
    def target(x):
        return (
            -(x[:, 0] ** 2) / 18 - 4.5 * x[:, 0] - (x[:, 1:] ** 2).sum(axis=1) / np.exp(x[:, 0]) / 2
        )

    def gradient(x):
        rest = -x[:, 1:] / np.exp(x[:, :1])
        return np.column_stack([-x[:, 0] / 9 - 4.5 - (rest * x[:, 1:]).sum(axis=1) / 2, rest])

    with pytest.warns(ms.MedsampleWarning, match="diverged|effective sample size"):
        run(target, gradient, x0=np.ones(10), draws=100, options=ms.SampleOptions(effort=0.1))

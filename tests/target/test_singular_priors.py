"""Mass that floats cannot tell from a bound is counted, or else warned of."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prior_tools import assert_log_z, run
from scipy import integrate, special, stats

import medsample as ms
from medsample._target.factors import Continuous, Singular, read_factor

VAGUE = stats.gamma(0.001, scale=1000)


def heads(x):
    return 10 * np.log(x[:, 0])


def no_events(x):
    return -5 * x[:, 0]


def no_data(x):
    return np.zeros(len(x))


def after_heads(a):
    return special.betaln(a + 10, a) - special.betaln(a, a)


def after_counts(count, exposure):
    """The evidence of `x ** count * exp(-exposure * x)` under the vague gamma."""
    constant = 0.001 * np.log(0.001) - special.gammaln(0.001)
    return constant + special.gammaln(count + 0.001) - (count + 0.001) * np.log(exposure + 0.001)


@pytest.mark.parametrize(
    ("function", "prior", "log_z", "cut", "share_below"),
    [
        (heads, stats.beta(0.1, 0.1), after_heads(0.1), 1 - 1e-12, 0.9168),
        (heads, stats.beta(0.01, 0.01), after_heads(0.01), 1 - 1e-12, 0.2197),
        (no_events, VAGUE, after_counts(0, 5), 1e-100, 0.7961),
        (no_data, stats.invgamma(0.001, scale=0.001), 0, 1e100, 0.2107),
        (no_data, stats.beta(0.01, 0.01, loc=2, scale=3), 0, 3.5, 0.5),
        (no_data, stats.weibull_max(0.05, loc=4), 0, 3, np.exp(-1)),
        (no_data, stats.t(0.01), 0, 0, 0.5),
        # Far in the prior's upper tail, where a map through its quantiles would have ended.
        (lambda x: 1e3 * np.log(x[:, 0]) - 1e-4 * x[:, 0], VAGUE, after_counts(1e3, 1e-4), 5e5, 0),
    ],
)
def test_the_mass_is_counted(function, prior, log_z, cut, share_below):
    result = run(function, prior=[prior], vectorized=True)
    assert_log_z(result, log_z)
    x = result["posterior"]["x"].values
    assert (x < cut).mean() == pytest.approx(share_below, abs=0.03)
    expected = function(x[0]) + prior.logpdf(x[0, :, 0])
    usable = np.isfinite(expected)
    np.testing.assert_allclose(result["sample_stats"]["lp"].values[0, usable], expected[usable])


@pytest.mark.parametrize("method", ["mixture", "prior"])
def test_draws_that_rounded_onto_a_bound_are_bridged(method):
    draws = np.random.default_rng(0).beta(10.01, 0.01, (4, 1000, 1))
    assert (draws == 1).mean() > 0.5
    found = ms.bridge_sampling(
        draws, heads, prior=[stats.beta(0.01, 0.01)], method=method, proposal_draws=40_000,
        vectorized=True, random_seed=0, progressbar=False,
    )  # fmt: skip
    assert_log_z(found, after_heads(0.01))


def test_a_design_gives_the_mass_its_share():
    design = ms.med(no_events, 50, prior=[VAGUE], vectorized=True, progressbar=False)
    assert (design.points < 1e-100).mean() == pytest.approx(0.796, abs=0.05)


def test_a_likelihood_that_still_varies_there_is_doubted():
    with pytest.warns(ms.MedsampleWarning, match="rate lies beyond 1e-150.*still varies"):
        result = run(lambda x: np.log(x[0]) / 1000 - x[0], prior={"rate": VAGUE})
    assert not ms.evidence(result).reliable


@pytest.mark.parametrize(
    ("function", "prior"),
    [
        (heads, stats.beta(0.1, 0.1)),
        (no_events, VAGUE),
        (no_events, stats.gamma(0.01)),
        (no_data, stats.invgamma(0.001, scale=1)),
    ],
)
def test_a_singular_prior_inside_the_function_is_doubted(function, prior):
    with pytest.warns(ms.MedsampleWarning, match="beyond what floats.*pass it as `prior`"):
        result = run(
            lambda x: function(x) + prior.logpdf(x[:, 0]), bounds=[prior.support()], vectorized=True
        )
    assert not ms.evidence(result).reliable


@pytest.mark.parametrize("a", [0.001, 0.02])
def test_a_model_is_doubted_only_if_its_density_underflows(a):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", a, a), observed=np.zeros(5, dtype=int))
    # PyMC 6 works in the logarithm throughout, and loses nothing.
    if a == 0.001 and not np.isfinite(model.compile_logp()({"rate_log__": -1000.0})):
        with pytest.warns(ms.MedsampleWarning, match="of rate lies beyond.*less extreme prior"):
            assert not ms.evidence(run(model)).reliable
    else:
        assert_log_z(run(model), a * np.log(a / (a + 5)))


@pytest.mark.parametrize(
    "prior", [stats.beta(0.5, 0.5), stats.gamma(0.05), stats.expon(scale=1e-60)]
)
def test_a_density_that_loses_no_mass_is_not_doubted(prior):
    high = min(prior.support()[1], 1e3 * prior.std())
    assert_log_z(run(lambda x: prior.logpdf(x[:, 0]), bounds=[(0, high)], vectorized=True), 0)


@pytest.mark.parametrize(
    "prior",
    [stats.uniform(2459000.5, 0.01), stats.beta(0.5, 0.5), stats.cauchy(), stats.norm(0, 1e200)],
)
def test_ordinary_priors_keep_their_own_coordinate(prior):
    assert isinstance(read_factor(prior, "`prior`"), Continuous)


@given(st.floats(0.001, 0.2), st.floats(0.001, 5), st.sampled_from([0, -1, 7]))
def test_the_coordinates_density_has_the_priors_mass_between_its_quantiles(a, b, loc):
    factor = read_factor(stats.beta(b, a, loc=loc), "`prior`")
    assert isinstance(factor, Singular)
    (marginal,), levels = factor.marginals, np.array([0.01, 0.4, 0.99])
    t = np.sinh(np.linspace(*np.arcsinh(marginal.quantile(levels)[[0, 2]]), 4001))
    assert integrate.trapezoid(np.exp(marginal.log_pdf(t)), t) == pytest.approx(0.98, abs=1e-3)

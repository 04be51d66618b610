import numpy as np
import pandas as pd
import pymc as pm
import pytest
from evidence_tools import assert_close, bridge, normal_draws
from scipy import special, stats

import medsample as ms
from benchmarks.evidence.models import (
    dirichlet_multinomial,
    gamma_poisson,
    regression,
    regression_100,
)
from benchmarks.evidence.nuts import nuts
from medsample._interop.arviz import build_container

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
TOSSES = np.repeat([0, 1], 50)


def coin(strength, tosses=TOSSES):
    """The model and a trace of exact draws."""
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", strength, strength), observed=pm.Data("tosses", tosses))
    shapes = strength + tosses.sum(), strength + (1 - tosses).sum()
    posterior = {"p": np.random.default_rng(0).beta(*shapes, (4, 1000))}
    return model, build_container({"posterior": posterior, "observed_data": {"y": tosses}})


def test_real_nuts_draws_inside_the_model_block():
    model, truth, _ = gamma_poisson(np.random.default_rng(0))
    trace = nuts(model, 500, tune=100, chains=2, compiled=False)
    with model:
        assert_close(ms.bridge_sampling(trace, random_seed=0, progressbar=False), truth, 0.02)


@pytest.mark.parametrize(
    ("build", "within"), [(regression, 0.02), (dirichlet_multinomial, 0.02), (regression_100, 0.1)]
)
def test_conjugate_models(build, within):
    rng = np.random.default_rng(0)
    model, truth, draw = build(rng)
    assert_close(bridge(build_container({"posterior": draw(rng, (4, 1000))}), model), truth, within)


def test_the_jacobian_is_in_the_evidence():
    results = {}
    for strength, truth in ((1, -71.3990), (30, -69.8077)):
        model, trace = coin(strength)
        results[strength] = bridge(trace, model)
        assert results[strength].log_z == pytest.approx(truth, abs=0.01)
    table = ms.compare(results)
    assert list(table.index) == [30, 1]
    assert np.exp(-table.loc[1, "log_bayes_factor"]) == pytest.approx(4.91, abs=0.05)


def test_a_failed_bridge_is_unreliable_in_the_comparison_too():
    (flat, flat_trace), (fair, fair_trace) = coin(1), coin(30)
    with pytest.warns(ms.MedsampleWarning, match="did not converge"):
        cut_short = bridge(flat_trace, flat, max_iterations=1)
    with pytest.warns(ms.MedsampleWarning, match="do not belong"):
        mixed_up = bridge(flat_trace, fair)
    results = {"cut short": cut_short, "mixed up": mixed_up, "sound": bridge(fair_trace, fair)}
    with pytest.warns(ms.MedsampleWarning, match="'(cut short|mixed up)' is unreliable"):
        table = ms.compare(results)
    assert table["reliable"].to_dict() == {"cut short": False, "mixed up": False, "sound": True}


def test_other_data_are_noticed():
    fewer = TOSSES[1:]
    (model, trace), (other, other_trace) = coin(1), coin(1, fewer)
    results = {"all": bridge(trace, model), "fewer": bridge(other_trace["posterior"], other)}
    with pytest.warns(ms.MedsampleWarning, match="observed data differ"):
        ms.compare(results)
    pm.set_data({"tosses": np.r_[1, fewer]}, model=model)
    with pytest.warns(ms.MedsampleWarning, match="sampled with other data"):
        assert not bridge(trace, model).reliable


@pytest.mark.parametrize("method", ["mixture", "prior"])
def test_an_ordered_prior_is_normalised_and_a_bare_array_is_read(method):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered)
        pm.Normal("y", x, observed=np.zeros(3))
    draws = np.sort(normal_draws((4, 1000, 3))) / np.sqrt(2)
    truth = 3 * stats.norm.logpdf(0, scale=np.sqrt(2))
    assert_close(bridge(draws, model, method=method), truth, 0.03)


def test_a_mixture_whose_chains_sit_in_one_labelling():
    counts, rng = np.array([10, 20, 30]), np.random.default_rng(0)
    groups = [rng.normal(centre, 1, n) for centre, n in zip([-20, 0, 20], counts, strict=True)]
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 20, shape=3)
        pm.NormalMixture("y", w, mu, sigma=1, observed=np.concatenate(groups))
    # The groups lie so far apart that each datum's component is known.
    precisions = counts + 1 / 400
    means = np.array([y.sum() for y in groups]) / precisions
    draws = {
        "w": rng.dirichlet(1 + counts, (2, 500)),
        "mu": rng.normal(means, precisions**-0.5, (2, 500, 3)),
    }
    truth = np.log(6 * 2) + special.gammaln(1 + counts).sum() - special.gammaln(63)
    truth += sum(stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + 400) for y in groups)
    assert_close(bridge(draws, model), truth, 0.05)


def test_an_angle_whose_mode_is_on_the_cut():
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 3.1, 2), 8, observed=3.1)
    draws = {"angle": np.random.default_rng(0).vonmises(3.1, 10, (4, 1000))}
    truth = np.log(special.i0(10) / special.i0(2) / special.i0(8) / (2 * np.pi))
    assert_close(bridge(draws, model), truth, 0.02)


def test_an_improper_prior_is_never_compared_silently():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=0.0)
    draws = {"mean": normal_draws((4, 500))}
    with pytest.warns(ms.MedsampleWarning, match="improper"):
        result = bridge(draws, model)
    with pytest.warns(ms.MedsampleWarning, match="improper"):
        table = ms.compare({"flat": result, "other": ms.Evidence(-1, 0.1)}, assume_proper=True)
    assert not table.loc["flat", "reliable"]


@pytest.mark.parametrize(
    ("draws", "keywords", "message"),
    [
        ({"q": np.full((4, 100), 0.5)}, {}, r"\['p'\]"),
        ({"p": np.linspace(0.5, 1.5, 100)}, {}, "outside the bounds"),
        ({"p": np.r_[np.nan, np.linspace(0.4, 0.6, 99)]}, {}, "NaN"),
        ({"p": np.linspace(0.4, 0.6, 9)}, {}, "too few"),
        (np.full((100, 2), 0.5), {}, "2 columns"),
        ({"p": np.linspace(0.4, 0.6, 99)}, {"var_names": ["p"]}, "`var_names`"),
    ],
)
def test_bad_traces(draws, keywords, message):
    with pytest.raises(ValueError, match=message):
        bridge(draws, coin(1)[0], **keywords)


def test_integer_variables_are_summed_over():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("switch", 0.3))
    switch = np.random.default_rng(1).binomial(1, 0.3, (4, 500))
    draws = {"x": normal_draws((4, 500)) + switch, "switch": switch}
    assert_close(bridge(draws, model), 0, 0.05)
    with pytest.raises(ValueError, match="whole numbers"):
        bridge(draws | {"switch": switch / 2}, model)


def test_draws_that_round_onto_a_bound_are_bridged_unless_they_are_many():
    with pm.Model() as model:
        pm.Binomial("y", 10, pm.Beta("p", 0.5, 0.5), observed=10)
    exact = np.random.default_rng(5).beta(10.5, 0.5, (4, 1000))
    truth = special.betaln(10.5, 0.5) - special.betaln(0.5, 0.5)
    assert (exact.round(5) == 1).mean() > 0.005
    assert_close(bridge({"p": exact.round(5)}, model), truth, 0.03)
    with pytest.warns(ms.MedsampleWarning, match="rounded onto a bound"):
        assert not bridge({"p": exact.round(3)}, model).reliable


def test_a_table_of_a_simplex_with_entries_that_round_to_zero():
    with pm.Model() as model:
        pm.Multinomial("y", 14, pm.Dirichlet("w", np.ones(3)), observed=[0, 6, 8])
    weights = np.random.default_rng(0).dirichlet([1, 7, 9], 4000).round(4)
    assert (weights == 0).any()
    table = pd.DataFrame(weights, columns=["w.1", "w.2", "w.3"]).assign(lp__=0.5)
    for draws in (table, {"w": weights}):
        assert_close(bridge(draws, model), -np.log(special.comb(16, 2)), 0.03)

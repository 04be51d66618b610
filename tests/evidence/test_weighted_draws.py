"""Tables whose rows have weights, as cobaya and GetDist write them."""

import io

import numpy as np
import pandas as pd
import pytest
from evidence_tools import assert_close, bridge, normal_draws, standard_normal

import medsample as ms
from medsample._api.bridge_input import equal_draws
from medsample._api.init import read_guide
from medsample._api.stored_call import Call
from medsample._api.targets import resolve_problem
from medsample._execution.settings import Execution
from medsample._interop.draws import read_draws

BOUNDS = {"a": (-20, 20), "b": (-20, 20)}


def importance_table(n=2000, seed=0):
    """Draws twice too wide, with the weights that make them standard normal."""
    x = 2 * normal_draws((n, 2), seed)
    weights = 7 * np.exp(standard_normal(x) - standard_normal(x / 2))
    return pd.DataFrame({"weight": weights, "a": x[:, 0], "b": x[:, 1]})


def as_cobaya(table):
    level = -standard_normal(table[["a", "b"]].to_numpy())
    table = table.assign(minuslogprior=1.0, minuslogprior__0=1.0, chi2=level, chi2__like=level)
    table.insert(1, "minuslogpost", level)
    return table


TABLE = importance_table()
TEXT = "#  " + as_cobaya(TABLE).to_csv(sep=" ", index=False)
FORMS = {
    "cobaya": as_cobaya(TABLE),
    "its header read as names": pd.read_csv(io.StringIO(TEXT), sep=r"\s+"),
    "its mark joined to a name": as_cobaya(TABLE).rename(columns={"weight": "#weight"}),
    "by NumPy": np.genfromtxt(io.StringIO(TEXT), names=True),
    "getdist": {"weight": TABLE["weight"], "like": TABLE["a"], **TABLE, "sum*": TABLE["b"]},
    "normalised": TABLE[["a", "b"]].assign(weights=TABLE["weight"] / TABLE["weight"].sum()),
    "chains": [as_cobaya(TABLE[:700]), as_cobaya(TABLE[700:])],
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_has_the_same_parameters_and_weights(name):
    draws = read_draws(FORMS[name])
    assert draws.names == ["a", "b"]
    np.testing.assert_allclose(draws.flatten()[0], TABLE[["a", "b"]])
    np.testing.assert_allclose(draws.weights / draws.weights[0], TABLE.weight / TABLE.weight[0])


def test_getdists_own_samples():
    getdist = pytest.importorskip("getdist")
    values = {"samples": TABLE[["a", "b", "a"]].to_numpy(), "weights": TABLE["weight"].to_numpy()}
    draws = read_draws(getdist.MCSamples(**values, names=["a", "b", "derived*"]))
    assert draws.names == ["a", "b"]
    np.testing.assert_array_equal(draws.weights, TABLE["weight"])


def test_repeat_counts_are_the_chain_written_out():
    counts = np.random.default_rng(0).geometric(0.3, len(TABLE))
    draws = equal_draws(read_draws(TABLE.assign(weight=counts)), None)
    np.testing.assert_array_equal(draws.flatten()[0], TABLE[["a", "b"]].values.repeat(counts, 0))


def test_thin_uses_the_weights_once():
    design = ms.thin(FORMS["cobaya"], 100)
    assert design.points.var(axis=0) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(design.log_density, standard_normal(design.points))
    assert "weight" not in design.to_arviz()["posterior"]
    for table in (TABLE, FORMS["cobaya"]):
        assert (ms.thin(table, 100, weights=TABLE["weight"]).points == design.points).all()


def test_the_error_covers_the_truth_with_importance_weights():
    settings = {"method": "normal", "names": ["a", "b"], "proposal_draws": 1000}
    results = [bridge(importance_table(300, i), random_seed=i, **settings) for i in range(16)]
    assert 0.5 < np.sqrt(np.mean([(r.log_z / r.se) ** 2 for r in results])) < 1.6


def test_a_nested_samplers_rows_are_not_taken_for_a_chain():
    rng = np.random.default_rng(0)
    volumes = np.exp(-np.arange(1, 4000) / 300)  # of a disc of radius 10
    x = 10 * np.sqrt(volumes) * np.exp(2j * np.pi * rng.random(len(volumes)))
    weights = volumes * np.exp(-(np.abs(x) ** 2) / 2)
    assert_close(bridge({"weight": weights, "a": x.real, "b": x.imag}), 0, 0.03)


def test_init_and_ask_and_tell_use_the_weights():
    problem = resolve_problem(standard_normal, Execution(), bounds=BOUNDS)
    assert read_guide(TABLE, problem).std() < 1.3
    keywords = {"bounds": BOUNDS, "discard": 10, "method": "normal"}
    stored = Call.of(ms.bridge_sampling, ([TABLE[:700], TABLE[700:]],), keywords).arguments
    assert bridge(**stored) == bridge([TABLE[:700], TABLE[700:]], **keywords)
    assert_close(bridge(**stored), 0, 0.03)


def test_a_parameter_called_weight_stays_one():
    x = normal_draws((1000, 2))
    table = pd.DataFrame({"weight": np.exp(x[:, 0]), "b": x[:, 1]})

    def log_density(x):
        return standard_normal(np.c_[np.log(x[:, 0]), x[:, 1]]) - np.log(x[:, 0])

    named = {"weight": (0, None), "b": (None, None)}
    for bounds in (named, list(named.values())):
        assert_close(bridge(table, log_density, bounds=bounds, method="normal"), 0, 0.03)
    plain = ms.thin(table.to_numpy(), 5).indices
    assert (ms.thin(table, 5, var_names=["weight", "b"]).indices == plain).all()
    for sure in (table.assign(weight=70 + 10 * x[:, 0]), table - 1, table.assign(lp__=0.0)):
        assert ms.thin(sure, 5).names == ("weight", "b")
    assert read_draws(table[["b", "weight"]].assign(loglike=x[:, 1])).weights is None
    with pytest.warns(ms.MedsampleWarning, match="taken as a parameter"):
        assert (ms.thin(table, 5).indices == plain).all()
    with pytest.warns(ms.MedsampleWarning, match="taken as weights"):
        ms.thin(table, 5, var_names=["b"])


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_named(bad):
    table = as_cobaya(TABLE)
    table.loc[7, "weight"] = bad
    with pytest.raises(ValueError, match="at row 7"):
        ms.thin(table, 5)

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from evidence_tools import bridge, normal_draws, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import medsample as ms
from medsample._evidence.compare import fingerprint
from medsample._interop.arviz import add_group, build_container

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
PAIR = {"a": ms.Evidence(-1000 - np.log(3), 0.03), "b": ms.Evidence(-1000, 0.04)}


def sample(**description):
    settings = {"draws": 500, "vectorized": True, "random_seed": 0, "progressbar": False}
    return ms.sample(standard_normal, **description, **settings)


def test_the_table():
    table = ms.compare(PAIR)
    assert list(table.index) == ["b", "a"]
    assert table["se"].tolist() == [0.04, 0.03]
    assert table["log_bayes_factor"].tolist() == pytest.approx([0, -np.log(3)])
    assert table["log_bayes_factor_se"].tolist() == pytest.approx([0, 0.05])
    assert table["probability"].tolist() == pytest.approx([0.75, 0.25])
    assert table["reliable"].all()


@pytest.mark.parametrize("prior", [[9, 1], {"b": 0.1, "a": 0.9}, pd.Series({"b": 1, "a": 9})])
def test_prior_probabilities_change_the_order_but_not_the_bayes_factor(prior):
    table = ms.compare(PAIR, prior=prior)
    assert table["probability"].to_dict() == pytest.approx({"a": 0.75, "b": 0.25})
    assert table["log_bayes_factor"].tolist() == pytest.approx([0, np.log(3)])


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=6))
def test_probabilities_fall_and_sum_to_one(values):
    table = ms.compare({i: ms.Evidence(value, 0.1) for i, value in enumerate(values)})
    assert table["probability"].sum() == pytest.approx(1)
    assert table["log_z"].tolist() == sorted(values, reverse=True)


def test_a_failed_estimate_comes_last_and_has_no_probability():
    with pytest.warns(ms.MedsampleWarning, match="'failed' is unreliable"):
        table = ms.compare({"failed": ms.Evidence(np.nan, np.inf), **PAIR})
    assert table["probability"].tolist() == pytest.approx([0.75, 0.25, np.nan], nan_ok=True)
    assert table["reliable"].tolist() == [True, True, False]
    ax = ms.plot_compare(table)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["b", "a", "failed (unreliable)"]
    plt.close(ax.figure)


def test_results_of_sample_and_their_data():
    results = {sd: sample(prior=stats.norm(0, sd)) for sd in (3, 1)}
    table = ms.compare(results)
    assert table.loc[3, "log_bayes_factor"] == pytest.approx(-np.log(5) / 2, abs=0.03)
    for sd, result in results.items():
        add_group(result, "observed_data", xr.Dataset({"y": ("row", [0.0, sd])}))
    with pytest.warns(ms.MedsampleWarning, match=r"data differ: \[3\] against \[1\]"):
        ms.compare(results)
    with pytest.warns(ms.MedsampleWarning, match=r"data differ: \[3\] against \[1\]"):
        ms.compare({sd: ms.evidence(result) for sd, result in results.items()})


def test_a_prior_inside_a_function_must_be_vouched_for():
    models = {"sampled": sample(bounds=[(-50, 50)]), "bridged": bridge(normal_draws()), **PAIR}
    with pytest.warns(ms.MedsampleWarning, match=r"\['sampled', 'bridged'\] may be improper"):
        ms.compare(models)
    assert ms.compare(models, assume_proper=True)["reliable"].all()


def test_fingerprints_see_values_only():
    y = np.array([0, 1, 2, 3])
    assert fingerprint([y, 2 * y]) == fingerprint([2.0 * y, y.reshape(2, 2)])
    assert fingerprint([y]) != fingerprint([y + 1e-9])


@pytest.mark.parametrize(
    ("models", "prior", "error", "message"),
    [
        (list(PAIR.values()), None, TypeError, "dict of results"),
        ({"a": PAIR["a"]}, None, ValueError, "at least two"),
        ({**PAIR, "c": -3.0}, None, TypeError, r"models\['c'\]"),
        ({**PAIR, "c": ms.Evidence(0, -1)}, None, ValueError, r"models\['c'\]"),
        (dict.fromkeys("ab", ms.Evidence(np.nan, 1)), None, ValueError, "nothing to rank"),
        (PAIR, {"a": 1}, ValueError, "same names"),
        (PAIR, [1, 1, 1], ValueError, "`prior`"),
        (PAIR, [2, -1], ValueError, "`prior`"),
        (PAIR, [0, 0], ValueError, "`prior`"),
        (PAIR, [1, np.nan], ValueError, "`prior`"),
    ],
)
def test_bad_input(models, prior, error, message):
    with pytest.raises(error, match=message):
        ms.compare(models, prior=prior)


def test_another_samplers_trace_is_sent_to_bridge_sampling():
    trace = build_container({"posterior": {"x": normal_draws()}})
    with pytest.raises(ValueError, match=r"models\['nuts'\].*bridge_sampling"):
        ms.compare({**PAIR, "nuts": trace})
    with pytest.raises(TypeError, match="dict of results"):
        ms.compare(trace)


def test_the_plot_shows_each_factor_with_two_errors():
    figure, ax = plt.subplots()
    assert ms.plot_compare(PAIR, ax=ax) is ax
    markers, _, [bars] = ax.containers[0]
    assert list(markers.get_xdata()) == pytest.approx([0, -np.log(3)])
    assert np.ptp(bars.get_segments()[1][:, 0]) == pytest.approx(0.2)
    plt.close(figure)
    with pytest.raises(ValueError, match="columns"):
        ms.plot_compare(pd.DataFrame({"elpd": [1.0]}))

"""Each way of giving outputs, data and noise has the closed form's posterior, or a clear error."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from linear_model import PRIOR, WHITE, Counted, T, Y, assert_exact, calibrate, exact, line
from scipy import integrate, stats

import medsample as ms
from medsample._execution.outputs import flatten, unflatten
from medsample._target.observations import locate

SDS = np.linspace(0.15, 0.4, 8)
CORRELATED = 0.04 * 0.6 ** np.abs(np.subtract.outer(range(8), range(8)))
GAPS = np.where(np.arange(8) % 3, Y, np.nan)
DAYS = pd.date_range("2024-01-01", periods=8, name="day")


def halves(x):
    return {"late": line(x)[4:], "early": line(x)[:4], "unseen": x[0] * x[1]}


def field(values):
    return xr.DataArray(np.reshape(values, (2, 4)), {"site": ["a", "b"]}, ("site", "depth"))


CASES = {
    "deviations": (line, Y, SDS, np.diag(SDS**2), Y),
    "covariance with gaps": (line, GAPS, CORRELATED, CORRELATED, GAPS),
    "dict": (
        halves,
        {"early": Y[:4], "late": Y[4:]},
        {"early": SDS[:4], "late": 0.3},
        np.diag(np.r_[SDS[:4], [0.3] * 4] ** 2),
        Y,
    ),
    "shuffled dates": (
        lambda x: pd.Series(line(x), DAYS),
        pd.Series(GAPS, DAYS).dropna()[::-1],
        pd.Series(SDS, DAYS),
        np.diag(SDS**2),
        GAPS,
    ),
    "transposed field": (lambda x: field(line(x)), field(Y).T, 0.2, WHITE, Y),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_forms_of_data_and_noise(case):
    simulate, observed, noise, covariance, y = case
    result = calibrate(ms.Calibration(simulate, observed=observed, noise=noise))
    assert result.attrs["route"] == "surrogate"
    assert_exact(result, *exact(covariance, y))


def test_a_named_noise_costs_no_run_and_is_integrated_over():
    simulate, sigma = Counted(line), stats.loguniform(0.01, 10)
    model = ms.Calibration(simulate, observed=Y, noise=["sigma"] * 6 + [0.3] * 2)
    result = calibrate(model, prior={"sigma": sigma, **PRIOR})
    assert len(set(simulate.calls)) == len(simulate.calls) == result.attrs["n_evals"] <= 40
    assert {len(call) for call in simulate.calls} == {2}

    def density(s):
        return np.exp(exact(np.diag([s**2] * 6 + [0.09] * 2))[2]) * sigma.pdf(s)

    z, found = integrate.quad(density, 0.01, 10, points=[0.1, 0.5])[0], ms.evidence(result)
    assert found.log_z == pytest.approx(np.log(z), abs=4 * found.se)
    below = (result["posterior"]["sigma"] < 0.1).mean()
    assert below == pytest.approx(integrate.quad(density, 0.01, 0.1)[0] / z, abs=0.04)


@pytest.mark.parametrize("reduce", [np.asarray, np.sum])
def test_a_likelihood_of_ones_own_with_a_cheap_parameter(reduce):
    def counts(outputs, observed, exposure):
        return reduce(observed * np.log(exposure * outputs) - exposure * outputs)

    k, prior = np.array([3, 7, 4, 6]), {"rate": stats.gamma(2), "exposure": (1, 2)}
    model = ms.Calibration(
        lambda x: np.full(4, x[0]), observed=k, log_likelihood=counts, cheap=["exposure"]
    )
    found = ms.evidence(calibrate(model, prior=prior, max_evals=30))
    z = math.gamma(22) * integrate.quad(lambda e: e**20 / (1 + 4 * e) ** 22, 1, 2, epsabs=0)[0]
    assert found.reliable and found.log_z == pytest.approx(np.log(z), abs=4 * found.se)


def test_constants_names_and_batches():
    def simulate(p):
        return p["level"][:, None] + p["gain"][:, None] * p["slope"][:, None] * T

    model = ms.Calibration(simulate, observed=Y, noise="sigma")
    prior = {"gain": 1.0, **PRIOR, "sigma": 0.2}
    assert_exact(calibrate(model, prior=prior, as_dict=True, vectorized=True), *exact(WHITE))


def test_the_other_entry_points_take_it():
    model, (mean, _, log_z) = ms.Calibration(line, observed=Y, noise=0.2), exact(WHITE)
    result = calibrate(model, max_evals=None, options=ms.SampleOptions(effort=0.25))
    assert result.attrs["route"] == "exact"
    assert_exact(result, *exact(WHITE))
    assert ms.predict(result)["predictions"]["y"][..., 0].values == pytest.approx(
        result["posterior"]["level"].values
    )
    found = ms.bridge_sampling(result, model, prior=PRIOR, random_seed=0)
    assert found.log_z == pytest.approx(log_z, abs=4 * found.se)
    design = ms.med(model, 12, prior=PRIOR, max_evals=100, random_seed=0)
    assert design.points.mean(axis=0) == pytest.approx(mean, abs=0.1)
    assert len(design.extend(14, max_evals=20)) == 14


@pytest.mark.parametrize(
    ("simulate", "observed", "words"),
    [
        (lambda x: line(x)[:5], Y, r"shape \(5,\), but `observed` has shape \(8,\)"),
        (halves, {"erly": Y[:4]}, "erly"),
        (lambda x: pd.Series(line(x), DAYS), pd.Series(Y, DAYS.shift(1)), "2024-01-09"),
        (lambda x: None, Y, "NoneType"),
    ],
)
def test_wrong_outputs_are_refused_at_the_first_run(simulate, observed, words):
    simulate = Counted(simulate)
    with pytest.raises((TypeError, ValueError), match=words):
        calibrate(ms.Calibration(simulate, observed=observed, noise=1), catch=Exception)
    assert len(simulate.calls) == 1


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "either `noise`"),
        ({"noise": "sigma"}, "`noise` names 'sigma'"),
        ({"noise": "level"}, "positive values"),
        ({"noise": -1}, "positive"),
        ({"noise": [1, 2]}, r"shape \(2,\)"),
        ({"noise": np.ones((8, 8))}, "positive definite"),
        ({"noise": 1, "cheap": ["level"]}, "`cheap` goes with"),
        ({"log_likelihood": max, "cheap": ["nu"]}, "`cheap` names"),
        ({"noise": 1, "observed": [np.nan]}, "`observed`"),
        ({"noise": 1, "observed": np.zeros(200_001)}, "the limit is 200,000"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        calibrate(ms.Calibration(lambda x: 1 / 0, **{"observed": Y} | keywords))


@given(st.permutations(range(6)), st.integers(1, 6))
def test_labels_find_their_outputs_in_any_order(order, count):
    outputs = {"b": pd.Series(np.arange(6.0), np.arange(6) * 0.1), "a": np.array([9.0])}
    vector, form = flatten(outputs)
    observed = {"b": pd.Series(order[:count], np.array(order[:count]) / 10)}
    assert vector[locate(flatten(observed)[1], form)].tolist() == order[:count]
    assert unflatten(vector, form)["b"].equals(outputs["b"])

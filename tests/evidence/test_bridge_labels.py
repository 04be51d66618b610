"""Draws that sit in some of a mode's relabellings still give the whole evidence."""

import math
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from evidence_tools import assert_close, bridge, normal_draws, standard_normal
from scipy import special, stats

import medsample as ms
from medsample._mixture.simplex import UNBOUNDED_CHARTS, UNIT_CHARTS

CENTRES = np.array([[-9.0, 3.0], [1.0, 14.0], [12.0, 7.0]])  # a row for each component
ORDERS = [list(order) for order in permutations(range(3))]
FREE = (None, None)


def six_labellings(components):
    """Of components with shape (n, 3, 2). Each labelling has a mass of 1."""
    return special.logsumexp(
        [standard_normal(components[:, o] - CENTRES).sum(1) for o in ORDERS], 0
    )


@pytest.mark.parametrize("visited", [[0, 0, 0, 0], [0, 3, 3, 4], [0, 0, 2, 2]])
@pytest.mark.parametrize("order", ["C", "F"], ids=["one by one", "kind by kind"])
def test_chains_stuck_in_any_labellings(order, visited):
    noise = normal_draws((4, 150, 7))
    centres = np.array([np.r_[5, CENTRES[ORDERS[i]].ravel(order)] for i in visited])

    def log_density(x):
        components = x[:, 1:].reshape((-1, 3, 2), order=order)
        return standard_normal(x[:, :1] - 5) + six_labellings(components)

    result = bridge(noise + centres[:, None], log_density, x0=np.zeros(7), method="normal")
    assert_close(result, np.log(6), 0.06)


@pytest.mark.parametrize("chart", [*UNIT_CHARTS, *UNBOUNDED_CHARTS[::2]], ids=lambda c: type(c))
def test_the_weights_move_with_their_components(chart):
    alpha, means = np.array([20.0, 30, 50]), CENTRES[:, 0]
    weights = np.random.default_rng(0).dirichlet(alpha, 1000)
    draws = np.c_[means + normal_draws((1000, 3)), chart.inverse(weights)]

    def log_density(x):
        w = chart.weights(x[:, 3:])
        logs = np.log(np.maximum(w, 1e-300))
        terms = [standard_normal(x[:, o] - means) + logs[:, o] @ (alpha - 1) for o in ORDERS]
        return special.logsumexp(terms, 0) + chart.log_jacobian(x[:, 3:])

    step = 1e-6 * np.eye(2)  # a chart's own Jacobian lacks a constant
    at = draws[:1, 3:]
    slopes = (chart.weights(at + step) - chart.weights(at - step))[:, :2] / 2e-6
    constant = chart.log_jacobian(at)[0] - np.linalg.slogdet(slopes)[1]
    truth = np.log(6) + special.gammaln(alpha).sum() - special.gammaln(alpha.sum()) + constant
    bounds = [FREE] * 3 + [(0, 1) if chart in UNIT_CHARTS else FREE] * 2
    assert_close(bridge(draws, log_density, bounds=bounds, method="normal"), truth, 0.05)


def test_names_show_the_components_among_many_parameters():
    names = [f"beta[{i}]" for i in range(30)] + ["mu1", "sd3", "mu2", "sd1", "mu3", "sd2"]
    columns = np.array([[30, 33], [32, 35], [34, 31]])
    draws = normal_draws((2000, 36))
    draws[:, columns] += CENTRES

    def log_density(x):
        return standard_normal(x[:, :30]) + six_labellings(x[:, columns])

    table, bounds = pd.DataFrame(draws, columns=names), dict.fromkeys(names, FREE)
    assert_close(bridge(table, log_density, bounds=bounds, method="normal"), np.log(6), 0.1)


@pytest.mark.parametrize("method", ["mixture", "warp3"])
def test_signs_and_swaps_together(method):
    def log_density(x):
        return np.logaddexp(*(standard_normal(np.abs(y) - [8, 20]) for y in (x, x[:, ::-1])))

    draws = normal_draws() + np.array([8, -20])
    assert_close(bridge(draws, log_density, method=method), np.log(8), 0.03)


def test_a_labelling_of_other_height_is_doubted_by_name():
    def log_density(x):
        return np.logaddexp(standard_normal(x - [3, 20]), standard_normal(x - [20, 3]) - 1)

    with pytest.warns(ms.MedsampleWarning, match="Exchanging a with b"):
        result = bridge(normal_draws() + np.array([3, 20]), log_density, names=["a", "b"])
    assert [doubt.scope for doubt in result.doubts] == ["modes"]


@pytest.mark.parametrize("log", [math.log, np.log], ids=["raises", "gives NaN"])
def test_a_function_that_fails_far_from_the_draws_is_excused_within_the_budget(log):
    calls = []

    def log_density(x):
        calls.append(1)
        return stats.norm.logpdf(log(x[0]), 3, 0.01) - log(x[0]) + standard_normal(x[1:] + 9)

    draws = normal_draws((500, 2)) * [0.01, 1] + [3, -9]
    draws[:, 0] = np.exp(draws[:, 0])
    result = bridge(draws, log_density, vectorized=False, method="normal", max_evals=600)
    assert_close(result, 0, 0.05)
    assert len(calls) <= 600

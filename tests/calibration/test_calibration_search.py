"""Hard shapes under wide priors, against quadrature, and what a calibration says of a poor fit."""

import numpy as np
import pytest
from linear_model import T, Y, calibrate, line
from scipy import stats
from scipy.special import logsumexp

import medsample as ms

TIMES = np.geomspace(0.1, 8, 12)
WIDE = stats.loguniform(1e-4, 1e4)


def two_decays(x):
    return np.exp(-x[..., :1] * TIMES) + np.exp(-x[..., 1:] * TIMES)


def uptake(x):
    return -np.expm1(-x[..., :1] * TIMES) * np.exp(-x[..., 1:] * TIMES)


def product(x):
    return np.exp(-x[..., :1] * x[..., 1:] * TIMES)


def quadrature(simulate, y, sd, priors):
    """log Z, and each margin's distribution function at its prior's levels."""
    levels = (np.arange(1000) + 0.5) / 1000
    first, second = (prior.ppf(levels) for prior in priors)
    rows = [np.c_[np.full(1000, value), second] for value in first]
    values = np.array([-np.square((simulate(x) - y) / sd).sum(axis=1) / 2 for x in rows])
    mass = np.exp(values - logsumexp(values))
    log_z = logsumexp(values) - np.log(values.size) - len(y) * np.log(sd * np.sqrt(2 * np.pi))
    return log_z, [mass.sum(axis=1).cumsum(), mass.sum(axis=0).cumsum()]


@pytest.mark.parametrize(
    ("simulate", "truth", "priors"),
    [
        (two_decays, [0.3, 3], [WIDE, WIDE]),
        (two_decays, [0.3, 3], [stats.lognorm(2), stats.loguniform(0.01, 100)]),
        (uptake, [100, 0.3], [WIDE, WIDE]),
        (product, [1, 0.5], [stats.loguniform(0.03, 30)] * 2),
    ],
    ids=["labels", "labels that the prior tells apart", "plateau", "ridge"],
)
def test_hard_shapes(simulate, truth, priors):
    y = np.random.default_rng(1).normal(simulate(np.array(truth, dtype=float)), 0.04)
    result = calibrate(
        ms.Calibration(simulate, observed=y, noise=0.04), prior=priors, max_evals=120
    )
    (log_z, margins), found = quadrature(simulate, y, 0.04, priors), ms.evidence(result)
    assert found.reliable and found.log_z == pytest.approx(log_z, abs=4 * found.se + 0.01)
    for draws, prior, margin in zip(
        result["posterior"]["x"].values.T, priors, margins, strict=True
    ):
        below = np.sort(prior.cdf(draws.ravel())).searchsorted(np.arange(1, 1001) / 1000)
        assert np.abs(below / draws.size - margin).max() < 0.04


def test_error_bars_cover():
    y, priors = np.random.default_rng(1).normal(uptake(np.array([5, 0.3])), 0.1), [WIDE, WIDE]
    model = ms.Calibration(uptake, observed=y, noise=0.1)
    log_z = quadrature(uptake, y, 0.1, priors)[0]
    runs = [calibrate(model, prior=priors, max_evals=80, random_seed=seed) for seed in range(6)]
    scores = np.array([(e.log_z - log_z) / e.se for e in map(ms.evidence, runs)])
    assert scores @ scores < stats.chi2.isf(1e-3, len(scores))


def test_a_fit_far_off_its_noise_is_doubted():
    with pytest.warns(ms.MedsampleWarning, match="model or the noise may be wrong"):
        result = calibrate(ms.Calibration(line, observed=Y + 3 * np.sin(9 * T), noise=0.2))
    assert [(d.code, d.scope) for d in ms.evidence(result).doubts] == [("poor_fit", "modes")]


def test_patterned_residuals_are_mentioned_and_leave_the_posterior_reliable():
    t = np.linspace(0, 1, 60)
    model = ms.Calibration(lambda x: x[0] + x[1] * t, observed=np.sin(9 * t), noise="sigma")
    with pytest.warns(ms.MedsampleWarning, match="neighbouring residuals"):
        result = calibrate(model, prior={"a": (-5, 5), "b": (-5, 5), "sigma": WIDE}, max_evals=120)
    assert ms.evidence(result).reliable


def test_a_climb_that_the_budget_cut_short_is_not_taken_for_a_poor_fit():
    result = calibrate(ms.Calibration(line, observed=Y, noise=0.2), max_evals=20)
    assert ms.evidence(result).reliable

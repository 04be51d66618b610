"""A straight line under a normal prior, whose posterior and evidence have closed forms."""

import numpy as np
from scipy import stats

import medsample as ms

T = np.linspace(0, 1, 8)
DESIGN = np.column_stack([np.ones(8), T])
Y = np.random.default_rng(0).normal(1 + 2 * T, 0.2)
WHITE = 0.04 * np.eye(8)
PRIOR = {"level": stats.norm(0, 3), "slope": stats.norm(0, 3)}


def line(x):
    return x[0] + x[1] * T


def exact(covariance, y=Y, prior_sd=3):
    """The posterior mean and covariance, and log Z. NaN in `y` is missing."""
    there = ~np.isnan(y)
    design, noise, y = DESIGN[there], covariance[np.ix_(there, there)], y[there]
    marginal = noise + prior_sd**2 * design @ design.T
    gain = prior_sd**2 * np.linalg.solve(marginal, design).T
    spread = prior_sd**2 * (np.eye(2) - gain @ design)
    return gain @ y, spread, stats.multivariate_normal.logpdf(y, None, marginal)


def calibrate(model, **keywords):
    usual = {"prior": PRIOR, "max_evals": 40, "draws": 500, "random_seed": 0, "progressbar": False}
    return ms.sample(model, **usual | keywords)


def assert_exact(result, mean, covariance, log_z):
    draws = np.array([result["posterior"][name].values.ravel() for name in PRIOR])
    error = np.sqrt(covariance.diagonal() / 1000)  # of a mean of at least that many effective draws
    assert (np.abs(draws.mean(axis=1) - mean) < 4 * error).all()
    assert np.allclose(draws.var(axis=1), covariance.diagonal(), rtol=4 * np.sqrt(2 / 1000))
    found = ms.evidence(result)
    assert found.reliable and abs(found.log_z - log_z) < 4 * found.se


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(tuple(x))
        return self.function(x)

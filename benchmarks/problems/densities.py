"""Small pieces that many problems are written with."""

import numpy as np

LOG_2PI = np.log(2 * np.pi)
FREE = (None, None)  # the bounds of an unbounded parameter


def ar1(p, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def normal_fit(y, mean, sd):
    return -(np.square((y - mean) / sd) / 2 + np.log(sd) + LOG_2PI / 2).sum(axis=1)


def log_prior(priors, x):
    return sum(prior.logpdf(column) for prior, column in zip(priors, x.T, strict=True))


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))

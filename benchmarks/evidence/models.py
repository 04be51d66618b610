"""Conjugate PyMC models, each with its exact log marginal likelihood and an exact sampler."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import gammaln


def regression(rng, coefficients=3, rows=50, correlation=0.5):
    """Normal-inverse-gamma regression, whose data are marginally Student-t."""
    x = np.sqrt(1 - correlation) * rng.standard_normal((rows, coefficients))
    x += np.sqrt(correlation) * rng.standard_normal((rows, 1))
    y = x @ rng.standard_normal(coefficients) + rng.standard_normal(rows)
    with pm.Model() as model:
        sd = pm.math.sqrt(pm.InverseGamma("variance", 3, 2))
        beta = pm.Normal("beta", 0, sd, shape=coefficients)
        pm.Normal("y", x @ beta, sd, observed=y)

    def draw(rng, shape):
        covariance = np.linalg.inv(np.eye(coefficients) + x.T @ x)
        mean = covariance @ x.T @ y
        variance = (2 + y @ (y - x @ mean) / 2) / rng.gamma(3 + rows / 2, size=shape)
        noise = rng.multivariate_normal(np.zeros(coefficients), covariance, shape)
        return {"variance": variance, "beta": mean + np.sqrt(variance)[..., None] * noise}

    marginal = stats.multivariate_t(shape=2 / 3 * (np.eye(rows) + x @ x.T), df=6)
    return model, marginal.logpdf(y), draw


def regression_100(rng):
    return regression(rng, coefficients=100, rows=300, correlation=0.1)


def gamma_poisson(rng):
    y = rng.poisson(2.0, 5)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 3, 2), observed=y)
    shape = 3 + y.sum()
    log_z = 3 * np.log(2) - gammaln(3) + gammaln(shape) - shape * np.log(2 + len(y))
    return (
        model,
        log_z - gammaln(y + 1).sum(),
        lambda rng, size: {"rate": rng.gamma(shape, 1 / (2 + len(y)), size)},
    )


def dirichlet_multinomial(rng):
    alpha, y = np.array([0.5, 1, 2, 1, 3]), rng.multinomial(30, [0.02, 0.18, 0.3, 0.1, 0.4])
    with pm.Model() as model:
        pm.Multinomial("y", 30, pm.Dirichlet("p", alpha), observed=y)
    log_z = float(stats.dirichlet_multinomial.logpmf(y, alpha, 30))
    return model, log_z, lambda rng, size: {"p": rng.dirichlet(alpha + y, size)}


MODELS = {
    build.__name__: build
    for build in (regression, gamma_poisson, dirichlet_multinomial, regression_100)
}

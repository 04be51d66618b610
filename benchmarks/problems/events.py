"""Counts, proportions, survival times and extremes."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import log_prior
from benchmarks.problems.quadrature import on_grid
from benchmarks.problems.record import Problem, with_draws


def conjugate(prior, posterior, log_likelihood):
    """Independent parameters, whose evidence follows from Bayes' rule at any one point."""
    at = [d.mean() for d in posterior]
    ratios = [a.logpdf(x) - b.logpdf(x) for a, b, x in zip(prior, posterior, at, strict=True)]
    log_z = float(log_likelihood(np.array([at]))[0] + sum(ratios))
    return Problem(
        log_likelihood,
        {"prior": prior},
        log_z,
        lambda rng, k: np.column_stack([d.rvs(k, rng) for d in posterior]),
    )


def rates():
    """Three Poisson rates under wide gamma priors. Log-likelihoods span many thousands."""
    counts, times = np.array([400, 12, 3000]), np.array([50, 20, 100])
    posterior = [
        stats.gamma(2 + c, scale=1 / (0.1 + t)) for c, t in zip(counts, times, strict=True)
    ]
    return conjugate(
        [stats.gamma(2, scale=10)] * 3,
        posterior,
        lambda x: (special.xlogy(counts, x) - times * x).sum(axis=1),
    )


def proportions():
    """Three binomial proportions, with mass close to the bounds."""
    wins, losses = np.array([1, 30, 12]), np.array([20, 2, 9])
    posterior = [stats.beta(1 + a, 1 + b) for a, b in zip(wins, losses, strict=True)]
    return conjugate(
        [stats.uniform()] * 3,
        posterior,
        lambda x: (special.xlogy(wins, x) + special.xlog1py(losses, -x)).sum(axis=1),
    )


def capture_recapture(rng):
    """A population size and ten nightly catch rates, tied along a ridge by few recaptures."""
    caught = rng.random((400, 10)) < rng.uniform(0.01, 0.04, 10)
    catches, seen = caught.sum(axis=0), caught.any(axis=1).sum()
    prior = [stats.loguniform(seen, 10_000)] + [stats.beta(1, 10)] * 10

    def arrangements(size):
        return special.gammaln(size[:, 0] + 1) - special.gammaln(size[:, 0] - seen + 1)

    def log_likelihood(x):
        size, rates = x[:, :1], x[:, 1:]
        nights = special.xlogy(catches, rates) + special.xlog1py(size - catches, -rates)
        return arrangements(size) + nights.sum(axis=1)

    def marginal(size):
        nights = special.betaln(1 + catches, 10 + size - catches) - special.betaln(1, 10)
        return prior[0].logpdf(size[:, 0]) + arrangements(size) + nights.sum(axis=1)

    log_z, size = on_grid(marginal, [(seen, 10_000)], 100_000, rng)
    exact = np.hstack([size, rng.beta(1 + catches, 10 + size - catches)])
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


def site_occupancy(rng):
    """A shy species sought three times at each site: it is either rare or seldom detected."""
    detections = rng.binomial(3, 0.2 * (rng.random(50) < 0.55))
    sites = np.bincount(detections, minlength=4)

    def log_likelihood(x):
        occupied, detected = x.T[:, :, None]
        chances = occupied * stats.binom.pmf(np.arange(4), 3, detected)
        chances[:, :1] += 1 - occupied
        return special.xlogy(sites, chances).sum(axis=1)

    bounds = [(0, 1)] * 2
    return with_draws(
        log_likelihood, {"bounds": bounds}, *on_grid(log_likelihood, bounds, 800, rng)
    )


def cure_fraction(rng):
    """Weibull relapses with short follow-up: the rest are either cured or merely slow."""
    relapse = np.where(rng.random(70) < 0.4, np.inf, 20 * rng.weibull(1.4, 70))
    follow_up = rng.uniform(12, 40, 70)
    seen, censored = relapse[relapse < follow_up], follow_up[relapse >= follow_up]
    prior = [stats.uniform(0, 1), stats.lognorm(1.0, scale=24), stats.gamma(3, scale=0.5)]

    def log_likelihood(x):
        cured, scale, shape = x.T[:, :, None]
        powers = shape * np.log(seen / scale)
        events = np.log((1 - cured) * shape / seen) + powers - np.exp(powers)
        waiting = np.log(cured + (1 - cured) * np.exp(-((censored / scale) ** shape)))
        return events.sum(axis=1) + waiting.sum(axis=1)

    def unlog(u):
        return np.column_stack([u[:, 0], np.exp(u[:, 1:])])

    def density(u):
        return log_likelihood(unlog(u)) + log_prior(prior, unlog(u)) + u[:, 1:].sum(axis=1)

    log_z, u = on_grid(density, [(0, 0.8), (2.2, 4.6), (-0.4, 1.4)], (120, 150, 80), rng)
    return with_draws(log_likelihood, {"prior": prior}, log_z, unlog(u))


def annual_maxima(rng):
    """A generalised extreme value fit to river flows, whose support moves with the parameters."""
    y = stats.genextreme.rvs(0.2, 850, 220, size=35, random_state=rng)

    def log_posterior(x):
        location, scale, shape = x.T[:, :, None]
        with np.errstate(all="ignore"):
            fit = stats.genextreme.logpdf(y, -shape, location, scale).sum(axis=1)
            total = fit - np.log(x[:, 1]) + stats.beta.logpdf(x[:, 2], 3, 3, -0.6, 1.2)
        return np.where(x[:, 1] > 0, total, -np.inf)

    window = [(620, 1100), (100, 500), (-0.6, 0.6)]
    log_z, exact = on_grid(log_posterior, window, 120, rng)
    # A few cells straddle the edge of the support, so the odd draw has to be taken again.
    spare = on_grid(log_posterior, window, 60, rng)[1]
    exact = np.where(np.isfinite(log_posterior(exact))[:, None], exact, spare)
    return with_draws(log_posterior, {"x0": [y.mean(), y.std(), 0]}, log_z, exact)

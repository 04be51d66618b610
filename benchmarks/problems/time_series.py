"""Change points, trends and correlated errors."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import FREE, LOG_2PI, log_prior, normal_fit
from benchmarks.problems.quadrature import flat_part, linear_part, on_grid
from benchmarks.problems.record import N_EXACT, with_draws


def change_point(rng):
    """Yearly counts whose rate jumps once: a step function of the time of the jump."""
    years = np.arange(100)
    counts = rng.poisson(np.where(years < 40, 3.0, 1.6))

    def log_likelihood(x):
        rate = np.where(years < x[:, :1], x[:, 1:2], x[:, 2:])
        return (counts * np.log(rate) - rate - special.gammaln(counts + 1)).sum(axis=1)

    shapes = 2 + np.column_stack([counts.cumsum(), counts.sum() - counts.cumsum()])
    rates = 1 + np.column_stack([years + 1, 99 - years])
    parts = (special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=1)
    log_z = special.logsumexp(parts) - np.log(100) - special.gammaln(counts + 1).sum()
    year = rng.choice(100, N_EXACT, p=special.softmax(parts))
    exact = np.column_stack([year + rng.random(N_EXACT), rng.gamma(shapes[year]) / rates[year]])
    prior = [stats.uniform(0, 100), stats.gamma(2), stats.gamma(2)]
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


def two_steps(rng):
    """A level that shifts twice, once clearly and once faintly, with the times left unordered."""
    t = np.arange(50)
    y = 1 + 2.5 * (t > 14) - 1.2 * (t > 35) + rng.standard_normal(50)
    outer = [stats.uniform(0, 49), stats.uniform(0, 49), stats.halfnorm(scale=2)]

    def log_likelihood(x):
        first, second, sd, level, first_shift, second_shift = x.T[:, :, None]
        return normal_fit(y, level + first_shift * (t > first) + second_shift * (t > second), sd)

    def integrate(x, rng=None):
        design = np.stack([np.ones((len(x), 50)), t > x[:, :1], t > x[:, 1:2]], axis=2)
        return linear_part(design, y, x[:, 2:] * np.ones(50), [3.0] * 3, rng)

    # The density is constant between observations, so one cell for each gap is exact.
    window = [(0, 49), (0, 49), (0.65, 2.4)]
    log_z, x = on_grid(lambda x: integrate(x) + log_prior(outer, x), window, (49, 49, 140), rng)
    exact = np.hstack([x, integrate(x, rng)])
    return with_draws(log_likelihood, {"prior": outer + [stats.norm(0, 3)] * 3}, log_z, exact)


def broken_stick(rng):
    """A trend whose slope and scatter both change at an unknown time."""
    t = np.arange(40.0)
    y = rng.normal(2 + 0.05 * t + 0.2 * np.maximum(t - 24, 0), np.where(t > 24, 1.1, 0.7))
    outer = [stats.uniform(2, 35), stats.lognorm(0.7), stats.lognorm(0.7)]

    def noise(x):
        return np.where(t > x[:, :1], x[:, 2:3], x[:, 1:2])

    def log_likelihood(x):
        level, slope, bend = x.T[3:, :, None]
        return normal_fit(y, level + slope * t + bend * np.maximum(t - x[:, :1], 0), noise(x))

    def integrate(x, rng=None):
        design = np.stack(np.broadcast_arrays(1, t, np.maximum(t - x[:, :1], 0)), axis=2)
        return linear_part(design, y, noise(x), [10.0, 1, 1], rng)

    def unlog(u):
        return np.column_stack([u[:, 0], np.exp(u[:, 1:])])

    def marginal(u):
        return integrate(unlog(u)) + log_prior(outer, unlog(u)) + u[:, 1:].sum(axis=1)

    # The density jumps at each observation, so the edges of the cells fall there.
    log_z, u = on_grid(marginal, [(2, 37), (-1.6, 0.8), (-1.4, 1.3)], (210, 80, 80), rng)
    exact = np.hstack([unlog(u), integrate(unlog(u), rng)])
    prior = [*outer, stats.norm(0, 10), stats.norm(0, 1), stats.norm(0, 1)]
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


def cancelling_arma(rng):
    """A trend with ARMA(1, 1) errors whose two roots all but cancel, started from rest."""
    trend = np.column_stack([np.ones(100), np.arange(100)])
    shocks, errors = 2 * rng.standard_normal(100), np.zeros(100)
    for i in range(100):
        errors[i] = shocks[i] + (0.6 * errors[i - 1] - 0.5 * shocks[i - 1] if i else 0)
    y = trend @ [50, 0.08] + errors

    def innovations(series, x):
        found = np.broadcast_to(series, (len(x), 100)).T.copy()
        found[1:] -= x[:, 0] * found[:-1]
        for i in range(1, 100):
            found[i] -= x[:, 1] * found[i - 1]
        return found.T

    def log_posterior(x):
        shocks = innovations(y - x[:, 2:4] @ trend.T, x)
        return normal_fit(shocks, 0, np.exp(x[:, 4:]))

    def integrate(x, rng=None):
        design = np.stack([innovations(column, x) for column in trend.T], axis=2)
        return flat_part(design, innovations(y, x), rng)

    box = [(-1, 1)] * 2
    log_z, x = on_grid(integrate, box, 700, rng)
    description = {"bounds": box + [FREE] * 3, "x0": [0, 0, y.mean(), 0, 1]}
    return with_draws(log_posterior, description, log_z, np.hstack([x, integrate(x, rng)]))


def local_trend(rng):
    """The three sds of a local linear trend by the Kalman filter. Each could be all but zero."""
    drift = 0.2 + rng.normal(0, 0.04, 40).cumsum()
    y = 10 + rng.normal(drift, 0.5).cumsum() + rng.normal(0, 0.4, 40)
    prior = [stats.halfnorm(scale=1), stats.halfnorm(scale=1), stats.halfnorm(scale=0.2)]

    def log_likelihood(x):
        noise, level_step, slope_step = np.square(x.T)
        level, slope, level_var, cross, slope_var, total = 10.0, 0.0, 25.0, 0.0, 1.0, 0.0
        for value in y:
            error, variance = value - level, level_var + noise
            total = total - (LOG_2PI + np.log(variance) + error**2 / variance) / 2
            slope = slope + cross * error / variance
            level = level + level_var * error / variance + slope
            slope_var = slope_var - cross**2 / variance
            level_var = (level_var + 2 * cross) * noise / variance + slope_var + level_step
            cross = cross * noise / variance + slope_var
            slope_var = slope_var + slope_step
        return total

    window = [(0, 1.3), (0, 1.7), (0, 0.8)]
    log_z, exact = on_grid(lambda x: log_likelihood(x) + log_prior(prior, x), window, 120, rng)
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


def any_steps(rng):
    """A level with one or two change points, fitted to a series with up to three."""
    n, k = rng.integers(40, 150), rng.integers(1, 3)
    t = np.arange(n)
    jumps = rng.normal(0, 1.5, rng.integers(1, 4))
    y = rng.normal((t[:, None] >= rng.uniform(0, n, len(jumps))) @ jumps, 1)

    def design(times):
        return np.dstack([np.ones((len(times), n)), t[:, None] >= times[:, None]])

    def log_likelihood(x):
        return normal_fit(y, (design(x[:, :k]) @ x[:, k:, None])[..., 0], 1.0)

    def integrate(x, rng=None):
        return linear_part(design(x), y, np.ones((len(x), n)), [2.0] * (k + 1), rng)

    log_z, x = on_grid(lambda x: integrate(x) - k * np.log(n), [(0, n)] * k, n, rng)
    prior = [stats.uniform(0, n)] * k + [stats.norm(0, 2)] * (k + 1)
    return with_draws(log_likelihood, {"prior": prior}, log_z, np.hstack([x, integrate(x, rng)]))

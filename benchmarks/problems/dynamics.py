"""Differential equations and decays."""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.problems.densities import FREE, LOG_2PI, log_prior, normal_fit
from benchmarks.problems.quadrature import (
    by_rejection,
    flat_part,
    gauss_hermite,
    linear_part,
    on_grid,
)
from benchmarks.problems.record import N_EXACT, with_draws


def epidemic(rng):
    """An SIR model solved by the midpoint rule, with Poisson counts."""

    def infected(x):
        contact, recovery, state = x[:, 0], x[:, 1], np.array([1 - x[:, 2], x[:, 2]])

        def slope(state):
            new = contact * state[0] * state[1]
            return np.array([-new, new - recovery * state[1]])

        path = []
        for _ in range(40):
            state = np.clip(state + 0.5 * slope(state + 0.25 * slope(state)), 1e-12, 1)
            path.append(state[1])
        return 500 * np.transpose(path[1::2])

    counts = rng.poisson(infected(np.array([[1.2, 0.4, 0.005]]))[0])

    def log_likelihood(x):
        return stats.poisson.logpmf(counts, infected(x)).sum(axis=1)

    prior = [stats.uniform(0, 4), stats.uniform(0, 2), stats.loguniform(1e-5, 0.1)]
    window = [(0.9, 1.5), (0.32, 0.48), (0.0005, 0.017)]
    log_z, exact = on_grid(lambda x: log_likelihood(x) + log_prior(prior, x), window, 70, rng)
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


def oral_dose(rng):
    """Gut and plasma solved by Runge-Kutta. The two rates can swap if the volume changes too."""
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12])
    outer = [stats.norm(0, 1), stats.norm(-1, 1)]

    def log_amount(log_rates):
        absorption, elimination = np.exp(log_rates.T)
        state, path = np.outer([100.0, 0], np.ones(len(log_rates))), []

        def slope(state):
            absorbed = absorption * state[0]
            return np.array([-absorbed, absorbed - elimination * state[1]])

        for _ in range(48):
            a = slope(state)
            b = slope(state + a / 8)
            c = slope(state + b / 8)
            state = state + (a + 2 * b + 2 * c + slope(state + c / 4)) / 24
            path.append(state[1])
        return np.log(np.maximum(np.array(path)[(4 * hours).astype(int) - 1].T, 1e-12))

    y = rng.normal(log_amount(np.log([[1.1, 0.25]]))[0] - np.log(30), 0.12)

    def log_posterior(x):
        fit = normal_fit(y, log_amount(x[:, :2]) - x[:, 2:3], np.exp(x[:, 3:]))
        return log_prior(outer, x[:, :2]) + fit

    def integrate(x, rng=None):
        return flat_part(np.ones((len(x), 12, 1)), log_amount(x) - y, rng)

    box = [(-4, 2)] * 2
    log_z, x = on_grid(lambda x: integrate(x) + log_prior(outer, x), box, 800, rng)
    exact = np.hstack([x, integrate(x, rng)])
    return with_draws(log_posterior, {"bounds": [*box, FREE, FREE]}, log_z, exact)


def predator_prey(rng):
    """Lotka-Volterra by Runge-Kutta: four rates, two starting sizes and a noise variance."""
    medians, spreads = np.array([1, 0.05, 1, 0.05, 10, 10]), np.array([0.5, 1, 0.5, 1, 1, 1])

    def log_sizes(x):
        growth, coupling = np.array([x[:, 0], -x[:, 2]]), np.array([-x[:, 1], x[:, 3]])
        state = np.log(x[:, 4:6].T)

        def slope(state):
            return growth + coupling * np.exp(np.clip(state[::-1], -30, 30))

        path = [state]
        for _ in range(36):
            a = slope(state)
            b = slope(state + a / 4)
            c = slope(state + b / 4)
            state = state + (a + 2 * b + 2 * c + slope(state + c / 2)) / 12
            path.append(state)
        return np.concatenate(path[::2]).T

    truth = np.array([0.6, 0.03, 0.8, 0.025, 30, 6])
    y = rng.normal(log_sizes(truth[None])[0], 0.2)
    shape = 2 + len(y) / 2

    def log_likelihood(x):
        return normal_fit(y, log_sizes(x), np.sqrt(x[:, 6:]))

    def scale(logs):
        return 0.1 + np.square(y - log_sizes(np.exp(logs))).sum(axis=1) / 2

    def marginal(logs):
        constant = special.gammaln(shape) + 2 * np.log(0.1) - len(y) * LOG_2PI / 2
        return (
            constant
            - shape * np.log(scale(logs))
            + normal_fit(logs, np.log(medians), spreads[None])
        )

    def residuals(logs):
        misfit = (y - log_sizes(np.exp(logs[None]))[0]) / 0.2
        return np.append(misfit, (logs - np.log(medians)) / spreads)

    # Fits with the wrong number of cycles are local modes, but they carry no mass.
    fit = optimize.least_squares(residuals, np.log(truth))
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * scale(fit.x[None]) / (shape - 3) / 0.2**2
    log_z = gauss_hermite(marginal, fit.x, covariance, 8)
    logs = by_rejection(marginal, stats.multivariate_t(fit.x, covariance, df=6), rng)
    exact = np.column_stack([np.exp(logs), scale(logs) / rng.gamma(shape, size=N_EXACT)])
    prior = [stats.lognorm(s, scale=m) for m, s in zip(medians, spreads, strict=True)]
    prior.append(stats.invgamma(2, scale=0.1))
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


def two_decays(rng):
    """A sum of two exponentials: two label modes joined by curved ridges."""
    t = np.linspace(0, 6, 25)
    y = 2 * np.exp(-0.4 * t) + 1.5 * np.exp(-2.5 * t) + 0.1 * rng.standard_normal(25)
    outer = [stats.lognorm(1.0)] * 2

    def log_likelihood(x):
        curve = (x[:, 2:, None] * np.exp(-x[:, :2, None] * t)).sum(axis=1)
        return normal_fit(y, curve, np.full(25, 0.1))

    def integrate(rates, rng=None):
        design = np.exp(-rates[:, None] * t[:, None])
        return linear_part(design, y, np.full((len(rates), 25), 0.1), [3.0, 3.0], rng)

    def marginal(logs):
        return integrate(np.exp(logs)) + stats.norm.logpdf(logs).sum(axis=1)

    log_z, logs = on_grid(marginal, [(-4, 4)] * 2, 600, rng)
    exact = np.hstack([np.exp(logs), integrate(np.exp(logs), rng)])
    return with_draws(log_likelihood, {"prior": outer + [stats.norm(0, 3)] * 2}, log_z, exact)

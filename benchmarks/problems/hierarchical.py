"""Hierarchical and latent-variable models. Only the eight schools (Rubin 1981) are real data."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import FREE, LOG_2PI, log_prior, normal_fit
from benchmarks.problems.quadrature import in_parts, linear_part, on_grid, one_per_row
from benchmarks.problems.record import N_EXACT, with_draws


def centred_schools(rng):
    """The eight schools in the centred form, whose funnel defeats NUTS."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sd = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    outer = [stats.norm(0, 5), stats.halfcauchy(scale=5)]

    def log_posterior(x):
        effects = x[:, 2:]
        pooling = normal_fit(effects, x[:, :1], x[:, 1:2])
        return log_prior(outer, x[:, :2]) + pooling + normal_fit(y, effects, sd)

    def marginal(x):
        return log_prior(outer, x) + normal_fit(y, x[:, :1], np.hypot(sd, x[:, 1:]))

    log_z, x = on_grid(marginal, [(-20, 25), (0, 60)], (200, 1500), rng)
    variance = 1 / (1 / sd**2 + 1 / x[:, 1:] ** 2)
    effects = rng.normal(variance * (y / sd**2 + x[:, :1] / x[:, 1:] ** 2), np.sqrt(variance))
    bounds = [(None, None), (0, None)] + [(None, None)] * 8
    return with_draws(log_posterior, {"bounds": bounds}, log_z, np.hstack([x, effects]))


def hospital_rates(rng):
    """Thirteen binomial rates drawn from a beta whose mean and concentration are unknown."""
    cases = rng.integers(15, 150, 13)
    events = rng.binomial(cases, rng.beta(8, 32, 13))
    outer = [stats.beta(2, 2), stats.lognorm(1.5, scale=30)]

    def shapes(x):
        return x[:, :1] * x[:, 1:2], (1 - x[:, :1]) * x[:, 1:2]

    def log_posterior(x):
        rates = x[:, 2:]
        each = stats.beta.logpdf(rates, *shapes(x)) + stats.binom.logpmf(events, cases, rates)
        return log_prior(outer, x[:, :2]) + each.sum(axis=1)

    def unlog(u):
        return np.column_stack([u[:, 0], np.exp(u[:, 1])])

    def marginal(u):
        fit = stats.betabinom.logpmf(events, cases, *shapes(unlog(u))).sum(axis=1)
        return log_prior(outer, unlog(u)) + u[:, 1] + fit

    log_z, u = on_grid(marginal, [(0.05, 0.5), (0, 12)], 400, rng)
    a, b = shapes(unlog(u))
    exact = np.hstack([unlog(u), rng.beta(a + events, b + cases - events)])
    return with_draws(log_posterior, {"bounds": [(0, 1), (0, None)] + [(0, 1)] * 13}, log_z, exact)


def random_slopes(rng):
    """Growth of eleven animals from a common birth weight, with their slopes in centred form."""
    animal, week = np.repeat(np.arange(11), 4), rng.uniform(0, 8, 44)
    y = rng.normal(30 + rng.normal(5, 0.45, 11)[animal] * week, 3)
    outer = [stats.halfnorm(scale=2), stats.halfnorm(scale=5)]

    def log_posterior(x):
        spread, sd, birth, mean = x.T[:4, :, None]
        prior = log_prior(outer, x[:, :2]) + normal_fit(x[:, 2:4], 0, np.array([[50.0, 10]]))
        pooling = normal_fit(x[:, 4:], mean, spread)
        return prior + pooling + normal_fit(y, birth + x[:, 4 + animal] * week, sd)

    def integrate(x, rng=None):
        design = np.tile(np.column_stack([np.ones(44), week, own_weeks]), (len(x), 1, 1))
        design[:, :, 2:] *= x[:, :1, None]
        return linear_part(design, y, x[:, 1:] * np.ones(44), [50.0, 10] + [1] * 11, rng)

    own_weeks = np.eye(11)[animal] * week[:, None]
    window = [(0, 3.5), (1.6, 7)]
    log_z, x = on_grid(lambda x: integrate(x) + log_prior(outer, x), window, (300, 170), rng)
    linear = in_parts(lambda x: integrate(x, rng), x)
    exact = np.hstack([x, linear[:, :2], linear[:, 1:2] + x[:, :1] * linear[:, 2:]])
    bounds = [(0, None)] * 2 + [FREE] * 13
    return with_draws(log_posterior, {"bounds": bounds, "x0": [1, 3, 30] + [5] * 12}, log_z, exact)


def one_factor(rng):
    """Ten loadings on one factor and a common log noise sd. The loadings can all change sign."""
    loadings = np.array([0.9, 0.8, 0.7, -0.6, 0.6, 0.5, -0.4, 0.3, 0.2, 0])
    y = rng.standard_normal((40, 1)) * loadings + 0.8 * rng.standard_normal((40, 10))
    scatter = y.T @ y

    def radial(squared_length, log_sd):
        """The terms free of the direction of the loadings, and the factor of the other term."""
        noise = np.exp(2 * np.clip(log_sd, -100, 100))
        total = noise + squared_length
        fit = 40 * (10 * LOG_2PI + 9 * np.log(noise) + np.log(total)) + np.trace(scatter) / noise
        return -(fit + squared_length + log_sd**2 + 11 * LOG_2PI) / 2, 1 / (2 * noise * total)

    def log_posterior(x):
        rest, factor = radial(np.square(x[:, :10]).sum(axis=1), x[:, 10])
        return rest + factor * (x[:, :10] @ scatter * x[:, :10]).sum(axis=1)

    # The direction has a Bingham density. Expanded in powers, its squared coordinates along the
    # eigenvectors are a mixture of Dirichlets, indexed by one power for each eigenvalue.
    values, vectors = np.linalg.eigh(scatter)
    powers = np.arange(400)
    series = np.exp(special.gammaln(powers + 0.5) - special.gammaln(powers + 1))
    series = series * (values[:, None] / values[-1]) ** powers
    products = [powers == 0]
    for row in series:
        products.append(np.convolve(products[-1], row)[:400])

    def terms(x):
        rest, factor = radial(x[:, :1] ** 2, x[:, 1:])
        sphere = np.log(2 * products[-1]) - special.gammaln(powers + 5) + 9 * np.log(x[:, :1])
        return rest + sphere + powers * np.log(factor * x[:, :1] ** 2 * values[-1])

    window = [(0.5, 3.8), (-0.4, 0.15)]
    log_z, x = on_grid(lambda x: special.logsumexp(terms(x), axis=1), window, 200, rng)
    left = in_parts(lambda x: one_per_row(special.softmax(terms(x), axis=1), rng), x)
    squares = np.empty((N_EXACT, 10))
    for i in reversed(range(10)):
        table = np.tril(series[i] * products[i][powers[:, None] - powers])
        power = one_per_row(table[left], rng)
        squares[:, i], left = rng.gamma(power + 0.5), left - power
    direction = rng.choice([-1, 1], squares.shape) * np.sqrt(squares / squares.sum(axis=1)[:, None])
    exact = np.hstack([x[:, :1] * direction @ vectors.T, x[:, 1:]])
    return with_draws(log_posterior, {"x0": [0.5] * 10 + [0]}, log_z, exact)


def latent_classes(rng):
    """Three diagnostic tests and no gold standard: a mixture whose two classes can swap."""
    ill = rng.random((60, 1)) < 0.35
    results = rng.random((60, 3)) < np.where(ill, [0.9, 0.8, 0.75], [0.05, 0.15, 0.1])
    patterns, counts = np.unique(results, axis=0, return_counts=True)

    def chance(rates):
        return np.where(patterns, rates[:, None], 1 - rates[:, None]).prod(axis=2)

    def log_likelihood(x):
        return np.log(x[:, :1] * chance(x[:, 1:4]) + (1 - x[:, :1]) * chance(x[:, 4:])) @ counts

    def beta_shapes(first):
        second = counts - first
        yes = [first.sum(axis=1), first @ patterns, second @ patterns]
        no = [second.sum(axis=1), first @ ~patterns, second @ ~patterns]
        return 1 + np.column_stack(yes), 1 + np.column_stack(no)

    def log_weight(first):
        ways = np.log(special.comb(counts, first)).sum(axis=1)
        return ways + special.betaln(*beta_shapes(first)).sum(axis=1)

    # Every way to share the people with each pattern of results between the classes.
    splits = np.indices(counts + 1, np.int16).reshape(len(counts), -1).T
    parts = in_parts(log_weight, splits)
    exact = rng.beta(*beta_shapes(rng.choice(splits, N_EXACT, p=special.softmax(parts))))
    return with_draws(log_likelihood, {"bounds": [(0, 1)] * 7}, special.logsumexp(parts), exact)

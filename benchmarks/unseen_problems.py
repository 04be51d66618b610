"""A third set of posteriors written as users write them, unseen in the design of the sampler.

They test it only for as long as nothing is tuned on them. The interface is that of
trust_problems.py. Each answer is a closed form or a fine quadrature, taken after the linear or
conjugate parameters have been integrated out, and owes nothing to medsample. All data are
simulated here.
"""

import numpy as np
from field_problems import FREE, by_rejection, flat_part, gauss_hermite
from scipy import optimize, special, stats
from trust_problems import (
    LOG_2PI,
    N_EXACT,
    Posterior,
    linear_part,
    log_prior,
    normal_fit,
    on_grid,
)


def in_parts(function, x):
    """The function of all rows, a few at a time to save memory."""
    return np.concatenate([function(part) for part in np.array_split(x, 100)])


def one_per_row(weights, rng):
    """A column index for each row, in proportion to its weights."""
    totals = weights.cumsum(axis=1)
    return (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)


def pulsar_photons(rng):
    """Photon arrival times from two visits. The number of turns made in between is uncertain."""
    times = np.concatenate([rng.uniform(-200, -160, 400), rng.uniform(160, 200, 400)])
    pulse = np.exp(0.9 * (np.cos(2 * np.pi * 1.337 * times - 0.3) - 1))
    times = times[rng.random(800) < 0.25 * pulse]

    def log_likelihood(x):
        frequency, sharpness, phase = x.T
        alignment = np.cos(2 * np.pi * frequency[:, None] * times - phase[:, None]).sum(axis=1)
        return sharpness * alignment - len(times) * np.log(special.i0(sharpness))

    def resultant(frequency):
        values, which = np.unique(frequency, return_inverse=True)
        return np.exp(2j * np.pi * values[:, None] * times).sum(axis=1)[which]

    def marginal(x):
        pull = x[:, 1] * np.abs(resultant(x[:, 0]))
        return LOG_2PI + pull + np.log(special.i0e(pull)) - len(times) * np.log(special.i0(x[:, 1]))

    log_z, x = on_grid(marginal, [(1.3, 1.4), (0, 2.2)], (20_000, 150), rng)
    total = in_parts(resultant, x[:, 0])
    phase = rng.vonmises(np.angle(total), x[:, 1] * np.abs(total)) % (2 * np.pi)
    description = {"bounds": [(1.3, 1.4), (0, 5), (0, 2 * np.pi)], "periodic": [2]}
    return Posterior(log_likelihood, description, log_z, np.column_stack([x, phase]))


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


def union_membership(rng):
    """Logistic regression in raw units on age, its square, schooling and years in work."""
    age, school = rng.uniform(25, 62, 200), rng.integers(9, 19, 200)
    worked = age - school - 6 - rng.exponential(0.4, 200)
    inputs = np.column_stack([np.ones(200), age, age**2, school, worked, rng.random(200) < 0.5])
    member = rng.random(200) < special.expit(inputs @ [-4, 0.2, -0.0022, -0.1, 0.03, -0.5])
    signed = np.where(member, 1, -1)[:, None] * inputs
    prior_sd = np.array([10, 2.5, 2.5, 2.5, 2.5, 2.5])

    def log_posterior(x):
        return special.log_expit(x @ signed.T).sum(axis=1) + normal_fit(x, 0, prior_sd[None])

    mode = np.zeros(6)
    for _ in range(20):  # Newton's method
        miss = special.expit(-signed @ mode)
        covariance = np.linalg.inv(signed.T * miss * (1 - miss) @ signed + np.diag(prior_sd**-2))
        mode += covariance @ (miss @ signed - mode / prior_sd**2)
    log_z = gauss_hermite(log_posterior, mode, covariance, 7)
    # SciPy takes so ill-conditioned a matrix for singular, so the draws are made whitened.
    root, envelope = np.linalg.cholesky(covariance), stats.multivariate_t(np.zeros(6), df=10)
    white = by_rejection(lambda z: log_posterior(mode + z @ root.T), envelope, rng)
    return Posterior(log_posterior, {"x0": np.zeros(6)}, log_z, mode + white @ root.T)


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
    return Posterior(log_likelihood, {"bounds": [(0, 1)] * 7}, special.logsumexp(parts), exact)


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
    return Posterior(log_posterior, {"x0": [0.5] * 10 + [0]}, log_z, exact)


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
    return Posterior(log_posterior, {"bounds": bounds, "x0": [1, 3, 30] + [5] * 12}, log_z, exact)


def single_transit(rng):
    """A trapezoid dip on a drifting baseline, in relative flux, somewhere in one night."""
    t = np.linspace(-0.2, 0.2, 80)
    outer = [stats.uniform(-0.15, 0.3), stats.loguniform(0.02, 0.25), stats.uniform(0.05, 0.45)]

    def dip(x):
        middle, duration, ingress = x.T[:3, :, None]
        return np.clip((0.5 - np.abs(t - middle) / duration) / ingress, 0, 1)

    def flux(x):
        return x[:, 4:5] + x[:, 5:] * t - x[:, 3:4] * dip(x)

    y = rng.normal(flux(np.array([[0.03, 0.11, 0.15, 0.004, 1.0004, 0.004]]))[0], 0.001)

    def log_likelihood(x):
        return normal_fit(y, flux(x), np.full((1, 80), 0.001))

    def integrate(x, rng=None):
        design = np.stack(np.broadcast_arrays(-dip(x), 1, t), axis=2)
        return linear_part(design, y - 1, np.full((len(x), 80), 0.001), [0.01, 0.01, 0.05], rng)

    window = [(0.005, 0.055), (0.07, 0.2), (0.05, 0.5)]
    log_z, x = on_grid(lambda x: integrate(x) + log_prior(outer, x), window, (110, 120, 45), rng)
    exact = np.hstack([x, integrate(x, rng) + np.array([0, 1, 0])])
    prior = [*outer, stats.norm(0, 0.01), stats.norm(1, 0.01), stats.norm(0, 0.05)]
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, unlog(u))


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
    return Posterior(log_likelihood, {"bounds": bounds}, *on_grid(log_likelihood, bounds, 800, rng))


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


def errors_in_variables(rng):
    """A line with intrinsic scatter and errors on both axes, each true input a parameter."""
    true, u_sd, y_sd = rng.normal(0, 1, 9), rng.uniform(0.3, 0.7, 9), rng.uniform(0.1, 0.3, 9)
    u, y = rng.normal(true, u_sd), rng.normal(1 + 1.5 * true, np.hypot(y_sd, 0.3))
    outer = [stats.norm(0, 5), stats.norm(0, 5), stats.expon()]

    def log_likelihood(x):
        intercept, slope, scatter = x.T[:3, :, None]
        line = normal_fit(y, intercept + slope * x[:, 3:], np.hypot(y_sd, scatter))
        return line + normal_fit(u, x[:, 3:], u_sd[None])

    centre, variance = u / (1 + u_sd**2), u_sd**2 / (1 + u_sd**2)  # given the inputs alone

    def predict(x):
        intercept, slope, scatter = x.T[:, :, None]
        return intercept + slope * centre, y_sd**2 + scatter**2 + slope**2 * variance

    def marginal(x):
        mean, total = predict(x)
        return log_prior(outer, x) + normal_fit(y, mean, np.sqrt(total))

    log_z, x = on_grid(marginal, [(-3, 5), (-4, 8), (0, 7)], (150, 170, 200), rng)
    log_z += stats.norm.logpdf(u, 0, np.hypot(1, u_sd)).sum()
    mean, total = predict(x)
    gain = x[:, 1:2] * variance / total
    inputs = rng.normal(centre + gain * (y - mean), np.sqrt(variance * (1 - gain * x[:, 1:2])))
    prior = outer + [stats.norm(0, 1)] * 9
    return Posterior(log_likelihood, {"prior": prior}, log_z, np.hstack([x, inputs]))


def thin_film(rng):
    """Thickness and index of a film on silicon, from a band too narrow to fix the fringe order."""
    wavelength = np.linspace(600, 660, 30)

    def reflectance(x):
        thickness, index = x.T[:2, :, None]
        top, bottom = (1 - index) / (1 + index), (index - 3.88) / (index + 3.88)
        beat = 2 * top * bottom * np.cos(4 * np.pi * index * thickness / wavelength)
        return (top**2 + bottom**2 + beat) / (1 + (top * bottom) ** 2 + beat)

    y = rng.normal(0.95 * reflectance(np.array([[1450, 1.46]]))[0], 0.025)

    def log_posterior(x):
        return normal_fit(y, x[:, 2:3] * reflectance(x), np.exp(x[:, 3:]))

    def integrate(x, rng=None):
        return flat_part(reflectance(x)[..., None], np.tile(y, (len(x), 1)), rng)

    box = [(200, 3000), (1.3, 1.7)]
    log_z, x = on_grid(integrate, box, (4000, 700), rng)
    exact = np.hstack([x, integrate(x, rng)])
    return Posterior(log_posterior, {"bounds": [*box, (0, 3), (-8, 0)]}, log_z, exact)


MAKERS = {
    maker.__name__: maker
    for maker in (
        pulsar_photons, broken_stick, predator_prey, union_membership, latent_classes, one_factor,
        random_slopes, single_transit, cure_fraction, site_occupancy, local_trend,
        errors_in_variables, thin_film,
    )
}  # fmt: skip


def make(name):
    """The named posterior, with its data fixed."""
    return MAKERS[name](np.random.default_rng(2026))

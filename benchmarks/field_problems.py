"""More posteriors written as users write them, with the interface of trust_problems.py.

Each answer is a fine quadrature, taken after the linear or conjugate parameters have been
integrated out, and owes nothing to medsample. All data are simulated here.
"""

import numpy as np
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

FREE = (None, None)


def on_grids(log_density, windows, size, rng):
    """As on_grid, over several windows that do not overlap."""
    parts, draws = zip(*(on_grid(log_density, box, size, rng) for box in windows), strict=True)
    chosen = rng.choice(len(windows), N_EXACT, p=special.softmax(parts))
    return special.logsumexp(parts), np.array(draws)[chosen, np.arange(N_EXACT)]


def flat_part(design, y, rng=None):
    """For designs (k, n, m) and data (k, n), with flat priors on the coefficients and log sd:
    the log integral, or else one draw each of the coefficients followed by the log sd."""
    root = np.linalg.cholesky(design.mT @ design)
    white = np.linalg.solve(root, design.mT @ y[..., None])
    squares = np.square(y).sum(axis=1) - np.square(white).sum(axis=(1, 2))
    dof = design.shape[1] - design.shape[2]
    if rng is not None:
        sd = np.sqrt(squares / rng.chisquare(dof, len(y)))
        noisy = white + sd[:, None, None] * rng.standard_normal(white.shape)
        return np.column_stack([np.linalg.solve(root.mT, noisy)[..., 0], np.log(sd)])
    volume = np.linalg.slogdet(root)[1] + np.log(2)
    return special.gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares) - volume


def eccentric_orbit(rng):
    """A Keplerian orbit seen at about the same hour of the night, so the period has an alias."""
    t = np.sort(rng.choice(120, 24, replace=False)) - 60 + rng.normal(0, 0.007, 24)
    errors, upgraded = rng.uniform(1.5, 2.5, 24), t > 10
    outer = [stats.loguniform(1, 100), stats.beta(1, 3), stats.uniform(0, 2 * np.pi)]

    def true_anomaly(period, e, phase):
        mean = (2 * np.pi * t / period + phase) % (2 * np.pi)
        anomaly = mean + 0.85 * e * np.sign(np.pi - mean)
        for _ in range(4):
            anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
        return 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2))

    def velocity(x):
        period, e, phase, amplitude, periastron, before, after = x.T[:, :, None]
        shape = np.cos(true_anomaly(period, e, phase) + periastron) + e * np.cos(periastron)
        return amplitude * shape + np.where(upgraded, after, before)

    y = rng.normal(velocity(np.array([[9.7, 0.35, 0.3, 10, 1.0, -2, 3]]))[0], errors)

    def log_likelihood(x):
        return normal_fit(y, velocity(x), errors)

    def integrate(x, rng=None):
        angle = true_anomaly(*x.T[:, :, None])
        columns = np.cos(angle) + x[:, 1:2], -np.sin(angle), ~upgraded, upgraded
        design = np.stack(np.broadcast_arrays(*columns), axis=2)
        return linear_part(design, y, np.tile(errors, (len(x), 1)), [10.0] * 4, rng)

    def marginal(x):
        return integrate(x) + log_prior(outer, x)

    windows = [[periods, (0, 0.7), (0, 2 * np.pi)] for periods in [(9.52, 9.82), (1.1133, 1.1174)]]
    log_z, x = on_grids(marginal, windows, (50, 50, 150), rng)
    a, b, *offsets = integrate(x, rng).T
    exact = np.column_stack([x, np.hypot(a, b), np.arctan2(b, a) % (2 * np.pi), *offsets])
    prior = [*outer, stats.rayleigh(scale=10), outer[2], stats.norm(0, 10), stats.norm(0, 10)]
    return Posterior(log_likelihood, {"prior": prior, "periodic": [2, 4]}, log_z, exact)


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
    return Posterior(log_likelihood, {"prior": outer + [stats.norm(0, 3)] * 3}, log_z, exact)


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
    return Posterior(log_posterior, {"bounds": [*box, FREE, FREE]}, log_z, exact)


def collinear_probit(rng):
    """Probit regression on height, weight and their BMI, with an intercept and every dummy."""
    height, bmi = rng.normal(1.7, 0.08, 150), rng.normal(26, 4, 150)
    body = stats.zscore([height, bmi * height**2, bmi], axis=1).T
    inputs = np.column_stack([np.ones(150), np.eye(3)[rng.integers(3, size=150)], body])
    outcome = inputs @ [-0.3, 0, 0.5, -0.4, 0, 0.3, 0.5] + rng.standard_normal(150) > 0
    signed = np.where(outcome, 1, -1)[:, None] * inputs
    prior = [stats.norm(0, 5)] * 7

    def log_likelihood(x):
        return special.log_ndtr(x @ signed.T).sum(axis=1)

    def log_posterior(x):
        return log_likelihood(x) + normal_fit(x, 0, np.full(7, 5.0))

    mode = optimize.minimize(lambda x: -log_posterior(x[None])[0], np.zeros(7)).x
    margin = signed @ mode
    hazard = np.exp(stats.norm.logpdf(margin) - special.log_ndtr(margin))
    covariance = np.linalg.inv(signed.T * hazard * (hazard + margin) @ signed + np.eye(7) / 25)
    log_z = gauss_hermite(log_posterior, mode, covariance, 6)
    exact = by_rejection(log_posterior, stats.multivariate_t(mode, covariance, df=10), rng)
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


def gauss_hermite(log_density, centre, covariance, order):
    """The log integral of a density that is close to the given normal."""
    nodes, weights = special.roots_hermitenorm(order)
    index = np.indices([order] * len(centre)).reshape(len(centre), -1).T
    root = np.linalg.cholesky(covariance)
    parts = np.array_split(centre + nodes[index] @ root.T, 200)
    values = np.concatenate([log_density(part) for part in parts])
    values += (np.log(weights) + nodes**2 / 2)[index].sum(axis=1)
    return special.logsumexp(values) + np.linalg.slogdet(root)[1]


def by_rejection(log_density, envelope, rng):
    """Draws by rejection, under the highest ratio found by climbing from the best proposals."""

    def log_ratio(x):
        return log_density(x) - envelope.logpdf(x)

    proposals = envelope.rvs(5 * N_EXACT, random_state=rng)
    ratios = np.concatenate([log_ratio(part) for part in np.array_split(proposals, 200)])
    starts = proposals[np.argsort(ratios)[-5:]]
    top = -min(optimize.minimize(lambda x: -log_ratio(x[None])[0], x).fun for x in starts)
    return proposals[ratios - top > np.log(rng.random(len(ratios)))][np.arange(N_EXACT)]


def gaussian_process(rng):
    """Log length, amplitude and noise of a GP: the wiggles are either signal or noise."""
    t = np.sort(rng.uniform(0, 10, 20))
    y = np.sin(0.6 * t) + 0.45 * np.sin(4 * t) + 0.2 * rng.standard_normal(20)
    squares = np.square(t[:, None] - t)
    prior = [stats.norm(0, 1), stats.norm(0, 1), stats.norm(-1, 1)]

    def log_posterior(x):
        length, amplitude, noise = np.exp(np.clip(x, -30, 30)).T[:, :, None, None]
        kernel = amplitude**2 * (np.exp(-squares / (2 * length**2)) + 1e-8 * np.eye(20))
        root = np.linalg.cholesky(kernel + noise**2 * np.eye(20))
        white = np.zeros((len(x), 20))
        for i in range(20):  # NumPy has no batched triangular solve
            white[:, i] = (y[i] - (root[:, i] * white).sum(axis=1)) / root[:, i, i]
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return log_prior(prior, x) - np.square(white).sum(axis=1) / 2 - volume - 10 * LOG_2PI

    def diagonalised(x):
        logs, which = np.unique(x[:, 0], return_inverse=True)
        values, vectors = np.linalg.eigh(np.exp(-squares / (2 * np.exp(2 * logs)[:, None, None])))
        variance = np.exp(2 * x[:, 1:2]) * (values[which] + 1e-8) + np.exp(2 * x[:, 2:])
        return log_prior(prior, x) + normal_fit((y @ vectors)[which], 0, np.sqrt(variance))

    log_z, exact = on_grid(diagonalised, [(-4, 4), (-3.5, 3), (-4.5, 0.7)], (200, 130, 130), rng)
    return Posterior(log_posterior, {"x0": np.zeros(3)}, log_z, exact)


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
    return Posterior(log_posterior, {"bounds": [(0, 1), (0, None)] + [(0, 1)] * 13}, log_z, exact)


def spectral_lines(rng):
    """Three lines of known width on a sloping continuum, two of them blended: six labellings."""
    wavelength = np.linspace(6540, 6590, 60)
    continuum = np.column_stack([np.ones(60), (wavelength - 6565) / 25])
    outer = [stats.uniform(6540, 50)] * 3

    def profiles(centres):
        return np.exp(-np.square((wavelength[:, None] - centres[:, None]) / 2) / 2)

    def flux(x):
        return (profiles(x[:, :3]) @ x[:, 3:6, None])[..., 0] + x[:, 6:] @ continuum.T

    y = rng.normal(flux(np.array([[6558, 6562.8, 6580, 3, 5, 2, 2, 0.4]]))[0], 0.3)

    def log_likelihood(x):
        return normal_fit(y, flux(x), np.full(60, 0.3))

    def integrate(centres, rng=None):
        design = np.dstack([profiles(centres), np.tile(continuum, (len(centres), 1, 1))])
        return linear_part(design, y, np.full((len(centres), 60), 0.3), [5.0] * 5, rng)

    window = [(6556.2, 6559.2), (6561.9, 6563.7), (6578.5, 6582.5)]
    log_z, x = on_grid(lambda x: integrate(x) + log_prior(outer, x), window, 64, rng)
    x = rng.permuted(x, axis=1)
    exact = np.hstack([x, integrate(x, rng)])
    prior = outer + [stats.norm(0, 5)] * 5
    return Posterior(log_likelihood, {"prior": prior}, log_z + np.log(6), exact)


def ranged_source(rng):
    """A position from its ranges to five beacons along a shore: an arc and its mirror image."""
    beacons = np.column_stack([np.linspace(-150, 150, 5), rng.normal(0, 6, 5)])

    def ranges(x):
        return np.linalg.norm(x[:, None] - beacons, axis=2)

    y = rng.normal(ranges(np.array([[520, 380]]))[0], 8)

    def log_likelihood(x):
        return normal_fit(y, ranges(x), np.full(5, 8.0))

    log_z, exact = on_grid(log_likelihood, [(300, 700), (-600, 600)], (1000, 3000), rng)
    return Posterior(log_likelihood, {"bounds": [(-2000, 2000)] * 2}, log_z, exact)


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
    return Posterior(log_posterior, {"x0": [y.mean(), y.std(), 0]}, log_z, exact)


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


def outlier_regression(rng):
    """A line with Student-t errors, which either follows or ignores a far group of points."""
    u = np.concatenate([rng.standard_normal(22), rng.normal(5, 0.3, 4)])
    y = np.where(np.arange(26) < 22, 1 + u, -0.5) + 0.33 * rng.standard_normal(26)
    prior = [stats.norm(0, 10), stats.norm(0, 10), stats.halfcauchy(scale=2)]

    def log_likelihood(x):
        intercept, slope, scale = x.T[:, :, None]
        return stats.t.logpdf(y, 3, intercept + slope * u, scale).sum(axis=1)

    window = [(-0.7, 2.5), (-0.9, 1.7), (0.1, 2.6)]
    log_z, exact = on_grid(lambda x: log_likelihood(x) + log_prior(prior, x), window, 130, rng)
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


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
    return Posterior(log_posterior, description, log_z, np.hstack([x, integrate(x, rng)]))


def dose_response(rng):
    """A Hill curve whose doses stop short of the plateau, so its height trades with the EC50."""
    dose = np.repeat([0.1, 0.3, 1, 3, 10, 30], 3)
    outer = [stats.loguniform(0.01, 10_000), stats.lognorm(0.5), stats.halfnorm(scale=10)]

    def occupancy(x):
        return special.expit(x[:, 1:2] * np.log(dose / x[:, :1]))

    y = rng.normal(5 + 100 * occupancy(np.array([[40, 1.1]]))[0], 4)

    def log_likelihood(x):
        return normal_fit(y, x[:, 3:4] + x[:, 4:] * occupancy(x), x[:, 2:3])

    def integrate(x, rng=None):
        design = np.stack([np.ones((len(x), 18)), occupancy(x)], axis=2)
        return linear_part(design, y, x[:, 2:] * np.ones(18), [20.0, 200.0], rng)

    def marginal(logs):
        return integrate(np.exp(logs)) + log_prior(outer, np.exp(logs)) + logs.sum(axis=1)

    window = np.log([(2, 10_000), (0.25, 8), (1.5, 16)])
    log_z, logs = on_grid(marginal, window, (170, 140, 60), rng)
    exact = np.hstack([np.exp(logs), integrate(np.exp(logs), rng)])
    prior = [*outer, stats.norm(0, 20), stats.norm(0, 200)]
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


MAKERS = {
    maker.__name__: maker
    for maker in (
        eccentric_orbit, two_steps, oral_dose, collinear_probit, gaussian_process, hospital_rates,
        spectral_lines, ranged_source, annual_maxima, capture_recapture, outlier_regression,
        cancelling_arma, dose_response,
    )
}  # fmt: skip


def make(name):
    """The named posterior, with its data fixed."""
    return MAKERS[name](np.random.default_rng(2025))

"""Linear, generalised linear and nonlinear regressions."""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.problems.densities import LOG_2PI, log_prior, normal_fit
from benchmarks.problems.quadrature import by_rejection, gauss_hermite, linear_part, on_grid
from benchmarks.problems.record import N_EXACT, Problem, with_draws


def linear_regression(n_data, p):
    """Linear regression with unknown noise, under flat priors in a far too wide box."""
    rng = np.random.default_rng(1)
    design = rng.normal(1, 1, (n_data, p))
    y = design @ np.arange(p) + 0.3 * rng.standard_normal(n_data)
    best, (squares,) = np.linalg.lstsq(design, y)[:2]
    root = np.linalg.cholesky(np.linalg.inv(design.T @ design))

    def log_density(x):
        misses = ((x[:, :p] @ design.T - y) ** 2).sum(axis=1)
        return -(n_data + 1) * np.log(x[:, p]) - misses / (2 * x[:, p] ** 2)

    def draw(rng, k):
        sd = np.sqrt(squares / rng.chisquare(n_data - p, k))[:, None]
        return np.c_[best + sd * (rng.standard_normal((k, p)) @ root.T), sd]

    return Problem(log_density, {"bounds": [(-100, 100)] * p + [(0, 50)]}, draw=draw)


def raw_regression(rng):
    """A quadratic in the calendar year, in raw units, from a rough starting point alone."""
    year = np.arange(1990.0, 2025)
    design = year[:, None] ** np.arange(3)
    y = 1e6 * (5 + 0.1 * (year - 2000) + 0.3 * rng.standard_normal(35))

    def log_posterior(x):
        return normal_fit(y, x[:, :3] @ design.T, np.exp(x[:, 3:]))

    basis, triangle = np.linalg.qr(design)
    squares, dof = np.square(y - basis @ (basis.T @ y)).sum(), 32
    sd = np.sqrt(squares / rng.chisquare(dof, N_EXACT))
    noisy = basis.T @ y + sd[:, None] * rng.standard_normal((N_EXACT, 3))
    log_z = special.gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares) - np.log(2)
    log_z -= np.linalg.slogdet(triangle)[1]
    exact = np.column_stack([np.linalg.solve(triangle, noisy.T).T, np.log(sd)])
    return with_draws(log_posterior, {"x0": [0, 1, 0, 14]}, log_z, exact)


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
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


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
    return with_draws(log_likelihood, {"prior": prior}, log_z, np.hstack([x, inputs]))


def collinear_logistic(rng):
    """Logistic regression on two inputs that are all but equal, with flat priors in a box."""
    first = rng.standard_normal(80)
    inputs = np.column_stack([np.ones(80), first, first + 1e-3 * rng.standard_normal(80)])
    signs = np.where(rng.random(80) < special.expit(inputs @ [0.3, 1, 0.5]), 1, -1)

    def log_likelihood(x):
        return special.log_expit(signs * (x @ inputs.T)).sum(axis=1)

    def sheared(u):
        return np.column_stack([u[:, :2], u[:, 2] - u[:, 1]])

    def inside(u):
        return np.where(np.abs(u[:, 2] - u[:, 1]) < 20, log_likelihood(sheared(u)), -np.inf)

    log_z, u = on_grid(inside, [(-2, 3), (-20, 20), (-0.5, 5)], (50, 400, 51), rng)
    return with_draws(log_likelihood, {"bounds": [(-20, 20)] * 3}, log_z, sheared(u))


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
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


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
    return with_draws(log_posterior, {"x0": np.zeros(6)}, log_z, mode + white @ root.T)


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
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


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
    return with_draws(log_posterior, {"x0": np.zeros(3)}, log_z, exact)

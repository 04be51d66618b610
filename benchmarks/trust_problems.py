"""Posteriors written as users write them, each with an answer that owes nothing to medsample.

The answers are closed forms, or sums over a fine grid after the linear parameters have been
integrated out. The data are simulated here, except for the eight schools (Rubin 1981).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

LOG_2PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class Posterior:
    function: Callable  # (k, p) -> (k,)
    description: dict  # keywords for ms.sample
    log_z: float
    exact: np.ndarray  # (n, p) independent draws


N_EXACT = 40_000


def on_grid(log_density, ranges, size, rng, refinements=0):
    """The log integral by the midpoint rule, and draws spread evenly within the cells.

    Each refinement cuts the cells that hold the mass into five along each axis.
    """
    low, high = np.array(ranges, float).T
    width, dim = (high - low) / size, len(low)
    points = low + (np.indices(np.broadcast_to(size, dim)).reshape(dim, -1).T + 0.5) * width
    inner = np.indices((5,) * dim).reshape(dim, -1).T - 2
    for level in range(refinements + 1):
        values = np.concatenate([log_density(part) for part in np.array_split(points, 200)])
        heavy = values > values.max() - 20
        if level == refinements or heavy.sum() * len(inner) > 200_000:
            break
        width = width / 5
        points = (points[heavy, None] + inner * width).reshape(-1, dim)
    chosen = rng.choice(len(points), N_EXACT, p=special.softmax(values))
    draws = points[chosen] + rng.uniform(-0.5, 0.5, (N_EXACT, dim)) * width
    return special.logsumexp(values) + np.log(width).sum(), draws


def linear_part(design, y, noise_sd, prior_sd, rng=None):
    """For designs (k, n, m) and normal coefficients: the log evidence, or else one draw each."""
    scaled, target = design / noise_sd[..., None], y / noise_sd
    precision = np.einsum("kni,knj->kij", scaled, scaled) + np.diag(1 / np.square(prior_sd))
    root = np.linalg.cholesky(precision)
    white = np.linalg.solve(root, np.einsum("kni,kn->ki", scaled, target)[..., None])
    if rng is not None:
        noisy = white + rng.standard_normal(white.shape)
        return np.linalg.solve(root.transpose(0, 2, 1), noisy)[..., 0]
    misfit = np.square(target).sum(axis=1) - np.square(white).sum(axis=(1, 2))
    volume = np.linalg.slogdet(root)[1] + np.log(prior_sd).sum() + np.log(noise_sd).sum(axis=1)
    return -misfit / 2 - volume - len(y) * LOG_2PI / 2


def normal_fit(y, mean, sd):
    return -(np.square((y - mean) / sd) / 2 + np.log(sd) + LOG_2PI / 2).sum(axis=1)


def log_prior(priors, x):
    return sum(prior.logpdf(column) for prior, column in zip(priors, x.T, strict=True))


def orbit(rng):
    """Radial velocities of a circular orbit with an unknown period."""
    t = np.sort(rng.uniform(0, 400, 30))
    y = 1 + 6 * np.sin(2 * np.pi * t / 17.3 + 0.2) + 2.2 * rng.standard_normal(30)
    outer = [stats.loguniform(2, 200), stats.halfnorm(scale=3)]

    def log_likelihood(x):
        period, jitter, amplitude, phase, offset = x.T[:, :, None]
        velocity = offset + amplitude * np.sin(2 * np.pi * t / period + phase)
        return normal_fit(y, velocity, np.hypot(1.5, jitter))

    def integrate(x, rng=None):
        angle = 2 * np.pi * t / x[:, :1]
        design = np.stack([np.sin(angle), np.cos(angle), np.ones_like(angle)], axis=2)
        return linear_part(design, y, np.hypot(1.5, x[:, 1:]) * np.ones(30), [10.0] * 3, rng)

    # A scan of the whole range puts only 1e-5 of the mass outside this window.
    window = [(16.5, 18.1), (0, 8)]
    log_z, x = on_grid(lambda x: integrate(x) + log_prior(outer, x), window, 400, rng)
    a, b, offset = integrate(x, rng).T
    exact = np.column_stack([x, np.hypot(a, b), np.arctan2(b, a) % (2 * np.pi), offset])
    prior = [*outer, stats.rayleigh(scale=10), stats.uniform(0, 2 * np.pi), stats.norm(0, 10)]
    return Posterior(log_likelihood, {"prior": prior, "periodic": [3]}, log_z, exact)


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, exact)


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
    return Posterior(log_likelihood, {"bounds": [(-20, 20)] * 3}, log_z, sheared(u))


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
    return Posterior(log_posterior, {"bounds": bounds}, log_z, np.hstack([x, effects]))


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
    return Posterior(log_likelihood, {"prior": outer + [stats.norm(0, 3)] * 2}, log_z, exact)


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
    return Posterior(log_posterior, {"x0": [0, 1, 0, 14]}, log_z, exact)


def cauchy(rng):
    """Five independent Cauchy variables."""
    return Posterior(
        lambda x: -np.log1p(np.square(x - 3)).sum(axis=1),
        {"x0": np.zeros(5)},
        5 * np.log(np.pi),
        3 + rng.standard_cauchy((N_EXACT, 5)),
    )


def shells(rng):
    """Two thin spherical shells in four dimensions."""
    centres = np.array([[-3.5, 0, 0, 0], [3.5, 0, 0, 0]])

    def log_density(x):
        radii = np.linalg.norm(x[:, None] - centres, axis=2)
        return special.logsumexp(-np.square((radii - 2) / 0.1) / 2, axis=1)

    def radial(r):
        return (3 * np.log(r) - np.square((r - 2) / 0.1) / 2)[:, 0]

    log_z, radius = on_grid(radial, [(1, 3)], 2000, rng)
    directions = stats.uniform_direction(4).rvs(N_EXACT, random_state=rng)
    exact = centres[rng.integers(2, size=N_EXACT)] + radius * directions
    return Posterior(log_density, {"bounds": [(-6, 6)] * 4}, log_z + np.log(4 * np.pi**2), exact)


def egg_box(rng):
    """Eighteen sharp peaks, most of them cut by the bounds."""

    def log_density(x):
        return (2 + np.cos(x / 2).prod(axis=1)) ** 5

    bounds = [(0, 10 * np.pi)] * 2
    return Posterior(log_density, {"bounds": bounds}, *on_grid(log_density, bounds, 1500, rng))


def rosenbrock(rng):
    """A chain of curved ridges in five dimensions, from a starting point alone."""
    parents = [0, 1, 0, 3]

    def log_density(x):
        ridges = x[:, 1:] - x[:, parents] ** 2
        return -4 * (x[:, 0] - 0.5) ** 2 - 50 * np.square(ridges).sum(axis=1)

    exact = np.sqrt([1 / 8] + [0.01] * 4) * rng.standard_normal((N_EXACT, 5)) + [0.5, 0, 0, 0, 0]
    for child, parent in enumerate(parents, 1):
        exact[:, child] += exact[:, parent] ** 2
    log_z = np.log(np.pi / 4) / 2 + 2 * np.log(np.pi / 50)
    return Posterior(log_density, {"x0": np.zeros(5)}, log_z, exact)


def spike_and_slab(rng):
    """A sharp peak on a broad one with the same centre, each with half the mass."""

    def log_density(x):
        spike, slab = (normal_fit(x, 0, np.full(8, sd)) for sd in (0.02, 1.0))
        return np.logaddexp(spike, slab)

    exact = rng.choice([0.02, 1.0], (N_EXACT, 1)) * rng.standard_normal((N_EXACT, 8))
    return Posterior(log_density, {"bounds": [(-7, 7)] * 8}, np.log(2), exact)


def simplex(rng):
    """Dirichlet proportions, with the constraint on their sum written as -inf."""
    alpha = np.array([1.0, 1, 2, 5, 1, 1])

    def log_density(x):
        return np.where(x.sum(axis=1) < 1, np.log(x) @ (alpha[:5] - 1), -np.inf)

    log_z = special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
    exact = rng.dirichlet(alpha, N_EXACT)[:, :5]
    return Posterior(log_density, {"bounds": [(0, 1)] * 5}, log_z, exact)


MAKERS = {
    maker.__name__: maker
    for maker in (
        orbit, change_point, epidemic, collinear_logistic, centred_schools, two_decays,
        raw_regression, cauchy, shells, egg_box, rosenbrock, spike_and_slab, simplex,
    )
}  # fmt: skip


def make(name):
    """The named posterior, with its data fixed."""
    return MAKERS[name](np.random.default_rng(2024))

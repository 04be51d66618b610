"""Families of posteriors, with the interface of trust_problems.py and a new member for each seed.

The size of the data, the strength of the signal and the parameterisation are all drawn, so a
family holds clear, doubtful and empty data alike. Each answer is a closed form, or a quadrature
over the whole prior range after the linear parameters have been integrated out.
"""

import numpy as np
from scipy import special, stats
from trust_problems import LOG_2PI, N_EXACT, Posterior, linear_part, log_prior, normal_fit, on_grid


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def any_orbit(rng):
    """A circular orbit, seen at random times or once a night, which gives the period aliases."""
    n, span = rng.integers(15, 50), round(log_uniform(rng, 60, 400))
    t = rng.uniform(0, span, n)
    if rng.random() < 0.6:
        t = rng.choice(span, n, replace=False) + rng.normal(0, log_uniform(rng, 0.005, 0.1), n)
    t -= rng.choice([0, t.mean()])
    shortest, longest = log_uniform(rng, 0.8, 4), log_uniform(rng, 50, 300)
    angle = 2 * np.pi * t / log_uniform(rng, shortest, longest / 2) + rng.uniform(0, 2 * np.pi)
    y = rng.normal(rng.normal(0, 3) + log_uniform(rng, 1.5, 10) * np.sin(angle), 2)
    outer = [stats.loguniform(shortest, longest), stats.uniform(0, 6)]
    polar, periodic = rng.random(2) < 0.7

    def log_likelihood(x):
        period, jitter, a, b, offset = x.T[:, :, None]
        angle = 2 * np.pi * t / period
        wave = a * np.sin(angle + b) if polar else a * np.sin(angle) + b * np.cos(angle)
        return normal_fit(y, offset + wave, np.hypot(1.5, jitter))

    def integrate(x, rng=None):
        angle = 2 * np.pi * t * x[:, :1]
        design = np.stack([np.sin(angle), np.cos(angle), np.ones_like(angle)], axis=2)
        return linear_part(design, y, np.hypot(1.5, x[:, 1:]) * np.ones(n), [8.0] * 3, rng)

    def marginal(x):  # over the frequency, in which the peaks are equally wide
        periods = np.column_stack([1 / x[:, 0], x[:, 1]])
        return integrate(x) + log_prior(outer, periods) - 2 * np.log(x[:, 0])

    size = round(30 * span / shortest), 16
    log_z, x = on_grid(marginal, [(1 / longest, 1 / shortest), (0, 6)], size, rng, refinements=2)
    a, b, offset = integrate(x, rng).T
    wave, waves = [a, b], [stats.norm(0, 8)] * 2
    if polar:
        wave = [np.hypot(a, b), np.arctan2(b, a) % (2 * np.pi)]
        waves = [stats.rayleigh(scale=8), stats.uniform(0, 2 * np.pi)]
    description = {"prior": [*outer, *waves, stats.norm(0, 8)]}
    description["periodic"] = [3] if polar and periodic else None
    exact = np.column_stack([1 / x[:, 0], x[:, 1], *wave, offset])
    return Posterior(log_likelihood, description, log_z, exact)


def any_line(rng):
    """One spectral line of unknown place and width, fitted to a spectrum with up to three."""
    n, degree = rng.integers(100, 300), rng.integers(0, 4)
    t, narrowest = np.linspace(-1, 1, n), 2 / n
    continuum = np.polynomial.legendre.legvander(t, degree)
    y = rng.normal(continuum @ rng.normal(0, 2, degree + 1), 1)
    strength = rng.uniform(3, 8)
    for width in log_uniform(rng, narrowest, 0.05, rng.integers(1, 4)):
        line = np.exp(-np.square((t - rng.uniform(-0.9, 0.9)) / width) / 2)
        y += strength * line / np.linalg.norm(line)
    outer = [stats.uniform(-1, 2), stats.uniform(np.log(narrowest), np.log(0.2 / narrowest))]

    def profile(x):
        return np.exp(-np.square((t - x[:, :1]) / np.exp(x[:, 1:2])) / 2)

    def log_likelihood(x):
        return normal_fit(y, x[:, 2:3] * profile(x) + x[:, 3:] @ continuum.T, 1.0)

    def integrate(x, rng=None):
        design = np.dstack([profile(x), np.broadcast_to(continuum, (len(x), n, degree + 1))])
        return linear_part(design, y, np.ones((len(x), n)), [3.0] * (degree + 2), rng)

    ranges = [prior.support() for prior in outer]
    log_z, x = on_grid(
        lambda x: integrate(x) + log_prior(outer, x), ranges, (8 * n, 30), rng, refinements=2
    )
    linear = np.vstack([integrate(part, rng) for part in np.array_split(x, 20)])
    prior = outer + [stats.norm(0, 3)] * (degree + 2)
    return Posterior(log_likelihood, {"prior": prior}, log_z, np.hstack([x, linear]))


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
    return Posterior(log_likelihood, {"prior": prior}, log_z, np.hstack([x, integrate(x, rng)]))


def scattered_modes(rng, shape):
    """Two to eight modes in a box, with their own weights, orientations and sizes.

    `shape(dim)` gives the log-density of the standard mode, and a function that draws from it.
    """
    dim, k = rng.integers(2, 13), rng.integers(2, 9)
    weights, means = rng.dirichlet(np.full(k, 2.0)), rng.uniform(-6, 6, (k, dim))
    widths = log_uniform(rng, 0.15, 0.6, (k, 1)) * log_uniform(rng, 0.5, 1.4, (k, dim))
    roots = np.array([stats.ortho_group.rvs(dim, random_state=rng) * row for row in widths])
    whiteners = np.linalg.inv(roots).transpose(0, 2, 1)
    heights = np.log(weights / widths.prod(axis=1))
    standard, draw = shape(dim)

    def log_density(x):
        terms = standard((x - means[:, None]) @ whiteners) + heights[:, None]
        return special.logsumexp(terms, axis=0)

    labels = rng.choice(k, N_EXACT, p=weights)
    exact = means[labels] + (roots[labels] @ draw(N_EXACT)[..., None])[..., 0]
    inside = (np.abs(exact) < 10).all(axis=1)
    return Posterior(
        log_density, {"bounds": [(-10, 10)] * dim}, np.log(inside.mean()), exact[inside]
    )


def bent_normal(rng, dim, bend):
    def log_pdf(u):
        across = u[..., 1] - bend * u[..., 0] ** 2
        return -(np.square(u).sum(axis=-1) - u[..., 1] ** 2 + across**2 + dim * LOG_2PI) / 2

    def draw(n):
        u = rng.standard_normal((n, dim))
        u[:, 1] += bend * u[:, 0] ** 2
        return u

    return log_pdf, draw


def any_normals(rng):
    return scattered_modes(rng, lambda dim: bent_normal(rng, dim, 0.0))


def any_ridges(rng):
    return scattered_modes(rng, lambda dim: bent_normal(rng, dim, log_uniform(rng, 0.02, 0.3)))


def any_students(rng):
    def student(dim):
        t = stats.multivariate_t(np.zeros(dim), df=log_uniform(rng, 5, 30), seed=rng)

        def log_pdf(u):
            return t.logpdf(u.reshape(-1, dim)).reshape(u.shape[:-1])

        return log_pdf, t.rvs

    return scattered_modes(rng, student)


MAKERS = {
    maker.__name__: maker
    for maker in (any_orbit, any_line, any_steps, any_normals, any_students, any_ridges)
}


def make(name, seed):
    """The member of the named family that `seed` draws."""
    return MAKERS[name](np.random.default_rng([2026, seed]))

"""Random families of modes scattered in a box."""

import numpy as np
from scipy import stats

from benchmarks.problems.densities import LOG_2PI, log_uniform
from benchmarks.problems.record import N_EXACT, with_draws


def random_box(rng, low, high, margins=(1, 12)):
    """Bounds beyond `low` and `high`, each by its own log-uniform margin."""
    below, above = log_uniform(rng, *margins, (2, len(low)))
    return low - below, high + above


def scattered_modes(rng, shape):
    """Two to eight modes in a lopsided box, with their own weights, orientations and sizes.

    Each face lies 1 to 12 units beyond the outermost mode. A third of the boxes have a mode in a
    corner of the modes' range.
    `shape(dim)` gives the log-density of the standard mode, and a function that draws from it.
    """
    dim, k = rng.integers(2, 13), rng.integers(2, 9)
    weights, means = rng.dirichlet(np.full(k, 2.0)), rng.uniform(-6, 6, (k, dim))
    if rng.random() < 1 / 3:
        means[0] = rng.choice([-6, 6], dim)
    low, high = random_box(rng, means.min(axis=0), means.max(axis=0))
    widths = log_uniform(rng, 0.15, 0.6, (k, 1)) * log_uniform(rng, 0.5, 1.4, (k, dim))
    roots = np.array([stats.ortho_group.rvs(dim, random_state=rng) * row for row in widths])
    whiteners = np.linalg.inv(roots).transpose(0, 2, 1)
    heights = np.log(weights / widths.prod(axis=1))
    standard, draw = shape(dim)

    def log_density(x):
        terms = standard((x - means[:, None]) @ whiteners) + heights[:, None]
        return np.logaddexp.reduce(terms, axis=0)

    labels = rng.choice(k, N_EXACT, p=weights)
    exact = means[labels] + (roots[labels] @ draw(N_EXACT)[..., None])[..., 0]
    inside = ((exact > low) & (exact < high)).all(axis=1)
    return with_draws(
        log_density,
        {"bounds": list(zip(low, high, strict=True))},
        np.log(inside.mean()),
        exact[inside],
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


def any_skewed(rng):
    def sinh_arcsinh(dim):
        """Along each axis, one tail is up to e times as long as the other."""
        skew = rng.uniform(-0.5, 0.5, dim)

        def log_pdf(u):
            y = np.sinh(np.arcsinh(u) - skew)
            return (np.log((1 + y**2) / (1 + u**2)) - y**2 - LOG_2PI).sum(axis=-1) / 2

        return log_pdf, lambda n: np.sinh(np.arcsinh(rng.standard_normal((n, dim))) + skew)

    return scattered_modes(rng, sinh_arcsinh)


FAMILIES = (any_normals, any_students, any_ridges, any_skewed)

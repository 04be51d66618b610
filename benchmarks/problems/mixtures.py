"""Normals, mixtures and other densities whose modes are fixed."""

from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.problems.densities import LOG_2PI, ar1, normal_fit
from benchmarks.problems.quadrature import (
    on_grid,
)
from benchmarks.problems.record import N_EXACT, Problem, boxed, in_box, with_draws


def normal_mixture(weights, means, covs, box):
    weights, means = np.array(weights, float), np.array(means, float)
    roots = np.linalg.cholesky(np.array(covs, float))
    whiten = np.linalg.inv(roots)
    p = means.shape[1]
    const = np.log(weights) - np.linalg.slogdet(roots)[1] - p * LOG_2PI / 2

    def log_pdf(x):
        z = (x[None] - means[:, None]) @ whiten.transpose(0, 2, 1)
        return np.logaddexp.reduce(const[:, None] - (z * z).sum(axis=2) / 2, axis=0)

    def draw(rng, k):
        c = rng.choice(len(weights), k, p=weights)
        return means[c] + np.einsum("kij,kj->ki", roots[c], rng.standard_normal((k, p)))

    return in_box(log_pdf, draw, box)


def normal(p):
    return normal_mixture([1], [np.zeros(p)], [ar1(p, 0.9)], [(-6, 6)] * p)


def three_normals():
    covs = [np.eye(2), ar1(2, 0.9), [[1, -0.9], [-0.9, 1]]]
    means = [(0, 0), (-3, -3), (2, 2)]
    return normal_mixture([0.34, 0.33, 0.33], means, covs, [(-9, 9)] * 2)


def twenty_modes():
    means = [
        (2.18, 5.76), (8.67, 9.59), (4.24, 8.48), (8.41, 1.68), (3.93, 8.82),
        (3.25, 3.47), (1.70, 0.50), (4.59, 5.60), (6.91, 5.81), (6.87, 5.40),
        (5.41, 2.65), (2.70, 7.88), (4.98, 3.70), (1.14, 2.39), (8.33, 9.50),
        (4.93, 1.50), (1.83, 0.09), (2.26, 0.31), (5.54, 6.86), (1.69, 8.11),
    ]  # fmt: skip
    covs = [0.01 * np.eye(2)] * 20
    return normal_mixture([0.05] * 20, means, covs, [(-1, 11)] * 2)


def two_modes(variance):
    """Ten dimensions. The taller mode holds a fifth of the mass; heat shrinks its share."""
    means = [np.full(10, -3.0), np.full(10, 3.0)]
    covs = [variance * np.eye(10), ar1(10, 0.5)]
    return normal_mixture([0.2, 0.8], means, covs, [(-10, 10)] * 10)


def opposite_modes(p, gap, sd):
    covs = [sd**2 * np.eye(p), sd**2 * 2 * ar1(p, 0.6)]
    means = [np.full(p, -gap), np.full(p, gap)]
    return boxed(normal_mixture([0.3, 0.7], means, covs, [(-10, 10)] * p))


def two_students(p):
    parts = [
        stats.multivariate_t(np.full(p, -3.0), 0.4 * ar1(p, 0.7), 10),
        stats.multivariate_t(np.linspace(4, 1, p), 0.7, 10),
    ]

    def log_pdf(x):
        return np.atleast_1d(
            np.logaddexp(np.log(0.4) + parts[0].logpdf(x), np.log(0.6) + parts[1].logpdf(x))
        )

    def draw(rng, k):
        return np.where(rng.random((k, 1)) < 0.4, parts[0].rvs(k, rng), parts[1].rvs(k, rng))

    return in_box(log_pdf, draw, [(-10, 10)] * p)


def spike_and_slab(rng):
    """A sharp peak on a broad one with the same centre, each with half the mass."""

    def log_density(x):
        spike, slab = (normal_fit(x, 0, np.full(8, sd)) for sd in (0.02, 1.0))
        return np.logaddexp(spike, slab)

    exact = rng.choice([0.02, 1.0], (N_EXACT, 1)) * rng.standard_normal((N_EXACT, 8))
    return with_draws(log_density, {"bounds": [(-7, 7)] * 8}, np.log(2), exact)


def egg_box(rng):
    """Eighteen sharp peaks, most of them cut by the bounds."""

    def log_density(x):
        return (2 + np.cos(x / 2).prod(axis=1)) ** 5

    bounds = [(0, 10 * np.pi)] * 2
    return with_draws(log_density, {"bounds": bounds}, *on_grid(log_density, bounds, 1500, rng))


def galaxy(k, equal_variance, log_z):
    """A k-component normal mixture on 82 galaxy velocities, with the priors of Chib (1995).

    Parameters: k means, one or k variances, and k - 1 stick-breaking fractions.
    """
    y = np.loadtxt(Path(__file__).parents[1] / "data/galaxies.csv", skiprows=1) / 1000
    n_var = 1 if equal_variance else k

    def log_likelihood(x):
        mean, var, stick = x[:, :k, None], x[:, k : k + n_var, None], x[:, k + n_var :]
        ones = np.ones((len(x), 1))
        weight = np.c_[stick, ones] * np.c_[ones, np.cumprod(1 - stick, axis=1)]
        with np.errstate(divide="ignore"):
            parts = np.log(weight)[:, :, None] - ((y - mean) ** 2 / var + np.log(var) + LOG_2PI) / 2
        return np.logaddexp.reduce(parts, axis=1).sum(axis=1)

    prior = [stats.norm(20, 10)] * k + [stats.invgamma(3, scale=20)] * n_var
    prior += [stats.beta(1, k - 1 - i) for i in range(k - 1)]
    return Problem(log_likelihood, {"prior": prior}, log_z)

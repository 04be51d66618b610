"""Curved ridges, rings, shells and funnels."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import LOG_2PI, normal_fit
from benchmarks.problems.quadrature import on_grid
from benchmarks.problems.record import N_EXACT, Problem, in_box, with_draws


def banana():
    def log_pdf(x):
        ridge = x[:, 1] + 0.03 * x[:, 0] ** 2 - 3
        return -(x[:, 0] ** 2) / 200 - ridge**2 / 2 - np.log(20 * np.pi)

    def draw(rng, k):
        a = 10 * rng.standard_normal(k)
        return np.c_[a, rng.standard_normal(k) + 3 - 0.03 * a**2]

    return in_box(log_pdf, draw, [(-40, 40), (-50, 10)])


def twisted(p):
    """A banana in the first two of p coordinates."""

    def log_density(x):
        return -((x[:, 1] - 0.8 * x[:, 0] ** 2) ** 2) / 0.5 - (x**2).sum(1) / 2 + x[:, 1] ** 2 / 2

    def draw(rng, k):
        x = rng.standard_normal((k, p))
        x[:, 1] = x[:, 1] / 2 + 0.8 * x[:, 0] ** 2
        return x

    return Problem(log_density, {"bounds": [(-6, 6), (-5, 25)] + [(-8, 8)] * (p - 2)}, draw=draw)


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
    return with_draws(log_density, {"x0": np.zeros(5)}, log_z, exact)


def funnel(p=10):
    def log_pdf(x):
        v = x[:, 0]
        rest = (x[:, 1:] ** 2).sum(axis=1) * np.exp(-v)
        return -(v**2 + rest + (p - 1) * v + p * LOG_2PI) / 2

    def draw(rng, k):
        z = rng.standard_normal((k, p))
        return np.c_[z[:, 0], z[:, 1:] * np.exp(z[:, :1] / 2)]

    return in_box(log_pdf, draw, [(-6, 6)] + [(-20, 20)] * (p - 1))


def ring():
    def log_pdf(x):
        r = np.hypot(*x.T)
        return stats.norm.logpdf(r, 3, 0.4) - np.log(2 * np.pi * r)

    def draw(rng, k):
        angle = rng.uniform(0, 2 * np.pi, k)
        return rng.normal(3, 0.4, (k, 1)) * np.c_[np.cos(angle), np.sin(angle)]

    return in_box(log_pdf, draw, [(-6, 6)] * 2)


def thin_ring():
    def draw(rng, k):
        radius = rng.normal(3, 0.2, 3 * k)
        radius = radius[4.5 * rng.random(3 * k) < radius][:k]
        angle = rng.uniform(0, 2 * np.pi, k)
        return radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]

    return Problem(
        lambda x: -((np.hypot(*x.T) - 3) ** 2) / 0.08, {"bounds": [(-6, 6)] * 2}, draw=draw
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
    return with_draws(log_density, {"bounds": [(-6, 6)] * 4}, log_z + np.log(4 * np.pi**2), exact)


def ranged_source(rng):
    """A position from its ranges to five beacons along a shore: an arc and its mirror image."""
    beacons = np.column_stack([np.linspace(-150, 150, 5), rng.normal(0, 6, 5)])

    def ranges(x):
        return np.linalg.norm(x[:, None] - beacons, axis=2)

    y = rng.normal(ranges(np.array([[520, 380]]))[0], 8)

    def log_likelihood(x):
        return normal_fit(y, ranges(x), np.full(5, 8.0))

    log_z, exact = on_grid(log_likelihood, [(300, 700), (-600, 600)], (1000, 3000), rng)
    return with_draws(log_likelihood, {"bounds": [(-2000, 2000)] * 2}, log_z, exact)

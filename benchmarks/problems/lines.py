"""Spectral lines and transits: a narrow feature somewhere on a baseline."""

import numpy as np
from scipy import stats

from benchmarks.problems.densities import log_prior, log_uniform, normal_fit
from benchmarks.problems.quadrature import linear_part, on_grid
from benchmarks.problems.record import with_draws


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
    return with_draws(log_likelihood, {"prior": prior}, log_z + np.log(6), exact)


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
    return with_draws(log_likelihood, {"prior": prior}, log_z, exact)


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
    return with_draws(log_likelihood, {"prior": prior}, log_z, np.hstack([x, linear]))

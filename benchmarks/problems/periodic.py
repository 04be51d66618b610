"""Periodic signals, whose aliases are narrow modes."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import LOG_2PI, log_prior, log_uniform, normal_fit
from benchmarks.problems.quadrature import flat_part, in_parts, linear_part, on_grid, on_grids
from benchmarks.problems.record import with_draws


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
    return with_draws(log_likelihood, {"prior": prior, "periodic": [3]}, log_z, exact)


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
    return with_draws(log_likelihood, {"prior": prior, "periodic": [2, 4]}, log_z, exact)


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
    return with_draws(log_likelihood, description, log_z, np.column_stack([x, phase]))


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
    return with_draws(log_posterior, {"bounds": [*box, (0, 3), (-8, 0)]}, log_z, exact)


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
    return with_draws(log_likelihood, description, log_z, exact)

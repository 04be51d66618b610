"""Random calibration problems under wide priors: ODE systems, sums of peaks and rational curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numba import njit
from scipy import stats


@dataclass
class Simulator:
    simulate: Callable
    observed: np.ndarray
    prior: dict  # the costly parameters, and then the noise's
    noise: object
    best: np.ndarray  # the true costly parameters, from which only the reference starts

    @property
    def n_costly(self):
        return len(self.best)


def observe(rng, simulate, truth, priors):
    """Noise of 0.3% to 10% of the signal, known to half of the problems."""
    clean = simulate(truth)
    sd = clean.std() * 10 ** rng.uniform(-2.5, -1)
    prior, noise = {f"p{i}": entry for i, entry in enumerate(priors)}, sd
    if rng.random() < 0.5:
        prior["sigma"], noise = stats.loguniform(sd / 30, sd * 100), "sigma"
    return Simulator(simulate, rng.normal(clean, sd), prior, noise, np.asarray(truth))


def wide(rng, value, most_decades=6):
    """A prior around a positive value: log-uniform, log-normal or uniform, and off centre."""
    decades, at = rng.uniform(1, most_decades), rng.uniform(0.15, 0.85)
    kind = rng.choice(3, p=[0.6, 0.2, 0.2])
    if kind == 0:
        return stats.loguniform(value * 10 ** (-decades * at), value * 10 ** (decades * (1 - at)))
    if kind == 1:
        return stats.lognorm(decades / 2, scale=value * np.exp(decades / 2 * stats.norm.ppf(at)))
    return (value / rng.uniform(2, 20), value * rng.uniform(2, 8))


def compartments(rng):
    """A chain of two or three compartments with losses, each of which is measured."""
    n, times = int(rng.integers(2, 4)), np.geomspace(0.05, 20, 14)

    def simulate(x):
        rates = np.diag(-x[1 : n + 1]) + np.diag(x[n + 1 :], -1) - np.diag(np.r_[x[n + 1 :], 0])
        speeds, modes = np.linalg.eig(rates)
        start = np.linalg.lstsq(modes, np.eye(n)[0] * x[0])[0]
        return (modes @ (start[:, None] * np.exp(np.outer(speeds, times)))).real.ravel()

    truth = np.r_[10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-1.2, 0.3, 2 * n - 1)]
    return observe(rng, simulate, truth, [wide(rng, value) for value in truth])


@njit
def _slopes(kind, y, k):
    if kind == 0:  # an epidemic with a latent stage
        infected = k[0] * y[0] * y[2]
        return np.array([-infected, infected - k[1] * y[1], k[1] * y[1] - k[2] * y[2]])
    if kind == 1:  # growth on a substrate, with a product
        growth = k[0] * y[0] * y[2] / (k[1] + abs(y[0]))
        return np.array([-growth, k[2] * y[2], growth - k[2] * y[2]])
    return np.array([y[0] * (k[0] - k[1] * y[2] - 0.1 * y[0]), 0.0, y[2] * (k[1] * y[0] - k[2])])


@njit
def _solve(kind, x):
    y, h, outputs = np.array([1.0, 0.0, x[3]]), 0.05, np.empty((30, 2))
    for i in range(30):
        for _ in range(10):
            a = _slopes(kind, y, x)
            b = _slopes(kind, y + h / 2 * a, x)
            c = _slopes(kind, y + h / 2 * b, x)
            y = y + h / 6 * (a + 2 * b + 2 * c + _slopes(kind, y + h * c, x))
        outputs[i] = y[0], y[2]
    return outputs.T.ravel()


def dynamics(rng):
    """One of three nonlinear systems, whose fixed steps blow up at high rates."""
    kind = int(rng.integers(3))
    usual = [(1.8, 0.8, 0.4, 0.02), (1.0, 0.3, 0.15, 0.03), (0.7, 0.8, 0.5, 0.4)][kind]
    truth = usual * np.exp(rng.normal(0, 0.3, 4))
    return observe(rng, partial(_solve, kind), truth, [wide(rng, value, 4) for value in truth])


def peaks(rng):
    """One to three peaks on a baseline, each within its own stretch of the axis."""
    n, t = int(rng.integers(1, 4)), np.linspace(0, 1, 120)

    def simulate(x):
        height, place, width = x[1:].reshape(n, 3).T[:, :, None]
        return x[0] + (height * np.exp(-np.square((t - place) / width) / 2)).sum(axis=0)

    truth, priors = [rng.normal()], [stats.norm(0, 5)]
    for i in range(n):
        height, width = rng.uniform(1, 5), rng.uniform(0.06, 0.2) / n
        truth += [height, (i + rng.uniform(0.2, 0.8)) / n, width]
        priors += [wide(rng, height, 4), (i / n, (i + 1) / n), wide(rng, width, 2)]
    return observe(rng, simulate, np.array(truth), priors)


def rational(rng):
    """A ratio of polynomials with positive coefficients, whose posterior is a thin, bent ridge."""
    above, below, t = int(rng.integers(2, 4)), int(rng.integers(1, 4)), np.linspace(0, 5, 60)

    def simulate(x):
        return np.polyval(x[:above], t) / np.polyval(np.r_[x[above:], 1], t)

    truth = 10 ** rng.uniform(-1, 1, above + below)
    return observe(rng, simulate, truth, [wide(rng, value, 3) for value in truth])


def decays(rng):
    """Two or three decays that can swap, under priors that are alike or only overlap."""
    n, t = int(rng.choice([2, 2, 3])), np.geomspace(0.01, 30, 40)
    truth = np.c_[
        rng.uniform(1, 3, n), 10 ** (np.arange(n) - 1 + rng.uniform(-0.2, 0.2, n))
    ].ravel()
    shifts = rng.uniform(0.5, 2, n) ** (rng.random() < 0.4)
    priors = [p for s in shifts for p in ((0, 10), stats.loguniform(1e-3 * s, 1e2 * s**2))]
    return observe(rng, lambda x: x[::2] @ np.exp(-np.outer(x[1::2], t)), truth, priors)


def plateaus(rng):
    """Uptake and loss, with a step that may be too fast to see and a leak that may be too slow."""
    t = np.linspace(0.5, 10, 15)

    def simulate(x):
        dose, uptake, loss, leak = x
        return dose * -np.expm1(-uptake * t) * np.exp(-loss * t) - leak * np.sqrt(t)

    truth = np.array([5, 10 ** rng.uniform(0.3, 1.3), 0.2, 10 ** rng.uniform(-3.5, -1)])
    return observe(rng, simulate, truth, [stats.loguniform(v / 1e3, v * 1e3) for v in truth])


def rough(rng):
    """A system whose outputs have a solver's error, of a hundredth to a tenth of the noise."""
    smooth, share = dynamics(rng), 10 ** rng.uniform(-2, -1)
    size = share * (smooth.observed - smooth.simulate(smooth.best)).std() / 3

    def simulate(x):
        return smooth.simulate(x) + size * np.sin(1e7 * np.log(x).sum() * np.arange(1, 61) ** 0.5)

    return replace(smooth, simulate=simulate)


FAMILIES = {
    maker.__name__: maker
    for maker in (compartments, dynamics, peaks, rational, decays, plateaus, rough)
}

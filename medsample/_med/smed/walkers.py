"""A population that follows the surrogate, to give its shape and places to search from."""

import numpy as np

from medsample._core.types import Array
from medsample._med.surrogate.model import Model


def renew(model: Model, walkers: Array, size: int, heat: float, rng: np.random.Generator) -> Array:
    """`size` starts: the walkers that are still high, and good runs, which may be in new modes."""
    runs, n = model.runs, len(walkers)
    values = np.r_[model.forecast(walkers).supported, runs.log_density] / heat
    weights = np.exp(np.minimum(values - runs.top / heat + 3 + runs.chart.dim, 0))
    weights[n:] *= max(1.0, 0.3 * n / weights[n:].sum())
    return rng.choice(np.vstack([walkers, runs.points]), size, p=weights / weights.sum())


def wander(
    model: Model, walkers: Array, heat: float, steps: int, rng: np.random.Generator
) -> Array:
    """Rough draws from the surrogate at temperature `heat`, by Metropolis steps from `walkers`."""
    walkers, (size, d) = walkers.copy(), walkers.shape
    values = model.forecast(walkers).supported / heat
    stride = 1.0
    for _ in range(steps):
        differences = walkers[rng.permutation(size)] - walkers[rng.permutation(size)]
        noise = stride * rng.standard_normal((size, d)) @ model.frame.root
        kind = rng.random((size, 1))
        lengths = 2.5 / np.sqrt(d) * np.exp(-rng.exponential(0.8, (size, 1)))
        moves = lengths * np.where(kind < 0.35, noise, differences)
        trials = walkers + np.where(kind > 0.85, differences, moves)  # whole ones swap modes
        trial_values = model.forecast(trials).supported / heat
        accepted = trial_values > values - rng.exponential(size=size)
        walkers[accepted], values[accepted] = trials[accepted], trial_values[accepted]
        stride *= np.exp(3 * (accepted[kind[:, 0] < 0.35].mean() - 0.35))
    return walkers

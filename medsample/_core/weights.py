"""Small calculations on importance weights."""

import numpy as np
from scipy.optimize import brentq

from medsample._core.types import Array, Indices

_POWER_TOLERANCE = 0.02  # relative; it moves the effective sample size by about as much
_UNDERFLOW = -700  # the exponential of less is subnormal, and slow to compute with
_MIN_CAP = 5  # times the mean weight; lighter weights are ordinary, and need no cap
_MIN_KEPT = 0.1  # of the weight; even a sample that the cap cut more from shows where to look
_NO_CHANGE = 0.01  # in a log weight


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    if not weights.any():
        return 0.0
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / np.square(weights).sum())


def resample(weights: Array, n: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling."""
    edges = np.cumsum(weights)
    levels = (np.arange(n) + rng.random()) * (edges[-1] / n)
    return np.minimum(np.searchsorted(edges, levels, side="right"), np.flatnonzero(weights)[-1])


def normalise(log_weights: Array) -> Array:
    """Weights that sum to 1. At least one must be positive."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(), _UNDERFLOW))
    weights[log_weights == -np.inf] = 0
    return weights / weights.sum()


def prune(weights: Array, floor: float, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Drop points lighter than `floor` at random, without bias. Returns rows and new weights."""
    rows = np.flatnonzero(rng.random(len(weights)) * floor < weights)
    return rows, np.maximum(weights[rows], floor)


def training_weights(log_weights: Array) -> Array:
    """Weights capped so that no few points rule the fit, summing to its effective size."""
    weights = normalise(log_weights)
    n_capped = int(np.sqrt(np.count_nonzero(weights)) / 2)
    cap = np.partition(weights, -1 - n_capped)[-1 - n_capped]
    capped = np.minimum(weights, max(cap, _MIN_CAP / len(weights)))
    if effective_size(capped) < n_capped:  # a few points dwarf all others
        capped = np.minimum(weights, cap)
    # What the cap cut off is bias, so a sample is worth less the more it lost.
    ess = effective_size(capped) * max(capped.sum(), _MIN_KEPT) ** 2
    return capped * (ess / capped.sum())


def largest_power(log_weights: Array, log_factors: Array, keep: float, most: float) -> float:
    """The largest power, up to `most`, of the factors that keeps the share `keep` of the ESS."""
    wanted = keep * effective_size(normalise(log_weights))
    log_factors = log_factors - log_factors.max()

    def spare(log_power: float) -> float:
        return effective_size(normalise(log_weights + np.exp(log_power) * log_factors)) - wanted

    if spare(np.log(most)) >= 0:
        return most
    # In the logarithm, since the factors can span any range. The lower end changes no weight by 1%.
    lowest = np.log(min(most, _NO_CHANGE / -log_factors.min()))
    if spare(lowest) <= 0:
        return float(np.exp(lowest))
    root = brentq(spare, lowest, np.log(most), xtol=_POWER_TOLERANCE)
    return float(np.exp(root - _POWER_TOLERANCE))


def acceptance_by_state(weights: Array) -> Array:
    """For each draw as the current state, the chance that an independent proposal is accepted."""
    order = np.argsort(weights)
    ranked = weights[order]
    chances = np.empty(len(weights))
    lighter = np.cumsum(ranked) / np.maximum(ranked, 1e-300)
    chances[order] = (lighter + np.arange(len(weights))[::-1]) / len(weights)
    return chances

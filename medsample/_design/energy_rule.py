"""The sequential rules as Joseph et al. (2015) print them, and the search for their optimum."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from medsample._core.checks import check_count
from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._med.criterion import separations, shrink_margin, soft_minimum
from medsample.doe import maximin_lhd

Score: TypeAlias = Callable[[Array], Array]

_LEADERS, _OFFSPRING = 4, 24  # each round of the search: a few peaks, about a hundred trials
_THRESHOLD = 0.01  # of the highest density: Δₙ of (11) at the end of the initial design
_SEARCH_LENGTHS = (1.0, 0.15)  # of the first round's steps and the last's, over √d
_LOG_STRETCH = (-0.5, 0.7)  # a normal's mean and deviation, so that the rounds' lengths overlap
_MIN_CANDIDATES = 1024  # a power of two for Sobol's balance


def log_separation(
    new: Array, new_log_f: Array, old: Array, old_log_f: Array, k: float | None = None
) -> Array:
    """-log(Σ (q(old) q(new) / distance)^k) / k for each new point. (10) makes it largest."""
    new, old = np.ascontiguousarray(new), np.ascontiguousarray(old)
    each = separations(new, new_log_f, old, old_log_f, 2.0)
    return soft_minimum(each, 4 * new.shape[1] if k is None else k, axis=1)


def repelling(log_f: Array, n_initial: int, d: int) -> NDArray[np.bool_]:
    """The set Iₙ of (11): which runs are above the threshold Δₙ."""
    return log_f > log_f.max() + np.log(_THRESHOLD) + np.log(n_initial / len(log_f)) / d


def random_search(
    score: Score,
    candidates: Array,
    root: Array,
    fold: Callable[[Array], Array],
    rng: np.random.Generator,
    rounds: int = 3,
) -> Array:
    """The best of `candidates`, improved by ever smaller steps of the shape `root`."""
    points, values = candidates, score(candidates)
    d = points.shape[1]
    for length in np.geomspace(*_SEARCH_LENGTHS, rounds) / np.sqrt(d):
        best = np.argsort(-values, kind="stable")[:_LEADERS]
        parents = np.repeat(points[best], _OFFSPRING, axis=0)
        lengths = length * np.exp(rng.normal(*_LOG_STRETCH, (len(parents), 1)))
        trials = fold(parents + lengths * rng.standard_normal(parents.shape) @ root)
        points, values = np.vstack([points[best], trials]), np.r_[values[best], score(trials)]
    return points[values.argmax()]


def reflect(u: Array, is_interval: NDArray[np.bool_] | bool = True) -> Array:
    """Bring linear coordinates that overstep (-1, 1) back into it."""
    return np.where(is_interval, np.abs((u - 1) % 4 - 2) - 1, u)


def only_new(score: Score, old: Array, unit: Array | float, gap: float) -> Score:
    """`score`, but -inf within `gap` units of old points. Those that (11) drops no longer repel."""
    return lambda u: np.where(cdist(u / unit, old / unit).min(axis=1) > gap, score(u), -np.inf)


def initial_size(n_initial: int | None, budget: int, d: int, default: int) -> int:
    """The number of space-filling runs, checked against the budget."""
    size = max(default, d + 2) if n_initial is None else check_count("n_initial", n_initial, 2)
    if budget < size:
        smaller = "" if n_initial is None else ", or lower `n_initial`"
        raise ValueError(
            f"`max_evals` is {budget}, below the {size} runs of the initial design. "
            f"Raise `max_evals` to at least {size}{smaller}."
        )
    return size


def initial_levels(rule: str, n: int, d: int, rng: np.random.Generator) -> Array:
    """The first `n` runs in the unit cube: a maximin Latin hypercube, or (12) with γ = 0."""
    if rule != "fully_sequential":
        return maximin_lhd(n, d, random_seed=rng)
    margin = shrink_margin(n, d)
    candidates = margin + (1 - 2 * margin) * sobol_levels(rng, max(_MIN_CANDIDATES, 4 * n), d)
    levels = np.full((1, d), 0.5)
    while len(levels) < n:
        score = log_separation(candidates, np.zeros(len(candidates)), levels, np.zeros(len(levels)))
        levels = np.vstack([levels, candidates[score.argmax()]])
    return levels

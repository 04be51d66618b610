"""What sequential designs share: equation (11), and the search for its optimum."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._med.criterion import separations, soft_minimum
from medsample.doe._descent import descend

Score: TypeAlias = Callable[[Array], Array]

_LEADERS, _OFFSPRING = 4, 24


def log_separation(
    new: Array, new_log_f: Array, old: Array, old_log_f: Array, k: float | None = None
) -> Array:
    """-log(Σ (q(old) q(new) / distance)^k) / k for each new point. (10) makes it largest."""
    new, old = np.ascontiguousarray(new), np.ascontiguousarray(old)
    each = separations(new, new_log_f, old, old_log_f, 2.0)
    return soft_minimum(each, 4 * new.shape[1] if k is None else k, axis=1)


def repelling(log_f: Array, n_initial: int, d: int) -> NDArray[np.bool_]:
    """The set Iₙ of (11): which runs are above the threshold Δₙ."""
    return log_f > log_f.max() + np.log(0.01) + np.log(n_initial / len(log_f)) / d


def maximise(
    score: Score,
    candidates: Array,
    root: Array,
    fold: Callable[[Array], Array],
    rng: np.random.Generator,
    rounds: int = 3,
) -> tuple[Array, float]:
    """The best of `candidates`, improved by ever smaller steps of the shape `root`."""
    points, values = candidates, score(candidates)
    d = points.shape[1]
    for length in np.geomspace(1.0, 0.15, rounds) / np.sqrt(d):
        best = np.argsort(-values, kind="stable")[:_LEADERS]
        parents = np.repeat(points[best], _OFFSPRING, axis=0)
        lengths = length * np.exp(rng.normal(-0.5, 0.7, (len(parents), 1)))
        trials = fold(parents + lengths * rng.standard_normal(parents.shape) @ root)
        points, values = np.vstack([points[best], trials]), np.r_[values[best], score(trials)]
    return points[values.argmax()], float(values.max())


def ascend(score: Score, start: Array, root: Array, limits: tuple[Array, Array]) -> Array:
    """The local maximum of a smooth `score` within `limits`. `root` gives the axes' scales."""
    scale = np.linalg.norm(root, axis=0)
    low, high = (limit / scale for limit in limits)

    def objective(w: Array) -> tuple[float, Array]:
        steps = np.where(w + 1e-4 > high, -1e-4, 1e-4)
        values = -score(np.vstack([w, w + np.diag(steps)]) * scale)
        with np.errstate(invalid="ignore"):
            return values[0], (values[1:] - values[0]) / steps

    return descend(objective, start / scale, 40, limits=(low, high), first_step=0.3)[0] * scale


def only_new(score: Score, old: Array, whiten: Callable[[Array], Array], gap: float) -> Score:
    """`score`, but -inf within `gap` of old points. Those that (11) drops no longer repel."""
    white = whiten(old)
    return lambda u: np.where(cdist(whiten(u), white).min(axis=1) > gap, score(u), -np.inf)

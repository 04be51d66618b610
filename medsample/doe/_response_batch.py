"""Batches by criteria that read the responses. Points are chosen in turn.

Each chosen point is taken to have its predicted response, so that the next one goes elsewhere.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from medsample._core.types import Array
from medsample.doe._box import Box
from medsample.doe._candidates import clearance, points_with_boundary
from medsample.doe._fit import Fit, find_repeats

CRITERIA = ("expected_improvement", "eigf", "cross_validation")

Score: TypeAlias = Callable[[Array], Array]

_FROM_OLD, _FROM_NEW = 1e-4, 1e-3  # the least distances of a new point, in the unit cube
_TINY = 1e-300


def log_expected_improvement(gain: Array, std: Array) -> Array:
    """log E max(N(gain, std²), 0). It stays finite far below where the expectation underflows."""
    z = gain / std
    log_density = -(z**2) / 2 - np.log(2 * np.pi) / 2
    upper, lower = np.maximum(z, -1.0), np.clip(z, -1e4, -1.0)
    direct = np.log(upper * special.ndtr(upper) + np.exp(-(upper**2) / 2) / np.sqrt(2 * np.pi))
    tail = np.log1p(lower * np.sqrt(np.pi / 2) * special.erfcx(-lower / np.sqrt(2)))
    return np.log(std) + np.where(z > -1, direct, log_density + tail)


def leave_one_out_spread(fit: Fit, errors: Array, points: Array) -> Array:
    """The RMS over i of the change in the prediction when point i is left out.

    That change is the weight of point i in the prediction, times its leave-one-out error.
    """
    return np.sqrt(
        np.mean((fit.solution.data_weights(*fit.features(points)) * errors) ** 2, axis=1)
    )


def _believe(fit: Fit, points: Array) -> Fit:
    """The fit with `points` added at their predicted responses, unless it has them already."""
    n = len(fit.points)
    source, _ = find_repeats(np.vstack([fit.points, points]), np.zeros(n + len(points)))
    fresh = points[source[n:] == n + np.arange(len(points))]
    return fit.extended(fresh, fit.solution.mean(*fit.features(fresh))) if len(fresh) else fit


def _climb(score: Score, candidates: Array, rng: np.random.Generator) -> Array:
    """The best point found by random local search from the best candidates. Scores have kinks."""
    d = candidates.shape[1]
    values = score(candidates)
    top = np.argsort(-values)[:4]
    points, values, radii = candidates[top], values[top], np.full(len(top), 0.1)
    each = np.arange(len(top))
    for _ in range(min(15 + 3 * d, 60)):
        steps = rng.standard_normal((len(top), 32, d)) * np.geomspace(0.1, 1, 32)[:, None]
        trials = np.clip(points[:, None] + radii[:, None, None] * steps, 0, 1)
        scores = score(trials.reshape(-1, d)).reshape(len(top), -1)
        pick = scores.argmax(axis=1)
        better = scores[each, pick] > values
        points[better], values[better] = trials[each, pick][better], scores[each, pick][better]
        radii *= np.where(better, 0.9, 0.4)
    return points[values.argmax()]


class _Chooser:
    """Scores points of the unit cube, given the model and the points taken so far."""

    def __init__(self, criterion: str, fit: Fit, box: Box, old: Array, failed: Array, sign: float):
        self.criterion, self.fit, self.box, self.sign = criterion, fit, box, sign
        self.old, self.failed, self.chosen = KDTree(old), failed, old[:0]
        self.errors = np.nan_to_num(fit.solution.leave_one_out()[0])
        self.believed = _believe(fit, self.to_model(old))
        # The best prediction at the data, which is the best response unless there is noise.
        fitted = sign * fit.solution.mean(*fit.features(fit.points))
        self.best, self.best_point = fitted.max(), self.to_cube(fit.points[fitted.argmax()])

    def to_model(self, unit: Array) -> Array:
        return self.fit.to_unit(self.box.from_unit(unit))

    def to_cube(self, points: Array) -> Array:
        return (points * self.fit.width + self.fit.centre - self.box.lower) / self.box.width

    def take(self, point: Array) -> None:
        self.chosen = np.vstack([self.chosen, point])
        points = self.to_model(point[None])
        mean, variance = self._predict(points)
        # Expect the run to do well, or the next point would settle right beside it.
        self.best = max(self.best, self.sign * mean[0] + np.sqrt(variance[0]))
        self.believed = _believe(self.believed, points)

    def _predict(self, points: Array) -> tuple[Array, Array]:
        fit = self.believed
        features = fit.features(points)
        mse = fit.solution.mse(*features, fit.own_variance(points))
        return fit.solution.mean(*features), np.maximum(mse, 1e-16) * max(fit.variance, 1e-16)

    def score(self, unit: Array) -> Array:
        from_old, nearest = self.old.query(unit)
        from_new = clearance(unit, self.chosen)
        points, believed = self.to_model(unit), self.believed
        if self.criterion == "cross_validation":
            spread = leave_one_out_spread(self.fit, self.errors, points)
            values = np.log((spread + 1e-12) * np.minimum(from_old, from_new) + _TINY)
        else:
            mean, mse = self._predict(points)
            if self.criterion == "eigf":
                neighbour = KDTree(self.to_cube(believed.points)).query(unit)[1]
                values = np.log(mse + (mean - believed.solution.y[neighbour]) ** 2)
            else:
                values = log_expected_improvement(self.sign * mean - self.best, np.sqrt(mse))
        # A failed run teaches the model nothing, so it would be drawn back there for ever.
        values = np.where(self.failed[nearest], np.minimum(values, 0.0) - 1e12, values)
        return np.where((from_old < _FROM_OLD) | (from_new < _FROM_NEW), -np.inf, values)


def response_batch(
    criterion: str,
    old: Array,
    failed: Array,
    m: int,
    fit: Fit,
    box: Box,
    maximize: bool,
    rng: np.random.Generator,
) -> Array:
    """m points of the unit cube by one of `CRITERIA`. `failed` marks rows of `old`."""
    d = old.shape[1]
    chooser = _Chooser(criterion, fit, box, old, failed, 1.0 if maximize else -1.0)
    for _ in range(m):
        # Late in an optimisation, the improvement is confined to a small region round the best run.
        steps = np.geomspace(1e-3, 0.2, 128)[:, None] * rng.normal(size=(128, d))
        near = chooser.best_point + steps
        candidates = np.vstack([points_with_boundary(min(512 * d, 2048), d, rng), near.clip(0, 1)])
        chooser.take(_climb(chooser.score, candidates, rng))
    return chooser.chosen

"""The state of a fitted kriging model, and the screening of its data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from medsample._core.types import Array, Indices
from medsample.doe._correlation import correlate
from medsample.doe._gls import Solution, trend_basis

_SAME = 1e-7  # of an input's range: nearer points have a correlation of 1 to working precision
_BLOCK = 2**20  # correlations held at once in `predict`
_NEAR = 1e-4
_STEEPEST = 1e3  # the largest believable slope between near points, in standard deviations a range


class TooFewPoints(ValueError):
    """The data cannot determine the trend."""


def find_repeats(unit: Array, y: Array) -> tuple[Indices, bool]:
    """For each scaled point the first row that it repeats, or its own, and whether any conflict."""
    pairs = KDTree(unit).query_pairs(_NEAR, p=np.inf, output_type="ndarray")
    first, second = pairs.T
    gaps = np.abs(unit[first] - unit[second]).max(axis=1)
    conflict = bool((np.abs(y[first] - y[second]) > 1e-6 + _STEEPEST * gaps).any())
    source = np.arange(len(unit))
    np.minimum.at(source, second[gaps <= _SAME], first[gaps <= _SAME])
    while (source != source[source]).any():
        source = source[source]
    return source, conflict


def free_terms(basis: Array, trend: str) -> Indices:
    """The columns of the trend that the data can tell apart."""
    n, n_terms = basis.shape
    if n_terms == 1:
        return np.arange(1)
    if n <= n_terms:
        raise TooFewPoints(
            f"A {trend} `trend` has {n_terms} terms, so it needs more than {n_terms} distinct "
            f"points, but there are {n}. Add points or choose a simpler trend."
        )
    _, upper, order = linalg.qr(basis, mode="economic", pivoting=True)
    return np.sort(order[np.abs(upper.diagonal()) > 1e-8 * abs(upper[0, 0])])


@dataclass(frozen=True)
class Fit:
    """A fitted model. Inputs are centred and of unit range, and responses are standardised."""

    centre: Array
    width: Array
    offset: float
    scale: float
    kind: str
    degree: int
    terms: Indices  # the columns of the trend that are in use
    theta: Array
    nugget: float
    variance: float  # σ² of the standardised response; updates keep it
    points: Array  # without repeats, when the model interpolates
    rows: Indices  # the row of `points` for each observation
    solution: Solution

    def to_unit(self, x: Array) -> Array:
        """Raw inputs in the model's scale."""
        return (x - self.centre) / self.width

    def features(self, unit: Array) -> tuple[Array, Array]:
        """The correlations with the data, and the terms of the trend."""
        cross = correlate(self.kind, unit, self.points, self.theta)
        return cross, trend_basis(unit, self.degree)[:, self.terms]

    def covariance(self, unit: Array) -> Array:
        """The prior covariance among new points, over σ²."""
        return correlate(self.kind, unit, unit, self.theta)

    def own_variance(self, unit: Array) -> Array:
        """The diagonal of `covariance`."""
        return np.ones(len(unit))

    def predict(self, unit: Array, with_variance: bool = False) -> tuple[Array, Array]:
        """The standardised mean, and its variance (or zeros) if these parameters are right."""
        mean, mse = np.zeros((2, len(unit)))
        step = max(1, _BLOCK // len(self.points))
        for start in range(0, len(unit), step):
            block = slice(start, start + step)
            features = self.features(unit[block])
            mean[block] = self.solution.mean(*features)
            if with_variance:
                mse[block] = self.solution.mse(*features, self.own_variance(unit[block]))
        return mean, self.variance * mse

    def error_of(self, guess: Array, unit: Array, is_joint: bool) -> Array:
        """The expected square of a standardised guess's error, or its outer product."""
        mean, variance = self.predict(unit, with_variance=not is_joint)
        if not is_joint:
            return variance + (mean - guess) ** 2
        covariance = self.solution.covariance(*self.features(unit), self.covariance(unit))
        return self.variance * covariance + np.outer(mean - guess, mean - guess)

    def extended(self, unit: Array, y: Array) -> "Fit":
        """The same parameters, with more scaled observations that repeat no others."""
        cross, basis = self.features(unit)
        prior = self.covariance(unit) + self.nugget * np.eye(len(unit))
        return replace(
            self,
            points=np.vstack([self.points, unit]),
            rows=np.concatenate([self.rows, len(self.points) + np.arange(len(unit))]),
            solution=self.solution.extended(cross, prior, basis, y),
        )

"""The emulator's kernel, and its settings of highest restricted likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from medsample._core.types import Array

_POWER = 2  # of the rational quadratic kernel, which keeps a long memory of distant runs
# Logarithms of the lengths, in spreads of the runs, and of two nuggets, over the amplitude.
_USUAL_LENGTH, _LENGTH_DOUBT = 1.5, 1.5
_LENGTHS, _NUGGETS = (-2.0, 7.0), (np.log(1e-13), 0.0)
_FIRST_NUGGET = np.log(1e-8)
_MAX_TUNING = 20  # steps, each from where the last fit ended


@dataclass(frozen=True)
class Tuned:
    settings: Array  # logarithms: a length for each axis, a nugget, and that of the most remote
    cost: float

    @property
    def lengths(self) -> Array:
        return np.exp(self.settings[:-2])

    def nuggets(self, remoteness: Array | float) -> Array:
        return np.exp(self.settings[-2]) + np.exp(self.settings[-1]) * remoteness


def correlation(one: Array, other: Array) -> Array:
    return 1 / (1 + cdist(one, other, "sqeuclidean") / (2 * _POWER)) ** _POWER


def falls(correlations: Array) -> Array:
    """Minus twice their derivative by the squared distance."""
    return correlations ** (1 + 1 / _POWER)


def tune(
    points: Array, scores: Array, contrasts: Array, remoteness: Array, start: Tuned | None
) -> Tuned:
    """With a weak prior on the lengths. The columns of `contrasts` are free of the trend."""
    dim, data, size = points.shape[1], contrasts.T @ scores, contrasts.shape[1]
    first = np.r_[np.full(dim, _USUAL_LENGTH), _FIRST_NUGGET, _FIRST_NUGGET]
    if not data.any():
        return Tuned(first, 0.0)

    def cost(settings: Array) -> tuple[float, Array]:
        tried = Tuned(settings, 0.0)
        at = points / tried.lengths
        kernel = correlation(at, at)
        covariance = kernel + np.diag(tried.nuggets(remoteness))
        try:
            root = cho_factor(contrasts.T @ covariance @ contrasts, check_finite=False)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(dim + 2)
        solved = cho_solve(root, contrasts.T, check_finite=False)
        weights, unusual = solved.T @ data, (settings[:-2] - _USUAL_LENGTH) / _LENGTH_DOUBT
        fit = (weights * scores).sum()
        value = size * np.log(fit) / 2 + np.log(root[0].diagonal()).sum() + unusual @ unusual / 2
        pull = (contrasts @ solved - size / fit * weights @ weights.T) / 2
        pulls = pull * falls(kernel)
        by_length = 2 * (pulls.sum(axis=1) @ np.square(at) - (at * (pulls @ at)).sum(axis=0))
        by_nugget = np.exp(settings[-2:]) * [pull.trace(), pull.diagonal() @ remoteness]
        return value, np.r_[by_length + unusual / _LENGTH_DOUBT, by_nugget]

    if start is not None:
        first = min(first, start.settings, key=lambda settings: cost(settings)[0])
    limits, options = [_LENGTHS] * dim + [_NUGGETS] * 2, {"maxfun": _MAX_TUNING, "ftol": 1e-4}
    best = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return Tuned(best.x, float(best.fun))

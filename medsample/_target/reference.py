"""Broad distributions on the internal space, where the search and the tempering start."""

import numpy as np
from scipy.special import ndtri

from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._target.parameters import Distribution
from medsample._target.space import Space

LOG_FLOOR = -1e6  # stands for a reference's zero density, so that differences stay finite


class PriorReference:
    """The user's SciPy prior."""

    def __init__(self, space: Space) -> None:
        assert space.parameters.prior is not None
        self._space, self._prior = space, space.parameters.prior

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        return self._space.to_internal(self._prior.quantile(sobol_levels(rng, n, self._space.dim)))

    def log_pdf(self, points: Array) -> Array:
        return self._prior.log_pdf(self._space.to_user(points)) + self._space.log_jacobian(points)


class GivenReference:
    """A distribution that was given in the user's coordinates."""

    def __init__(self, space: Space, distribution: Distribution) -> None:
        self._space, self._distribution = space, distribution

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        return self._space.to_internal(self._distribution.draw(rng, n))

    def log_pdf(self, points: Array) -> Array:
        x = self._space.to_user(points)
        return self._distribution.log_pdf(x) + self._space.log_jacobian(points)


class NormalsReference:
    """An equal mixture of normals with the given means (k, d) and covariance roots (k, d, d)."""

    def __init__(self, means: Array, roots: Array) -> None:
        self._means, self._roots = means, roots
        self._whiteners = np.linalg.inv(roots)
        dim = means.shape[1]
        self._constants = (
            -np.linalg.slogdet(roots)[1] - dim * np.log(2 * np.pi) / 2 - np.log(len(means))
        )

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        levels = sobol_levels(rng, n, self._means.shape[1] + 1)
        points, labels = ndtri(levels[:, :-1]), (levels[:, -1] * len(self._means)).astype(int)
        for label, (mean, root) in enumerate(zip(self._means, self._roots, strict=True)):
            points[labels == label] = mean + points[labels == label] @ root.T
        return points

    def log_pdf(self, points: Array) -> Array:
        parts = zip(self._constants, self._means, self._whiteners, strict=True)
        with np.errstate(over="ignore"):
            terms = [c - np.square((points - m) @ w.T).sum(axis=1) / 2 for c, m, w in parts]
        return np.logaddexp.reduce(terms, axis=0)

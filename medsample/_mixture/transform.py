"""The change of coordinates under a proposal's mixture."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf, erfinv

from medsample._core.types import Array
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.transport import TriangularMap

_BLOCK = 8192  # rows whose features fit in the cache
_KNEE = 3.0  # leaves 0.3% of an interval unstraightened, so that the map reaches the whole line
_ROOT_HALF_PI = np.sqrt(np.pi / 2)
_KNEE_IMAGE = _ROOT_HALF_PI * erf(_KNEE / np.sqrt(2))
_KNEE_SLOPE = np.exp(-(_KNEE**2) / 2)
_DIFFERENCE = 0.01  # of a component's width, over which a map is as good as linear


def _blocks(points: Array) -> list[Array]:
    """A transport map expands each coordinate into features, so it takes a few rows at a time."""
    return [points[start : start + _BLOCK] for start in range(0, max(len(points), 1), _BLOCK)]


@dataclass(frozen=True)
class Transform:
    """A one-to-one map of R^d; by default the identity.

    The internal space reaches an interval through the normal CDF, which curves what the user
    wrote as straight. The `straight` columns undo that, except very near the bounds. `transport`
    then acts on all columns.
    """

    straight: tuple[int, ...] = ()
    transport: TriangularMap | None = None

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The images of `points` (n, d), and the log of the Jacobian there."""
        log_jacobian = np.zeros(len(points))
        if columns := list(self.straight):
            points, z = points.copy(), points[:, columns]
            inner = np.clip(z, -_KNEE, _KNEE)
            points[:, columns] = _ROOT_HALF_PI * erf(inner / np.sqrt(2)) + _KNEE_SLOPE * (z - inner)
            log_jacobian -= np.square(inner).sum(axis=1) / 2
        if self.transport is None:
            return points, log_jacobian
        images, log_slopes = zip(*map(self.transport.forward, _blocks(points)), strict=True)
        return np.concatenate(images), log_jacobian + np.concatenate(log_slopes)

    def inverse(self, images: Array) -> Array:
        points = images
        if self.transport is not None:
            points = np.concatenate([self.transport.inverse(block) for block in _blocks(images)])
        if columns := list(self.straight):
            points, y = points.copy(), points[:, columns]
            inner = np.clip(y, -_KNEE_IMAGE, _KNEE_IMAGE)
            points[:, columns] = (
                np.sqrt(2) * erfinv(inner / _ROOT_HALF_PI) + (y - inner) / _KNEE_SLOPE
            )
        return points

    def slopes(self, points: Array) -> Array:
        """The derivative of each coordinate's straightening, shape (n, d)."""
        slopes, columns = np.ones(points.shape), list(self.straight)
        slopes[:, columns] = np.exp(-np.square(np.clip(points[:, columns], -_KNEE, _KNEE)) / 2)
        return slopes

    def carry(self, mixture: Mixture, source: "Transform") -> Mixture:
        """Move a mixture on the images of `source` to this map's, linearising at each mean."""
        if source is self:
            return mixture
        size, dim = mixture.means.shape

        def move(points: Array) -> Array:
            return self.forward(source.inverse(points.reshape(-1, dim)))[0]

        steps = _DIFFERENCE * mixture.cholesky.transpose(0, 2, 1)
        change = move(mixture.means[:, None] + steps) - move(mixture.means[:, None] - steps)
        factors = change.reshape(size, dim, dim).transpose(0, 2, 1) / (2 * _DIFFERENCE)
        # Rounding can flatten a component that is far narrower than its distance from zero.
        usable = np.isfinite(np.linalg.slogdet(factors)[1])[:, None, None]
        cholesky = lower_root(np.where(usable, factors, mixture.cholesky))
        return Mixture(mixture.weights, move(mixture.means), cholesky)

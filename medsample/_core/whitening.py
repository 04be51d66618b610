"""Linear maps that give a cloud of points zero mean and unit covariance."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array

TINY_RIDGE = 1e-11  # keeps the directions that dependent columns would lose
_MIN_VARIANCE = 1e-13  # of a direction, with every column scaled to unit variance
_OUTLYING = 6  # deviations beyond a normal's typical distance, which no normal draw reaches
_MAX_PASSES = 12  # of reweighting the outliers; light tails need one
_SETTLED = 0.05  # a change in the whitened variance that matters to no distance


@dataclass(frozen=True)
class Whitening:
    """`white = (points - mean) @ forward`, and `points = mean + white @ backward`."""

    mean: Array
    forward: Array
    backward: Array

    def __call__(self, points: Array) -> Array:
        return (points - self.mean) @ self.forward

    def invert(self, white: Array) -> Array:
        return self.mean + white @ self.backward

    @classmethod
    def of_covariance(cls, mean: Array, covariance: Array) -> "Whitening":
        """The map that turns the axes least, so that product distances keep their meaning.

        Directions with no spread, as of constant or dependent columns, are sent to zero.
        """
        sd = np.sqrt(np.diag(covariance))
        inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        variances, axes = np.linalg.eigh(covariance * inverse_sd * inverse_sd[:, None])
        kept = variances > _MIN_VARIANCE * len(sd)
        roots, axes = np.sqrt(variances[kept]), axes[:, kept]
        return cls(mean, inverse_sd[:, None] * (axes / roots) @ axes.T, axes * roots @ axes.T * sd)

    @classmethod
    def fit(
        cls,
        points: Array,
        weights: Array | None = None,
        ridge: float = 0.0,
        passes: int = _MAX_PASSES,
    ) -> "Whitening":
        """Whiten weighted points. Wild outliers, as heavy tails give, count for less.

        `ridge` is added to the diagonal of their correlation matrix.
        """
        weights = np.ones(len(points)) if weights is None else weights
        anchor = points[weights.argmax()]
        offsets = points - anchor  # makes a constant column exactly zero
        unit = np.abs(offsets).max(axis=0)
        unit[unit == 0] = 1.0
        offsets /= unit
        farthest = (np.sqrt(points.shape[1]) + _OUTLYING) ** 2
        trust = np.ones(len(points))
        for _ in range(passes):
            share = weights * trust / (weights @ trust)
            mean = share @ offsets
            centred = offsets - mean
            covariance = centred.T * share @ centred
            white = cls.of_covariance(mean, covariance + ridge * np.diag(np.diag(covariance)))
            distances = np.square(centred @ white.forward).sum(axis=1)
            before, trust = trust, farthest / np.maximum(distances, farthest)
            if share @ (distances * np.abs(1 - trust / before)) < _SETTLED:
                break
        return cls(anchor + mean * unit, white.forward / unit[:, None], white.backward * unit)

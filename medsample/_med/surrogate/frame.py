"""The inputs that the kriging sees: the chart's coordinates, scaled and turned to suit the mass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array
from medsample._med.surrogate.chart import EDGE


@dataclass(frozen=True)
class Frame:
    """The place, scales and principal axes of a cloud of points.

    Unlike a `Whitening`, it turns to the principal axes, for each to get its own correlation
    length, and it is always invertible.
    """

    centre: Array
    spread: Array  # of each coordinate
    root: Array  # whitened @ root + centre undoes `whiten`

    @classmethod
    def of(cls, points: Array, fallback: Array) -> "Frame":
        """`fallback` stands in for the spread of coordinates that do not vary."""
        centre, spread = points.mean(axis=0), points.std(axis=0)
        spread = np.where(spread > 1e-14 * (1 + np.abs(centre)), spread, fallback)
        standard = (points - centre) / spread
        variances, axes = np.linalg.eigh(standard.T @ standard / len(points))
        variances = np.where(variances > 1e-12, variances, 1.0)
        return cls(centre, spread, np.sqrt(variances)[:, None] * axes.T * spread)

    @cached_property
    def whitener(self) -> Array:
        return np.linalg.inv(self.root / self.spread) / self.spread[:, None]

    def whiten(self, u: Array) -> Array:
        return (u - self.centre) @ self.whitener

    def features(self, u: Array) -> Array:
        """Both sets of axes side by side, so that kriging can tell which of them matter."""
        return np.hstack([(u - self.centre) / self.spread, self.whiten(u)])


@dataclass(frozen=True)
class Lens:
    """The inputs of the kriging: the chart's, or with logits for the intervals.

    Logits suit proportions and scales, whose log-densities fall without limit at a bound.
    """

    logits: NDArray[np.bool_]
    frame: Frame  # of the inputs

    @classmethod
    def of(cls, logits: NDArray[np.bool_], walkers: Array, frame: Frame) -> "Lens":
        plain = cls(logits, frame)
        return cls(logits, Frame.of(plain(walkers), frame.spread)) if logits.any() else plain

    def __call__(self, u: Array) -> Array:
        if not self.logits.any():
            return u
        return np.where(self.logits, np.arctanh(np.clip(u, -EDGE, EDGE)), u)

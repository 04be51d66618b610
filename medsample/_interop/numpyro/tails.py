"""Mass that floats cannot tell from a bound, as half of Beta(0.02, 0.02)'s lies.

A density there is a power of the distance to the bound, so its logarithm is a straight line in the
unconstrained value. NumPyro's own stops short, and we continue it from where it is still exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Mask

_STEP = 2.0  # inward, to measure the slope: long beside rounding, and short beside any bend
_SLACK = 1e-3  # a value on an edge comes back from its own units to well within this


@dataclass(frozen=True)
class Tails:
    """The edges of each unconstrained value, which are infinite where nothing lies beyond."""

    low: Array | float = -np.inf
    high: Array | float = np.inf

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.low, self.high)

    def _holds(self, x: Array) -> Mask:
        """Which entries lie on or beyond a finite edge."""
        is_low, is_high = x <= self.low + _SLACK, x >= self.high - _SLACK
        return (is_low & np.isfinite(self.low)) | (is_high & np.isfinite(self.high))

    def fall(self, log_density: Callable[[Array], Array], x: Array) -> Array:
        """How far the log-density at each row lies below that at `clip(x)`."""
        fall, edge = np.zeros(len(x)), self.clip(x)
        beyond = np.subtract(x, edge, out=np.zeros(x.shape), where=x != edge)
        steps = np.abs(beyond).max(axis=1, initial=0.0) / _STEP
        if (rows := steps > 0).any():
            edge, outward = edge[rows], beyond[rows] / steps[rows, None]
            with np.errstate(invalid="ignore"):
                drop = log_density(edge - outward) - log_density(edge)
            fall[rows] = np.where(drop > 0, drop * steps[rows], np.inf)  # a tail must decay
        return fall

    def spread(
        self, log_density: Callable[[Array], Array], x: Array, rng: np.random.Generator
    ) -> Array:
        """Draws, with those that rounding has heaped in a tail drawn afresh from it."""
        is_beyond, x = self._holds(x), self.clip(x)
        rows, columns = np.nonzero(is_beyond & np.isfinite(x).all(axis=1, keepdims=True))
        if len(rows):
            outward, probes = np.sign(x[rows, columns]), x[rows]
            probes[np.arange(len(rows)), columns] += outward * _STEP
            x[rows, columns] += outward * rng.exponential(_STEP / self.fall(log_density, probes))
        return x


def find_edges(
    round_trip: Callable[[Array], Array], start: Array, columns: Mask, precision: np.finfo
) -> Tails:
    """How far these columns can go from `start`, one at a time, and still be read back."""
    # Squares stay finite within the last rung, and rounding moves a value by under the tolerance.
    last, tolerance = -np.log(float(precision.tiny)) / 2, float(precision.eps) ** (1 / 3)
    rungs = np.append(np.arange(2 * _STEP, -np.log(float(precision.eps)), _STEP), last)
    edges = np.tile([[-np.inf], [np.inf]], len(start))
    levels = np.outer([-1, 1], rungs)
    for column in np.flatnonzero(columns):
        points = np.tile(start, (levels.size, 1))
        points[:, column] = levels.ravel()
        is_exact = np.abs(round_trip(points)[:, column].reshape(2, -1) - levels) < tolerance
        for side, reached in enumerate(np.cumprod(is_exact, axis=1).sum(axis=1)):
            if reached:
                edges[side, column] = levels[side, reached - 1]
    return Tails(*edges)

"""The emulator's quadratic trend, in the coordinates in which it fits best."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

from medsample._core.types import Array, Indices
from medsample._core.whitening import TINY_RIDGE, Whitening
from medsample._med.anneal.quadratic import Quadratic
from medsample._target.space import Space

_PERFECT_MISFIT = 1e-3
_GAIN = 0.85  # the share of the misfit below which another chart is preferred
_MAX_SINGLE_CHANGES = 20


@dataclass(frozen=True)
class Chart:
    """The internal coordinates, but with the `straight` ones linear in the user's.

    A normal that is cut off by its bounds is quadratic in the user's coordinates, while a scale
    parameter is nearer to quadratic in the internal ones.
    """

    space: Space
    straight: NDArray[np.bool_]

    def __call__(self, z: Array) -> tuple[Array, Array, Array]:
        """The coordinates, the logs of their derivatives, and the derivatives of those logs."""
        if not self.straight.any():
            return z, np.zeros(z.shape), np.zeros(z.shape)
        u = np.where(self.straight, erf(z / np.sqrt(2)) * np.sqrt(np.pi / 2), z)
        bend = -z * self.straight
        log_slope = bend * z / 2
        if (half := self.straight & self.space.is_half_line).any():
            rate = self.space.log_step()[half]
            log_slope[:, half], bend[:, half] = np.minimum(rate * z[:, half], 100), rate
            u[:, half] = np.expm1(log_slope[:, half]) / rate
        return u, log_slope, bend


@dataclass(frozen=True)
class Trend:
    """A quadratic in the whitened coordinates of a chart, for the density in that chart."""

    chart: Chart
    whitening: Whitening
    quadratic: Quadratic
    misfit: float

    @classmethod
    def fit(cls, chart: Chart, z: Array, values: Array, rows: Indices, weights: Array) -> "Trend":
        """Fit the weighted `rows`. Their neighbours lend a scale if they are too few."""
        u, log_slope, _ = chart(z)
        if len(rows) > z.shape[1] + 2:
            whitening = Whitening.fit(u[rows], weights, ridge=TINY_RIDGE, passes=2)
        else:
            nearest = np.argsort(np.square(z - z[rows[0]]).sum(axis=1))[: 4 * z.shape[1] + 4]
            whitening = Whitening.fit(u[nearest], ridge=0.1)
        white, values = whitening(u[rows]), (values - log_slope.sum(axis=1))[rows]
        quadratic = Quadratic.fit(white, values, weights)
        misfit = np.average(np.abs(values - quadratic(white)[0]), weights=weights)
        return cls(chart, whitening, quadratic, float(misfit))


def best_trend(space: Space, z: Array, values: Array, rows: Indices, weights: Array) -> Trend:
    """The trend in the chart that fits best, changing groups of coordinates and then each."""

    def fit(straight: NDArray[np.bool_]) -> Trend:
        return Trend.fit(Chart(space, straight), z, values, rows, weights)

    bounded = space.is_interval | space.is_half_line
    best = fit(space.is_interval)
    changes = [space.is_interval, space.is_half_line]
    if 1 < bounded.sum() <= _MAX_SINGLE_CHANGES:
        changes += list(np.eye(space.dim, dtype=bool)[bounded])
    for change in changes:
        if change.any() and best.misfit > _PERFECT_MISFIT:
            other = fit(best.chart.straight ^ change)
            best = other if other.misfit < _GAIN * best.misfit else best
    return best

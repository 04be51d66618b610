"""A cheap stand-in for the log-density, fitted to the evaluations made so far."""

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array, Indices
from medsample._core.whitening import local_metric
from medsample._med.anneal.fence import Fence
from medsample._med.anneal.quadratic import n_quadratic_terms
from medsample._med.anneal.spline import Spline, SplineData, fit_spline
from medsample._med.anneal.trend import best_trend
from medsample._med.exchange import select_med
from medsample._target.space import Space

_EXACT = 0.01  # an error in the log-density that no design could show
_ENOUGH = 0.06  # a leave-one-out error at which a spline's shape is left alone
_MAX_CENTRES = 800  # a fit costs the cube of this
_MAX_FENCE_POSTS = 5000


def typical_depth(dim: int) -> float:
    """How far below its peak a normal log-density is at a rather remote draw."""
    return dim / 2 + 2 * np.sqrt(dim) + 2


def _fading(relative_depth: Array, power: int = 4) -> Array:
    """Weights near one down to a relative depth of one, and soon negligible beyond it."""
    return 1 / (1 + np.minimum(relative_depth, 1e20) ** power)


class Emulator:
    """A quadratic trend, a spline through what it misses, and a guess at the support.

    Values far below the typical ones are compressed, since all that matters there is that they
    are low.

    Parameters
    ----------
    z, values : (m, dim), (m,)
        Internal points and their log-densities, at least one of them finite.
    depth : (m,)
        How far each point is below the peak, at the inverse temperature `beta` of interest.

    Attributes
    ----------
    error : float
        The mean size of its leave-one-out errors where the mass is.
    """

    def __init__(
        self,
        space: Space,
        z: Array,
        values: Array,
        depth: Array,
        beta: float,
        previous: "Emulator | None" = None,
    ) -> None:
        finite, terms = values > -np.inf, n_quadratic_terms(space.dim)
        typical = typical_depth(space.dim)
        self._top, self._floor = values[depth == 0].min(), (typical + 8) / beta
        values, depth = values - self._top, depth / typical
        rows = np.argsort(depth, kind="stable")[: min(finite.sum(), 2000 + 3 * terms)]
        scale = max(1.0, depth[rows[: int(1.3 * terms) + 4][-1]])
        self._trend = best_trend(space, z, values, rows, _fading(depth[rows] / scale))
        white, trend, _ = self._trend_at(z)
        self.error = self._trend.misfit
        self._support = None if finite.all() else _fit_support(white, finite)
        self._spline: Spline | None = None
        self._fence: Fence | None = None

        # A zero says nothing about the values beside it, only about the support.
        values = self._compress(np.where(finite, values, 0.0))[0]
        rows = _rows_to_fit(white, depth, max(_MAX_CENTRES, 2 * terms))
        misses = values[rows] - trend[rows]
        concave = np.linalg.eigvalsh(self._trend.quadratic.hessian).max() < _EXACT
        if np.abs(misses).max() > _EXACT or len(rows) < terms + 4 or not concave:
            slack = 0.01 * np.clip(depth[rows] - 1.5, 0, 10) ** 2
            data = SplineData(white[rows], misses, _fading(depth[rows]), slack)
            shape = previous._spline.shape if previous and previous._spline else None
            self._spline = fit_spline(data, shape, _ENOUGH / beta)
            self.error = data.error(self._spline)
        if self._support is not None:
            self.error += (np.abs(self._support.errors) > 1).mean()  # those put on the wrong side
        elif self._spline is None:
            return
        slopes = self._trend.quadratic(white[rows])[1]
        if self._spline is not None:
            slopes += self._spline.gradient(white[rows])
        self._metric = local_metric(beta * slopes, _fading(depth[rows], 8))
        rows = np.flatnonzero(np.abs(white).max(axis=1) < 1e4)[-_MAX_FENCE_POSTS:]
        slopes = np.where(finite[rows, None], self.gradient(z[rows]), 0.0)
        rise = typical / beta if self._spline else 1e300
        self._fence = Fence(z[rows], values[rows], slopes, white[rows] @ self._metric, rise)

    def _compress(self, values: Array) -> tuple[Array, Array]:
        """Values relative to the peak, made logarithmic below the floor, and the derivative."""
        ratio = np.maximum(-values / self._floor, 1.0)
        return np.where(ratio > 1, -self._floor * (1 + np.log(ratio)), values), 1 / ratio

    def _trend_at(self, z: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        u, log_slope, bend = self._trend.chart(z)
        white = self._trend.whitening(u)
        values, gradient = self._trend.quadratic(white)
        values, damping = self._compress(values + log_slope.sum(axis=1))
        return white, values, (gradient, damping[:, None], log_slope, bend)

    def __call__(self, z: Array, hopeful: bool = False) -> Array:
        """The log-density. A `hopeful` one also takes in places that are only worth a look."""
        with np.errstate(all="ignore"):
            white, values, _ = self._trend_at(z)
            if self._spline is not None:
                values += self._spline(white)
            if self._fence is not None:
                values = np.minimum(values, self._fence.ceiling(z, white @ self._metric, hopeful))
            if self._support is not None:
                values[self._support(white) < (-0.5 if hopeful else 0.0)] = -np.inf
            # Left compressed, a heavy tail would have more mass than the peak.
            deep = values < -self._floor
            values[deep] = -self._floor * np.exp(np.minimum(-values[deep] / self._floor - 1, 600))
            values[deep & (values < -1e100)] = -np.inf
        return np.where(values < np.inf, values + self._top, -np.inf)

    def gradient(self, z: Array) -> Array:
        """The gradient of the trend and the spline, still compressed and unfenced."""
        with np.errstate(all="ignore"):
            white, _, (gradient, damping, log_slope, bend) = self._trend_at(z)
            gradient = gradient * damping
            if self._spline is not None:
                gradient += self._spline.gradient(white)
            return gradient @ self._trend.whitening.forward.T * np.exp(log_slope) + bend * damping


def _rows_to_fit(white: Array, depth: Array, most: int) -> Indices:
    """At most `most` rows, well spread, and none so remote that it would spoil the rounding."""
    dim = white.shape[1]
    radius = np.where(depth < np.inf, np.linalg.norm(white, axis=1), np.inf)
    nearest = np.sort(radius[radius < np.inf])[: 2 * n_quadratic_terms(dim) + 8]
    rows = np.flatnonzero(radius <= max(20 + 3 * np.sqrt(dim), min(nearest[-1], 1e3), nearest[0]))
    if len(rows) <= most:
        return rows
    levels = -dim * np.log1p(depth[rows])
    return rows[select_med(white[rows], levels, most, np.random.default_rng(0), steps=0)]


def _fit_support(white: Array, finite: NDArray[np.bool_]) -> Spline | None:
    """A spline that is positive where the density is, or None if no zero is near."""
    depth = np.square(white).sum(axis=1) / (2 * typical_depth(white.shape[1]))
    rows = _rows_to_fit(white, depth, _MAX_CENTRES)
    if finite[rows].all() or not finite[rows].any():
        return None
    sides = 2.0 * finite[rows] - 1
    data = SplineData(white[rows], sides, _fading(depth[rows]), np.zeros(len(rows)))
    return fit_spline(data, None, 0.0, smooth=False)

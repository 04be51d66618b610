"""Kriging of a log-density, in which points count for less the farther they lie below the best.

The model is value = trend + process + noise. The noise grows as a power of the depth below the
best point, at a rate that is estimated. So values thousands of units down inform the fit when
they follow its pattern, and cannot spoil it near the top when they do not. The coefficients of the
trend have a normal prior, so the fit exists with fewer points than terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from medsample._core.types import Array
from medsample._med.surrogate.frame import Frame, Lens
from medsample._med.surrogate.trend import Bumps, linearise
from medsample.doe._correlation import correlate, correlate_with_slope, log_theta_gradient
from medsample.doe._descent import descend
from medsample.doe._gls import jittered_cholesky, solve_lower

# After log θ come the log variances of the process, the nugget, the noise at a relative depth of
# one and the trend's coefficients; and then the power of the depth in the noise's variance.
_PRIOR_MEAN = np.array([0.0, -14.0, -8.0, -2.0, 4.0])
_PRIOR_SD = np.array([6.0, 6.0, 6.0, 3.0, 1.0])
_LOWEST = np.array([-16.0, -14.0, -22.0, -6.0, 3.0])
# The noise is capped, or a flat fit could explain each value by the noise that its depth allows.
_HIGHEST = np.array([25.0, 4.0, -4.5, 30.0, 6.0])
_LOG_THETA_SD = 2.5
_LOG_THETA_LIMITS = (-14.0, 5.0)


@dataclass(frozen=True)
class Sample:
    """The evaluations that are high enough to be kriged, as the model sees them."""

    points: Array  # (n, d)
    values: Array  # of the function alone
    relative_depths: Array  # below the best, where 1 is the edge of the region that matters
    bulk_depth: float  # the depth of that edge


@dataclass(frozen=True)
class Form:
    """What stays fixed while evaluations are added."""

    frame: Frame  # of the posterior, in the chart
    lens: Lens
    heat: float  # the temperature, which is also the unit of the values
    bumps: Bumps | None
    kind: str
    settings: Array  # log θ, and then the five of `_PRIOR_MEAN`


def default_settings(d: int) -> Array:
    """The prior mean of the settings in `d` dimensions."""
    return np.r_[np.full(2 * d, np.log(0.05 / d)), _PRIOR_MEAN]


class _Algebra:
    """The factorisations for one choice of the settings."""

    def __init__(self, correlations: Array, terms: Array, y: Array, depths: Array, tail: Array):
        self.variance, self.nugget, rate, trend_variance = np.exp(tail[:4])
        self.deep_noise = rate * depths ** tail[4]
        self.trend_sd = np.sqrt(trend_variance)
        n, q = terms.shape
        # Scale to a unit diagonal, or the jitter that suits the deepest point would drown the rest.
        self.scale = 1 / np.sqrt(self.variance + self.nugget + self.deep_noise)
        matrix = correlations * np.outer(self.variance * self.scale, self.scale)
        np.fill_diagonal(matrix, 1.0)
        factor = jittered_cholesky(matrix)[0]
        self.whitener = lapack.dtrtri(factor, lower=True)[0] * self.scale
        stacked = np.vstack([self.whitener @ terms * self.trend_sd, np.eye(q)])
        directions, upper = linalg.qr(stacked, mode="economic", check_finite=False)
        self.directions, self.trend_inverse = directions[:n], directions[n:]
        white = solve_lower(factor, y * self.scale)
        along = white @ self.directions
        residual = white - self.directions @ along
        self.beta = self.trend_inverse @ along
        self.weights = solve_lower(factor, residual, transpose=True) * self.scale
        log_det = np.log(factor.diagonal() / self.scale).sum() + np.log(abs(upper.diagonal())).sum()
        self.deviance = float(residual @ residual + self.beta @ self.beta + 2 * log_det)

    def precision(self) -> Array:
        """The inverse of the values' covariance, with that of the trend included."""
        along = self.directions.T @ self.whitener
        rest, prior = self.whitener - self.directions @ along, self.trend_inverse @ along
        return rest.T @ rest + prior.T @ prior


class Process:
    """The model of a given form, conditioned on a sample."""

    def __init__(self, form: Form, sample: Sample) -> None:
        self.form, self.sample = form, sample
        self._level = float(sample.values[sample.relative_depths.argmin()])
        self._features, fixed, self._terms = self._describe(sample.points)
        self._y = (sample.values - self._level - fixed) / form.heat
        self._theta = np.exp(form.settings[:-5])

    def _describe(self, u: Array) -> tuple[Array, Array, Array]:
        frame, inputs = self.form.lens.frame, self.form.lens(u)
        return frame.features(inputs), *linearise(self.form.bumps, frame, inputs)

    def _solve(self, correlations: Array, settings: Array) -> _Algebra:
        tail = settings[-5:].copy()
        tail[2] += 2 * np.log(self.sample.bulk_depth / self.form.heat)
        return _Algebra(correlations, self._terms, self._y, self.sample.relative_depths, tail)

    @cached_property
    def _algebra(self) -> _Algebra:
        correlations = correlate(self.form.kind, self._features, self._features, self._theta)
        return self._solve(correlations, self.form.settings)

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The function's mean and standard deviation at rows of `u`."""
        form, fit = self.form, self._algebra
        features, fixed, terms = self._describe(u)
        terms *= fit.trend_sd
        cross = correlate(form.kind, features, self._features, self._theta)
        cross *= fit.variance
        mean = self._level + fixed + form.heat * (terms @ fit.beta + cross @ fit.weights)
        explained = cross @ fit.whitener.T
        unsure = terms @ fit.trend_inverse - explained @ fit.directions
        variance = fit.variance - np.einsum("ij,ij->i", explained, explained)
        variance += np.einsum("ij,ij->i", unsure, unsure)
        return mean, form.heat * np.sqrt(np.maximum(variance, 0.0))

    def leave_one_out(self) -> Array:
        """Each value less its prediction from the others, with the form held fixed."""
        return self.form.heat * self._algebra.weights / self._algebra.precision().diagonal()

    def objective(self, settings: Array) -> tuple[float, Array]:
        """Minus twice the log posterior of the settings, and its gradient."""
        theta, x = np.exp(settings[:-5]), self._features
        correlations, slopes = correlate_with_slope(self.form.kind, x, x, theta)
        fit = self._solve(correlations, settings)
        sensitivity = fit.precision() - np.outer(fit.weights, fit.weights)
        deep = sensitivity.diagonal() * fit.deep_noise
        gradient = np.r_[
            fit.variance * log_theta_gradient(sensitivity * slopes, x, theta),
            fit.variance * np.vdot(sensitivity, correlations),
            fit.nugget * sensitivity.trace(),
            deep.sum(),
            len(fit.beta) - np.square(fit.trend_inverse).sum() - fit.beta @ fit.beta,
            deep @ np.log(self.sample.relative_depths + 1e-300),
        ]
        sd = np.r_[np.full(len(theta), _LOG_THETA_SD), _PRIOR_SD]
        offset = (settings - default_settings(len(theta) // 2)) / sd
        return fit.deviance + offset @ offset, gradient + 2 * offset / sd

    def smooth_settings(self) -> Array:
        """Settings for the view that one smooth surface runs through even the deepest values."""
        settings = default_settings(len(self._theta) // 2)
        spreads = np.maximum(self._features.var(axis=0), 1.0)
        settings[:-5] -= np.log(spreads)
        settings[-5] = np.log(1 + np.mean(self._y**2)) + 2
        settings[-3] = -16.0
        return settings

    def best_settings(self, steps: int) -> tuple[Array, float]:
        """The settings after some steps of descent from the form's, and their `objective`."""
        size = len(self._theta)
        limits = tuple(
            np.r_[np.full(size, theta), rest]
            for theta, rest in zip(_LOG_THETA_LIMITS, (_LOWEST, _HIGHEST), strict=True)
        )

        def gentled(settings: Array) -> tuple[float, Array]:
            # Far from the optimum the deviance grows exponentially, which stalls a line search.
            value, gradient = self.objective(settings)
            return float(np.arcsinh(value / knee) * knee), gradient / np.hypot(1, value / knee)

        knee = 30.0 * len(self._y)
        settings, value = descend(gentled, self.form.settings, steps, limits=limits, tolerance=1e-3)
        return settings, float(np.sinh(value / knee) * knee)

"""A Gaussian process for a log-density, in which values count for less the lower they are.

The model is value = trend + process + noise. The trend's coefficients have a normal prior, so the
fit exists with fewer points than terms. The process has the inverse multiquadric correlation, in a
metric that is estimated. The noise grows as a power of the depth below the best point, at a rate
that is estimated too: values thousands of units down inform the fit when they follow its pattern,
and cannot spoil it near the top when they do not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from medsample._core.jit import simd_kernel
from medsample._core.types import Array

# The settings: the mean and deviation of a normal prior, the limits, and a step that matters.
_SETTINGS = [
    (0.0, 4.0, -16.0, 16.0, 3.0),  # log variance of the process
    (-14.0, 6.0, -16.0, 3.0, 8.0),  # log variance of the noise at the top
    # Log variance of the noise at a relative depth of 1. It is capped, or a flat fit could
    # explain each value by the noise that its depth allows.
    (-4.0, 5.0, -18.0, 0.5, 4.0),
    (5.0, 1.5, 2.0, 8.0, 2.0),  # the power of the depth in that variance
    (-2.0, 2.0, -8.0, 14.0, 3.0),  # log variance of the trend's coefficients
    (-1.0, 1.0, -4.0, 4.0, 0.6),  # log of the inverse correlation length, over √dim
]
_STRETCH = (0.0, 0.4, -3.0, 3.0, 1.0)  # each entry of the metric's matrix logarithm
_JITTER = 1e-13  # of each variance, against rounding
_JITTER_GROWTH = 100  # after a failed factorisation, so that a few tries reach any size
_ROUGH = (6, 0, 4, -1, 0, 2.5)  # added to the settings: far more variance, over far shorter lengths


@dataclass(frozen=True)
class Data:
    """What a process is fitted to."""

    inputs: Array  # (n, dim)
    terms: Array  # (n, q): the trend's basis, each term in units of its plausible coefficient
    values: Array
    amplitudes: Array  # that the terms and values have been divided by
    depths: Array  # below the best, where 1 is the edge of the region that matters


@dataclass(frozen=True)
class Deviance:
    """Minus twice the log marginal likelihood of the undivided values, with its derivatives."""

    value: float
    by_settings: Array
    by_inputs: Array
    by_terms: Array
    by_log_amplitudes: Array  # at fixed `terms`


def settings_prior(dim: int) -> Array:
    """The rows of `_SETTINGS`, and then those of the metric."""
    return np.array(_SETTINGS + [_STRETCH] * dim**2)


def default_settings(dim: int) -> Array:
    return settings_prior(dim)[:, 0]


@simd_kernel
def _correlate(products: Array, first: Array, second: Array) -> Array:
    """Turn the inner products of points with these squared lengths into correlations, in place."""
    for i in range(products.shape[0]):
        for j in range(products.shape[1]):
            squared = max(first[i] + second[j] - 2 * products[i, j], 0.0)
            products[i, j] = 1 / np.sqrt(1 + squared)
    return products


def correlations(a: Array, b: Array) -> Array:
    return _correlate(a @ b.T, np.square(a).sum(axis=1), np.square(b).sum(axis=1))


class Process:
    """The process with given settings, conditioned on data."""

    def __init__(self, data: Data, settings: Array) -> None:
        self.data, self.settings, dim = data, settings, data.inputs.shape[1]
        self._variance, self.nugget, rate, _, self._trend_variance, scale = np.exp(
            settings[: len(_SETTINGS)]
        )
        stretch = settings[len(_SETTINGS) :].reshape(dim, dim)
        self._logs, self._axes = np.linalg.eigh((stretch + stretch.T) / 2)
        self._scale = scale / np.sqrt(dim)
        self._metric = self._axes * (self._scale * np.exp(self._logs)) @ self._axes.T
        self._centres = data.inputs @ self._metric
        self._top_noise = self.nugget / data.amplitudes**2
        self._deep_noise = rate * data.depths ** settings[3] / data.amplitudes**2
        matrix = correlations(self._centres, self._centres)
        matrix *= self._variance
        matrix += self._trend_variance * (data.terms @ data.terms.T)
        diagonal, jitter = matrix.diagonal() + self._top_noise + self._deep_noise, _JITTER
        while True:
            np.fill_diagonal(matrix, diagonal * (1 + jitter))
            self._factor, failed = lapack.dpotrf(matrix.T, lower=True)
            if not failed or jitter > 1:
                break
            jitter *= _JITTER_GROWTH
        self._weights = lapack.dpotrs(self._factor, data.values, lower=True)[0]
        self.coefficients = self._trend_variance * (self._weights @ data.terms)

    @property
    def misfit(self) -> float:
        """The value of the deviance."""
        log_scales = np.log(self._factor.diagonal() * self.data.amplitudes)
        return float(self.data.values @ self._weights + 2 * log_scales.sum())

    def with_gradient(self, inputs: Array) -> tuple[Array, Array]:
        """The mean of the process alone, without the trend, and its gradient."""
        points, weights = inputs @ self._metric, self._variance * self._weights
        cubes = correlations(points, self._centres)
        mean = cubes @ weights
        cubes *= cubes * cubes
        sums = cubes @ np.column_stack([self._centres * weights[:, None], weights])
        return mean, (sums[:, :-1] - sums[:, -1:] * points) @ self._metric

    def predict(self, inputs: Array, terms: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        mean, explained = self._explain(inputs, terms)
        prior = self._variance + self._trend_variance * np.einsum("ij,ij->i", terms, terms)
        return mean, np.sqrt(np.maximum(prior - np.einsum("ij,ij->j", explained, explained), 0))

    def covariance(self, inputs: Array, terms: Array) -> Array:
        explained, points = self._explain(inputs, terms)[1], inputs @ self._metric
        prior = self._variance * correlations(points, points)
        return prior + self._trend_variance * (terms @ terms.T) - explained.T @ explained

    def noise(self, depths: Array) -> Array:
        """The variance of a new value at these relative depths."""
        return self.nugget + np.exp(self.settings[2]) * depths ** self.settings[3]

    def _explain(self, inputs: Array, terms: Array) -> tuple[Array, Array]:
        cross = correlations(inputs @ self._metric, self._centres)
        cross *= self._variance
        mean = terms @ self.coefficients + cross @ self._weights
        cross += (self._trend_variance * terms) @ self.data.terms.T
        return mean, blas.dtrsm(1.0, self._factor, cross.T, lower=True, overwrite_b=True)

    def leave_one_out(self) -> Array:
        """Each value less its prediction from the others, with the settings held fixed."""
        inverse = lapack.dtrtri(self._factor, lower=True)[0]
        return self.data.amplitudes * self._weights / np.einsum("ij,ij->j", inverse, inverse)

    def deviance(self) -> Deviance:
        data, weights = self.data, self._weights
        lower = lapack.dpotri(self._factor, lower=True)[0]
        sensitivity = lower + lower.T - np.outer(weights, weights)
        sensitivity[np.diag_indices_from(lower)] -= lower.diagonal()
        deep = sensitivity.diagonal() * self._deep_noise
        kernel = correlations(self._centres, self._centres)
        pairs = sensitivity * kernel
        by_variance = self._variance * pairs.sum()
        pairs *= kernel
        pairs *= kernel
        moved = pairs @ self._centres - pairs.sum(axis=1)[:, None] * self._centres
        by_metric = 2 * self._variance * data.inputs.T @ moved
        # The derivative of a matrix exponential (Daleckii and Krein).
        half = np.subtract.outer(self._logs, self._logs) / 2
        ratios = np.sinh(half + 1e-30) / (half + 1e-30) * np.exp(self._logs + half)
        turned = self._axes.T @ (by_metric + by_metric.T) @ self._axes / 2
        by_terms = 2 * self._trend_variance * (sensitivity @ data.terms)
        by_settings = np.r_[
            by_variance,
            sensitivity.diagonal() @ self._top_noise,
            deep.sum(),
            deep @ np.log(data.depths + 1e-300),
            np.vdot(by_terms, data.terms) / 2,
            np.vdot(by_metric, self._metric),
            (self._axes @ (self._scale * ratios * turned) @ self._axes.T).ravel(),
        ]
        by_inputs = 2 * self._variance * moved @ self._metric
        by_logs = 2 * (1 - weights * data.values - deep - sensitivity.diagonal() * self._top_noise)
        return Deviance(self.misfit, by_settings, by_inputs, by_terms, by_logs)


def rough_settings(dim: int) -> Array:
    """A start for many narrow modes, which from the default would pass for noise."""
    return default_settings(dim) + np.r_[_ROUGH, np.zeros(dim * dim)]

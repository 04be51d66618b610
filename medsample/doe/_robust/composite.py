"""The covariance Q = G + λ W L W of section 3.4 of Gu (2016), and its likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from medsample._core.types import Array
from medsample.doe._correlation import correlate, correlate_with_slope, log_theta_gradient
from medsample.doe._descent import descend
from medsample.doe._gls import Solution, solve
from medsample.doe._likelihood import LOG_NUGGET_LIMITS, LOG_THETA_LIMITS, Likelihood

_LOG_RATIO_LIMITS = np.log([1e-10, 1.0])


class Local(NamedTuple):
    """The parameters of the local process."""

    kappa: Array  # α − θ for each noise factor
    ratio: float  # λ
    gamma: float

    def rates(self, theta: Array) -> Array:
        """Its correlation parameters: θ for the controls, and α for the noise."""
        return theta + np.append(np.zeros(len(theta) - len(self.kappa)), self.kappa)

    def amplitude(self, log_height: Array) -> Array:
        """√λ w(z), from log f(z) / f_max."""
        return np.sqrt(self.ratio) * np.exp(self.gamma * log_height)

    def covariance(
        self, kind: str, theta: Array, a: Array, log_a: Array, b: Array, log_b: Array
    ) -> Array:
        """λ W L W between the rows of `a` and `b`, whose log heights follow them."""
        weights = np.outer(self.amplitude(log_a), self.amplitude(log_b))
        return weights * correlate(kind, a, b, self.rates(theta))


@dataclass(frozen=True)
class CompositeLikelihood:
    """The deviance (3.4.10), in log κ, log λ, γ and then the free parameters of `stationary`."""

    stationary: Likelihood
    log_height: Array
    q: int

    def unpack(self, free: Array) -> tuple[Local, Array, float]:
        """The local parameters, θ and the nugget."""
        local = Local(np.exp(free[: self.q]), float(np.exp(free[self.q])), float(free[self.q + 1]))
        return local, *self.stationary.unpack(free[self.q + 2 :])

    def solve(
        self, local: Local, theta: Array, nugget: float
    ) -> tuple[Solution, Array, Array, Array]:
        """The fit, the local covariance, and the slopes of the global and local covariances."""
        data = self.stationary
        smooth, smooth_slope = correlate_with_slope(data.kind, data.x, data.x, theta)
        rough, rough_slope = correlate_with_slope(data.kind, data.x, data.x, local.rates(theta))
        amplitude = local.amplitude(self.log_height)
        weights = np.outer(amplitude, amplitude)
        matrix = smooth + weights * rough + nugget * np.eye(len(data.x))
        solution = solve(matrix, data.basis, data.y)
        return solution, weights * rough, smooth_slope, weights * rough_slope

    def value_and_gradient(self, free: Array) -> tuple[float, Array]:
        """The deviance with any prior's penalty, and its gradient."""
        data = self.stationary
        local, theta, nugget = self.unpack(free)
        solution, rough, smooth_slope, rough_slope = self.solve(local, theta, nugget)
        sensitivity = solution.sensitivity()
        penalty, by_theta = data.penalty(theta)
        by_rates = log_theta_gradient(sensitivity * rough_slope, data.x, np.ones(len(theta)))
        by_row = (sensitivity * rough).sum(axis=1)
        gradient: list[Any] = [
            by_rates[-self.q :] * local.kappa,
            [by_row.sum(), 2 * by_row @ self.log_height],
        ]
        if data.theta is None:
            by_theta = by_theta + log_theta_gradient(sensitivity * smooth_slope, data.x, theta)
            gradient.append(by_theta + by_rates * theta)
        if data.nugget is None:
            gradient.append([nugget * sensitivity.trace()])
        return solution.deviance + penalty, np.concatenate(gradient)

    def _pack(self, log_kappa: Array | float, log_ratio: float, gamma: float, rest: Array) -> Array:
        return np.concatenate([np.zeros(self.q) + log_kappa, [log_ratio, gamma], rest])

    def maximise(
        self, theta: Array, nugget: float, n_restarts: int, rng: np.random.Generator
    ) -> tuple[Local, Array, float]:
        """The best parameters, searching from the stationary fit with this θ and nugget."""
        data, is_noise = self.stationary, np.arange(len(theta)) >= len(theta) - self.q
        # The global process must be smooth in the noise: its θ stops at the rate that gives a
        # correlation of 0.01 at the average distance between two points.
        squares = pdist(data.x, "sqeuclidean")
        log_split = np.log(np.log(100) * np.mean(1 / squares[squares > 1e-8]))
        top = np.where(is_noise, log_split, LOG_THETA_LIMITS[1])
        lower = self._pack(
            LOG_THETA_LIMITS[0],
            _LOG_RATIO_LIMITS[0],
            0,
            data.pack(LOG_THETA_LIMITS[0], LOG_NUGGET_LIMITS[0]),
        )
        upper = self._pack(LOG_THETA_LIMITS[1], 0, 1, data.pack(top, LOG_NUGGET_LIMITS[1]))
        log_theta, log_nugget = np.log(theta), np.log(max(nugget, 1e-12))
        starts = [self._pack(log_split, -9.0, 0.5, data.pack(log_theta, log_nugget))]
        log_theta = np.maximum(log_theta, -4)
        starts.append(self._pack(log_split, -2.0, 0.5, data.pack(log_theta - is_noise, log_nugget)))
        for _ in range(n_restarts):
            rest = data.pack(log_theta - is_noise + rng.normal(size=len(theta)), log_nugget)
            log_kappa = log_split + rng.normal(size=self.q)
            starts.append(self._pack(log_kappa, rng.uniform(-7, 0), rng.random(), rest))
        results = [
            descend(self.value_and_gradient, free, 100, limits=(lower, upper), tolerance=1e-5)
            for free in starts
        ]
        best, value = min(results, key=lambda result: result[1])
        # λ = 0 is part of the model, and needs no limit on θ.
        if value >= data.value(data.pack(np.log(theta), log_nugget)):
            return Local(np.zeros(self.q), 0.0, 0.0), theta, nugget
        return self.unpack(best)

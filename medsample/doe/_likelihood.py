"""Maximum likelihood for the correlation parameters and nugget of a stationary process."""

import contextlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.types import Array
from medsample.doe._correlation import correlate_with_slope, log_theta_gradient
from medsample.doe._descent import descend
from medsample.doe._gls import Solution, solve

LOG_THETA_LIMITS = np.log([1e-9, 1e6])  # for inputs of unit range
LOG_NUGGET_LIMITS = np.log([1e-12, 1e3])


def interpolates(solution: Solution) -> bool:
    """Whether the jitter has stayed harmless. With a vast σ², it can act as a nugget."""
    return bool(solution.jitter * np.abs(solution.weights).max() < 1e-3)


class _Revisited(Exception):
    """A search has come to an optimum that is already known."""


@dataclass(frozen=True)
class Likelihood:
    """The deviance as a function of the free parameters: log θ, and then the log of the nugget."""

    kind: str
    x: Array  # scaled to unit range
    basis: Array
    y: Array
    theta: Array | None  # None where it is to be estimated
    nugget: float | None
    use_prior: bool

    def unpack(self, free: Array) -> tuple[Array, float]:
        """θ and the nugget."""
        theta = np.exp(free[: self.x.shape[1]]) if self.theta is None else self.theta
        return theta, float(np.exp(free[-1])) if self.nugget is None else self.nugget

    def solve(self, theta: Array, nugget: float) -> tuple[Solution, Array]:
        """The fit at these parameters, and the slopes of its correlations."""
        matrix, slope = correlate_with_slope(self.kind, self.x, self.x, theta)
        np.fill_diagonal(matrix, 1.0 + nugget)
        return solve(matrix, self.basis, self.y), slope

    def penalty(self, theta: Array) -> tuple[float, Array | float]:
        """Joseph et al. (2015), section 4.1: log θ ~ N(log n / 2d, variance n^(1/d))."""
        if not self.use_prior:
            return 0.0, 0.0
        n, d = self.x.shape
        offset, variance = np.log(theta) - np.log(n) / (2 * d), n ** (1 / d)
        return float(offset @ offset / variance), 2 * offset / variance

    def value(self, free: Array) -> float:
        """The deviance, with the prior's penalty."""
        theta, nugget = self.unpack(free)
        return self.solve(theta, nugget)[0].deviance + self.penalty(theta)[0]

    def value_and_gradient(self, free: Array) -> tuple[float, Array]:
        """`value`, and its gradient."""
        theta, nugget = self.unpack(free)
        solution, slope = self.solve(theta, nugget)
        sensitivity = solution.sensitivity()
        penalty, penalty_gradient = self.penalty(theta)
        gradient = []
        if self.theta is None:
            gradient.append(
                log_theta_gradient(sensitivity * slope, self.x, theta) + penalty_gradient
            )
        if self.nugget is None:
            gradient.append(np.array([nugget * sensitivity.trace()]))
        return solution.deviance + penalty, np.concatenate(gradient)

    def pack(self, log_theta: Array | float, log_nugget: float) -> Array:
        """The free parameters among these. One `log_theta` stands for every input's."""
        theta_part: ArrayLike = np.zeros(self.x.shape[1]) + log_theta if self.theta is None else []
        return np.concatenate([theta_part, [log_nugget] if self.nugget is None else []])

    def maximise(self, n_restarts: int, rng: np.random.Generator) -> tuple[Array, float]:
        """θ and the nugget: the best from a θ common to all inputs, and from random θ near it."""
        if self.theta is not None and self.nugget is not None:
            return self.theta, self.nugget
        n, d = self.x.shape
        # From nearly constant across the box, to nearly independent at the spacing of the data.
        scales = np.linspace(np.log(0.1 / d), np.log(3 * n ** (2 / d) / d), 6)
        nuggets = np.log([1e-6, 1e-3, 1e-1]) if self.nugget is None else [0.0]
        log_theta, log_nugget = min(
            ((scale, nugget) for scale in scales for nugget in nuggets),
            key=lambda pair: self.value(self.pack(*pair)),
        )
        starts = [self.pack(log_theta, log_nugget)]
        for _ in range(n_restarts):
            starts.append(self.pack(log_theta + rng.normal(0, 2, d), rng.uniform(-10, -1)))
        optima = self._search_from(starts)
        if self.nugget == 0:
            # Rough data can favour a fit that smooths, but interpolation was asked for.
            smooths = [not interpolates(self.solve(*self.unpack(free))[0]) for free in optima]
            if all(smooths):
                optima += self._search_from([self.pack(np.log(30 * n ** (2 / d) / d), 0.0)])
                smooths.append(not interpolates(self.solve(*self.unpack(optima[-1]))[0]))
            return self.unpack(optima[int(np.argmin(smooths))])
        return self.unpack(optima[0])

    def _search_from(self, starts: list[Array]) -> list[Array]:
        """The distinct local optima reached, best first."""
        lower, upper = map(self.pack, LOG_THETA_LIMITS, LOG_NUGGET_LIMITS)
        found: list[tuple[Array, float]] = []

        def objective(free: Array) -> tuple[float, Array]:
            value, gradient = self.value_and_gradient(free)
            for known, known_value in found:
                if value >= known_value and np.abs(free - known).max() < 0.7:
                    raise _Revisited
            return value, gradient

        for start in starts:
            with contextlib.suppress(_Revisited):
                found.append(descend(objective, start, 100, limits=(lower, upper), tolerance=1e-4))
        return [free for free, _ in sorted(found, key=lambda result: result[1])]

"""The first look at a target: draws from the reference distribution, and a cap on exploring."""

from dataclasses import dataclass, field

import numpy as np

from medsample._core.errors import BudgetExhausted
from medsample._core.types import Array
from medsample._modes.locate import no_support_error
from medsample._target.density import Density

_EXPLORATION_SHARE = 0.75  # of `max_evals`; the rest is kept for the chain
_ENOUGH_SUPPORT = 100
_LONGEST_SEARCH = 2**15
_SENTINEL_BELOW = -1e3


class Explorer:
    """The density, cut off before exploration can eat the whole budget.

    Until then nothing depends on the budget, so a rerun with a larger one repeats these points.
    """

    def __init__(self, density: Density) -> None:
        self.density, self.dim = density, density.dim
        self.progress = density.evaluator.progress
        self._limit = np.ceil(_EXPLORATION_SHARE * (density.evaluator.max_evals or np.inf))

    @property
    def spent(self) -> int:
        return self.density.evaluator.n_evals

    @property
    def remaining(self) -> float:
        return self._limit - self.spent

    def __call__(self, z: Array) -> Array:
        self._reserve(len(z))
        return self.density(z)

    def at_draws(self, z: Array) -> Array:
        self._reserve(len(z))
        return self.density.at_draws(z)

    def look_inward(
        self, n: int, reach: float, allowance: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Reference draws at up to `reach` of their distance from the middle, with their values.

        In many dimensions the draws lie on a thin shell, far from wherever a mode may hide.
        All `n` are drawn whatever the `allowance` of evaluations, so later draws stay the same.
        """
        points = self.density.reference.draw(rng, n)
        middle = np.median(points, axis=0)
        points = middle + rng.uniform(0.35, reach, (n, 1)) * (points - middle)
        points = points[: int(np.clip(allowance, 0, n))]
        values = self.at_draws(points)
        return points[values > -np.inf], values[values > -np.inf]

    def _reserve(self, n: int) -> None:
        if n > self.remaining:
            raise BudgetExhausted(f"max_evals={self.density.evaluator.max_evals} was reached")


@dataclass
class Survey:
    """The reference draws so far at which the target is not zero."""

    explorer: Explorer
    points: Array = field(init=False)
    values: Array = field(init=False)
    size: int = 0  # all draws, with those where the target is zero

    def __post_init__(self) -> None:
        self.points, self.values = np.empty((0, self.explorer.dim)), np.empty(0)

    @property
    def log_z(self) -> float:
        """A crude estimate of the evidence. It is often far too low, and seldom too high."""
        gain = self.values - self.explorer.density.reference.log_pdf(self.points)
        return float(np.logaddexp.reduce(gain[np.isfinite(gain)]) - np.log(self.size))

    def grow_to(self, size: int, rng: np.random.Generator) -> None:
        """Draw until there are `size` in all, or half of what is left to spend has gone."""
        wanted = size - self.size
        n = int(min(wanted, max(self.explorer.remaining / 2, 1)))
        if n > 0:
            points = self.explorer.density.reference.draw(rng, wanted)[:n]
            values = self.explorer.at_draws(points)
            self.points = np.vstack([self.points, points[values > -np.inf]])
            self.values = np.r_[self.values, values[values > -np.inf]]
            self.size += n

    def find_support(self, has_hint: bool, rng: np.random.Generator) -> None:
        """Keep drawing while the support seems to be a small part of the reference."""
        longest = _LONGEST_SEARCH // 4 if has_hint else _LONGEST_SEARCH
        while self._n_informative() < _ENOUGH_SUPPORT and self.size < longest:
            if self.explorer.remaining < 2 * self.size and (has_hint or self._n_informative()):
                break
            if self.explorer.remaining < 1:
                break
            self.grow_to(2 * self.size, rng)
        if not len(self.values) and not has_hint:
            raise no_support_error(self.explorer.spent)

    def _n_informative(self) -> int:
        """Draws in the support. A very low value that most draws share stands for zero."""
        if not len(self.values):
            return 0
        space = self.explorer.density.space
        raw = self.values - space.log_jacobian(self.points)
        raw -= space.parameters.log_prior(space.to_user(self.points))
        floor = np.median(raw)
        on_floor = np.abs(raw - floor) <= 1e-14 * abs(floor)
        return int((~on_floor).sum() if floor < _SENTINEL_BELOW else len(raw))

"""A population of Metropolis-Hastings walkers, all moved in one batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._core.weights import effective_size
from medsample._mixture.proposal import Proposal
from medsample._routes.exact.kernel import accepts

FIRST_STEP_SIZE = 0.5  # halfway between no move and a fresh draw
_AIMED_ACCEPTANCE = 0.35  # between the best rates for a random walk in one and in many dimensions


@dataclass(frozen=True)
class Walkers:
    """Weighted points, with the log of the density that they are sampling."""

    points: Array
    values: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.values)

    @property
    def training_weights(self) -> Array:
        """In units of independent draws. Resampled walkers share ancestors, so they count half."""
        return effective_size(self.weights) * self.weights / 2

    def take(self, rows: Indices, weights: Array | None = None) -> "Walkers":
        weights = np.ones(len(rows)) if weights is None else weights
        return Walkers(self.points[rows], self.values[rows], weights / weights.sum())

    def offered(
        self, points: Array, values: Array, log_hastings: Array, rng: np.random.Generator
    ) -> tuple["Walkers", Mask]:
        """The walkers after one proposal each, and which of them moved."""
        with np.errstate(invalid="ignore"):
            log_ratio = values - self.values + log_hastings
        moved = accepts(log_ratio, -rng.standard_exponential(len(self)))
        points = np.where(moved[:, None], points, self.points)
        return Walkers(points, np.where(moved, values, self.values), self.weights), moved

    def stepped(
        self,
        log_density: Callable[[Array], Array],
        proposal: Proposal,
        size: float,
        rng: np.random.Generator,
    ) -> tuple["Walkers", Mask, float]:
        """The walkers after one local move each, which of them moved, and a better step size."""
        sizes = size * np.exp(rng.standard_normal(len(self)) / 2)
        points, log_hastings = proposal.local_step(rng, self.points, sizes)
        walkers, moved = self.offered(points, log_density(points), log_hastings, rng)
        return walkers, moved, min(1.0, size * np.exp(2 * (moved.mean() - _AIMED_ACCEPTANCE)))

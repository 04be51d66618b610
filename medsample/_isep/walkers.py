"""A population of Metropolis-Hastings walkers, all moved in one batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices
from medsample._isep.chain import accepts
from medsample._mixture.proposal import Proposal


@dataclass
class Walkers:
    """Weighted points, with the log of the density that they are sampling."""

    points: Array
    values: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Indices, weights: Array | None = None) -> "Walkers":
        weights = np.ones(len(rows)) if weights is None else weights
        return Walkers(self.points[rows], self.values[rows], weights / weights.sum())

    def offer(
        self, points: Array, values: Array, log_hastings: Array, rng: np.random.Generator
    ) -> Indices:
        """Accept or refuse one proposal for each walker. Returns which walkers moved."""
        with np.errstate(invalid="ignore"):
            log_ratio = values - self.values + log_hastings
        moved = np.flatnonzero(accepts(log_ratio, -rng.standard_exponential(len(self))))
        self.points[moved], self.values[moved] = points[moved], values[moved]
        return moved

    def step_locally(
        self,
        log_density: Callable[[Array], Array],
        proposal: Proposal,
        size: float,
        rng: np.random.Generator,
    ) -> tuple[Indices, float]:
        """One local move each. Returns which walkers moved, and a better step size."""
        sizes = size * np.exp(0.5 * rng.standard_normal(len(self)))
        points, log_hastings = proposal.local_step(rng, self.points, sizes)
        moved = self.offer(points, log_density(points), log_hastings, rng)
        return moved, min(1.0, size * np.exp(2 * (len(moved) / len(self) - 0.35)))

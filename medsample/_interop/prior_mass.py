"""The mass of a model's prior, and how to measure it from the prior's own random draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Mask
from medsample._evidence.bridge import bridge_evidence
from medsample._mixture.choose import fit_proposal
from medsample._target.coding import Rounding

DRAWS = 8000  # half to fit a proposal and half to bridge, for an error of about 0.005
MAX_SE = 0.05  # a Bayes factor is then known to 10%
_MIN_DRAWS = 400  # fewer leave an error above that


@dataclass(frozen=True)
class PriorMass:
    """The integral of the prior density that a framework evaluates, or why it is not known."""

    log_mass: float = 0.0
    se: float = 0.0
    doubt: str = ""

    def rounded(self) -> "PriorMass":
        """A mass that cannot be told from 1 almost surely is 1. Its error stays."""
        return self if abs(self.log_mass) > 2 * self.se else PriorMass(0.0, self.se, self.doubt)


def measure_mass(
    draws: Array, log_density: Callable[[Array], Array], integers: Mask, rng: np.random.Generator
) -> PriorMass:
    """Bridge from a density's own `draws`, shape (n, d). A doubt completes "The prior ..."."""
    if len(draws) < _MIN_DRAWS:
        return PriorMass(doubt="has too few of its draws within the range of its transform")
    cells = Rounding(integers)
    draws = cells.encode(draws, rng)
    if any(len(np.unique(column)) < len(column) / 2 for column in draws.T):
        return PriorMass(doubt="has point masses, which a density leaves out")
    fitted, held_out = np.array_split(draws, 2)
    proposal = fit_proposal(fitted, rng)

    def log_ratio(points: Array) -> Array:
        with np.errstate(all="ignore"):
            ratio = log_density(cells.decode(points)) - proposal.log_pdf(points)
        return np.where(np.isnan(ratio), -np.inf, ratio)

    mass = bridge_evidence(log_ratio(held_out)[None], log_ratio(proposal.draw(rng, len(held_out))))
    if not (mass.reliable and mass.se < MAX_SE):
        return PriorMass(doubt="has a density that could not be shown to match its random draws")
    return PriorMass(mass.log_z, mass.se)

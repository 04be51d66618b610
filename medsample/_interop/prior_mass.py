"""The mass of a model's prior, and how to measure it from the prior's own random draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Mask
from medsample._evidence.bridge import bridge_evidence
from medsample._evidence.diagnostics import pareto_k
from medsample._evidence.record import Evidence
from medsample._mixture.choose import fit_proposal
from medsample._target.coding import Rounding

DRAWS = 8000  # half to fit a proposal and half to bridge, for an error of about 0.005
MAX_SE = 0.05  # a Bayes factor is then known to 10%
_MIN_DRAWS = 400  # fewer leave an error above that
_MAX_SCORE = 4.0  # standard errors that chance exceeds once in 15,000
_EVEN_K = 0.5  # weights with a smaller Pareto k have a variance
_WIDENING = 3.0  # over the root of the dimension: wider draws would all miss the mass
HAS_POINT_MASSES = "has point masses, which a density leaves out"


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
        return PriorMass(doubt=HAS_POINT_MASSES)
    fitted, held_out = np.array_split(draws, 2)
    proposal = fit_proposal(fitted, rng)

    def log_ratio(points: Array, log_pdf: Callable[[Array], Array] = proposal.log_pdf) -> Array:
        with np.errstate(all="ignore"):
            ratio = log_density(cells.decode(points)) - log_pdf(points)
        return np.where(np.isnan(ratio), -np.inf, ratio)

    # A bridge takes the draws on trust. Importance sampling does not, and looks further out.
    centre, stretch = np.median(fitted, axis=0), 1 + _WIDENING / np.sqrt(draws.shape[1])

    def log_either(points: Array) -> Array:
        wide = proposal.log_pdf(centre + (points - centre) / stretch)
        wide -= draws.shape[1] * np.log(stretch)
        return np.logaddexp(proposal.log_pdf(points), wide) - np.log(2)

    near, far = proposal.draw(rng, len(held_out)), proposal.draw(rng, len(held_out))
    mass = bridge_evidence(log_ratio(held_out)[None], log_ratio(near))
    either = np.vstack([near, centre + (far - centre) * stretch])
    if not (mass.reliable and mass.se < MAX_SE) or _differs(log_ratio(either, log_either), mass):
        return PriorMass(doubt="has a density that could not be shown to match its random draws")
    return PriorMass(mass.log_z, mass.se)


def _differs(log_weights: Array, mass: Evidence) -> bool:
    """Whether importance weights refute `mass`. Uneven ones run low, so can show only an excess."""
    weights = np.exp(log_weights - log_weights.max())
    se = weights.std() / weights.mean() / np.sqrt(len(weights))
    score = (log_weights.max() + np.log(weights.mean()) - mass.log_z) / np.hypot(se, mass.se)
    return bool(score > _MAX_SCORE or (score < -_MAX_SCORE and pareto_k(log_weights) < _EVEN_K))

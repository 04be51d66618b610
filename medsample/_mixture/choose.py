"""Fit a proposal, and choose the coordinates in which its mixture fits best."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array
from medsample._core.weights import effective_size
from medsample._mixture.fit import MAX_PASSES, fit_mixture, penalised_log_likelihood
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._mixture.transport_fit import fit_transport

_MIN_GAIN = 0.02  # nats a point; less is not worth a slower proposal
_NARROW = 2.0  # times narrower than its interval's flat prior, for a column to be straightened
_COMPONENT_COST = 0.1  # nats for each e-fold of components
_MAX_MAPPED_COMPONENTS = 60  # one map cannot suit many modes
_MAPPED_PASSES = 5  # of splitting; a map that needs more components than these make is no gain


@dataclass(frozen=True)
class TransformTrials:
    """When to try other coordinates. That is costly, so each failure doubles the wait."""

    next: int = 0
    wait: int = 1

    def due(self, number: int, proposal: Proposal) -> bool:
        """Whether to try them in fit `number`, which starts from `proposal`."""
        return number >= self.next and len(proposal.mixture) <= _MAX_MAPPED_COMPONENTS

    def after(self, number: int, gained: bool) -> "TransformTrials":
        wait = 1 if gained else 2 * self.wait
        return TransformTrials(number + wait, wait)


def narrow_columns(points: Array, weights: Array, intervals: NDArray[np.bool_]) -> tuple[int, ...]:
    """The bounded columns worth straightening.

    Where the data say little, the prior's shape rules, and the normal CDF suits that.
    """
    narrow = np.linalg.norm(Mixture.from_moments(points, weights).whiteners[0], axis=0) > _NARROW
    return tuple(np.flatnonzero(intervals & narrow).tolist())


def fit_proposal(
    points: Array,
    rng: np.random.Generator,
    weights: Array | None = None,
    start: Proposal | None = None,
    *,
    passes: int = MAX_PASSES,
    try_transform: bool = True,
    intervals: NDArray[np.bool_] | None = None,
) -> Proposal:
    """Fit a proposal to `points` (n, d), from nothing or by improving `start`.

    Equal neighbouring rows, such as a Metropolis chain leaves, count as one weighted point.
    With `try_transform`, other coordinates are tried too, and kept if they fit better. `intervals`
    marks the columns that stand for bounded parameters.
    """
    weights = np.ones(len(points)) if weights is None else weights
    firsts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
    points, weights = points[firsts], np.add.reduceat(weights, firsts)
    points, weights = points[weights > 0], weights[weights > 0]

    def fit(transform: Transform, first: Proposal | None, passes: int) -> Proposal:
        carried = None if first is None else transform.carry(first.mixture, first.transform)
        return Proposal(
            fit_mixture(transform.forward(points)[0], rng, weights, carried, passes), transform
        )

    def score(proposal: Proposal) -> float:
        images, log_jacobian = proposal.transform.forward(points)
        n_map = proposal.transform.transport.n_parameters if proposal.transform.transport else 0
        change = np.average(log_jacobian, weights=weights) - n_map / effective_size(weights)
        # Of two equal fits, the one with fewer components reaches further beyond the points.
        change -= _COMPONENT_COST * np.log(len(proposal.mixture))
        return penalised_log_likelihood(proposal.mixture, images, weights) + change

    best = fit(start.transform if start else Transform(), start, passes)
    if not try_transform:
        return best
    best_score = score(best)
    straight = () if intervals is None else narrow_columns(points, weights, intervals)
    if straight or best.transform.straight:
        other = Transform(
            () if straight == best.transform.straight and not best.transform.transport else straight
        )
        rival = fit(other, start or best, passes)
        if (rival_score := score(rival)) > best_score + _MIN_GAIN:
            best, best_score = rival, rival_score
    straight = (
        best.transform.straight
        if best.transform.transport is None and best.transform.straight
        else straight
    )
    if (
        transport := fit_transport(Transform(straight).forward(points)[0], weights, rng)
    ) is not None:
        rival = fit(Transform(straight, transport), None, _MAPPED_PASSES)
        if score(rival) > best_score + _MIN_GAIN:
            return rival
    return best

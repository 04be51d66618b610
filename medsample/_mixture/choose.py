"""Fit a proposal, and choose the coordinates in which its mixture fits best."""

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array
from medsample._core.weights import effective_size
from medsample._mixture.bend_fit import fit_bend
from medsample._mixture.fit import fit_mixture, penalised_log_likelihood
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.warp import Warp

_LEAST_WARP_GAIN = 0.02
_MOST_WARPED_COMPONENTS = 60  # one map cannot suit many modes


class WarpTrials:
    """When to try other coordinates. That is costly, so each failure doubles the wait."""

    def __init__(self) -> None:
        self._next, self._wait = 0, 1

    def due(self, number: int, proposal: Proposal) -> bool:
        """Whether to try them in fit `number`, which starts from `proposal`."""
        return number >= self._next and len(proposal.mixture) <= _MOST_WARPED_COMPONENTS

    def record(self, number: int, gained: bool) -> None:
        self._wait = 1 if gained else 2 * self._wait
        self._next = number + self._wait


def narrow_columns(points: Array, weights: Array, intervals: NDArray[np.bool_]) -> tuple[int, ...]:
    """The bounded columns worth straightening.

    Where the data say little, the prior's shape rules, and the normal CDF suits that.
    """
    narrow = np.linalg.norm(Mixture.from_moments(points, weights).whiteners[0], axis=0) > 2
    return tuple(np.flatnonzero(intervals & narrow).tolist())


def fit_proposal(
    points: Array,
    rng: np.random.Generator,
    weights: Array | None = None,
    start: Proposal | None = None,
    *,
    passes: int = 12,
    try_warp: bool = True,
    intervals: NDArray[np.bool_] | None = None,
) -> Proposal:
    """Fit a proposal to `points` (n, d), from nothing or by improving `start`.

    Equal neighbouring rows, such as a Metropolis chain leaves, count as one weighted point.
    With `try_warp`, other coordinates are tried too, and kept if they fit better. `intervals`
    marks the columns that stand for bounded parameters.
    """
    weights = np.ones(len(points)) if weights is None else weights
    firsts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
    points, weights = points[firsts], np.add.reduceat(weights, firsts)
    points, weights = points[weights > 0], weights[weights > 0]

    def fit(warp: Warp, first: Proposal | None, passes: int) -> Proposal:
        carried = None if first is None else warp.carry(first.mixture, first.warp)
        return Proposal(fit_mixture(warp.forward(points)[0], rng, weights, carried, passes), warp)

    def score(proposal: Proposal) -> float:
        images, log_jacobian = proposal.warp.forward(points)
        n_bend = proposal.warp.bend.n_parameters if proposal.warp.bend else 0
        change = np.average(log_jacobian, weights=weights) - n_bend / effective_size(weights)
        # Of two equal fits, the one with fewer components reaches further beyond the points.
        change -= 0.1 * np.log(len(proposal.mixture))
        return penalised_log_likelihood(proposal.mixture, images, weights) + change

    best = fit(start.warp if start else Warp(), start, passes)
    if not try_warp:
        return best
    best_score = score(best)
    straight = () if intervals is None else narrow_columns(points, weights, intervals)
    if straight or best.warp.straight:
        other = Warp(() if straight == best.warp.straight and not best.warp.bend else straight)
        rival = fit(other, start or best, passes)
        if (rival_score := score(rival)) > best_score + _LEAST_WARP_GAIN:
            best, best_score = rival, rival_score
    straight = best.warp.straight if best.warp.bend is None and best.warp.straight else straight
    if (bend := fit_bend(Warp(straight).forward(points)[0], weights, rng)) is not None:
        rival = fit(Warp(straight, bend), None, 5)
        if score(rival) > best_score + _LEAST_WARP_GAIN:
            return rival
    return best

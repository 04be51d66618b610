"""Check a proposal against every point that the mode search went through.

Importance weights cannot reveal mass that the proposal never reaches, such as a plateau under a
sharp peak or the neck of a funnel. Neither has a summit to be found, but climbs pass through.
"""

from dataclasses import dataclass, replace

import numpy as np

from medsample._core.errors import BudgetExhausted
from medsample._core.types import Array
from medsample._med.selection import med_rows
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._modes.climbs import fold_peaks
from medsample._modes.laplace import measure
from medsample._modes.optimiser import Peaks
from medsample._target.budget import Budget

_THIN = 4.0  # the log of the weight, over its mean, at which a point counts as unexplained
_MAX_EXCESS = 20.0  # for each dimension; a point further above the proposal is on a bare slope
_MIN_SHARE = 3e-4  # three of a default run's draws
_MAX_EVALS = 3000  # for each check: about the cost of a round
_SPARE_CHECKS = 4  # points measured, beyond one for each component
_TRIAL_SHARES = (0.08, 0.6)  # new normals get enough draws to be fitted, and leave the old theirs


@dataclass(frozen=True)
class Gaps:
    """Normals at the unexplained points, weighted by their share of the mass."""

    normals: Mixture
    unchecked: tuple[Array, Array]  # the points that were not looked into, with their values


def check_coverage(
    budget: Budget,
    proposal: Proposal,
    log_z: float,
    path: tuple[Array, Array],
    rng: np.random.Generator,
) -> Gaps:
    """Measure the mass around the points of `path` that the proposal covers most thinly."""
    (points, values), dim = path, proposal.dim
    excess = values - proposal.log_pdf(points) - log_z
    thin = np.flatnonzero(excess > _THIN)
    if not len(thin):
        return Gaps(proposal.mixture[thin], path)
    n = min(_SPARE_CHECKS + len(proposal.mixture), max(2, _MAX_EVALS // (dim + 4) ** 2))
    # Half spread in space, and half over the degrees of neglect, since mass follows neither.
    spread = med_rows(points[thin], np.zeros(len(thin)), n, rng)
    levels = np.geomspace(_THIN, min(excess.max(), _MAX_EXCESS * dim), n)
    graded = np.abs(excess[thin, None] - levels).argmin(axis=0)
    rows = thin[np.union1d(spread, graded)]
    normals = Transform().carry(proposal.mixture, proposal.transform)
    try:
        at = fold_peaks(
            budget, Peaks.at(points[rows], values[rows], np.eye(dim)), proposal.symmetry
        )
        at = replace(at, bases=normals.cholesky[normals.likeliest(at.points, 1)[:, 0]])
        found = Mixture(np.ones(len(rows)), at.points, lower_root(measure(budget, at)))
    except BudgetExhausted:
        return Gaps(proposal.mixture[thin[:0]], path)
    log_masses = at.values - found.log_constants + np.log(len(proposal.symmetry or [0]))
    shares = np.exp(np.minimum(log_masses - log_z, 0))
    unchecked = np.delete(points, rows, axis=0), np.delete(values, rows)
    return Gaps(replace(found, weights=shares)[shares > _MIN_SHARE], unchecked)


def with_added(proposal: Proposal, missed: Mixture, total: float | None = None) -> Proposal:
    """The proposal with normals from the internal space, weighted by `total`.

    By default they weigh enough to be tried out.
    """
    if not len(missed):
        return proposal
    total = total or float(np.clip(2 * missed.weights.sum(), *_TRIAL_SHARES))
    added = proposal.transform.carry(missed.reweighted(np.sqrt(missed.weights), total), Transform())
    mixture = proposal.mixture.reweighted(proposal.mixture.weights, 1 - total) + added
    return replace(proposal, mixture=mixture)

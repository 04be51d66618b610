"""Check a proposal against every point that the hunt went through.

Importance weights cannot reveal mass that the proposal never reaches, such as a plateau under a
sharp peak or the neck of a funnel. Neither has a summit to be found, but climbs pass through.
"""

from dataclasses import replace

import numpy as np

from medsample._core.types import Array
from medsample._isep.selection import med_rows, whitened
from medsample._isep.survey import Explorer
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._modes.laplace import measure
from medsample._modes.optimiser import Peaks

_THIN = 4.0  # the log of the weight, over its mean, at which a point counts as unexplained
_MIN_SHARE = 3e-4
_MAX_EVALS = 3000


class Audit:
    """The trail of the hunt, less the points that have been looked into."""

    def __init__(self, explorer: Explorer, points: Array, values: Array) -> None:
        self._explorer, self._points, self._values = explorer, points, values

    def missed(self, proposal: Proposal, log_z: float, rng: np.random.Generator) -> Mixture:
        """Normals at unexplained points, weighted by their mass as a share of exp(`log_z`)."""
        dim = proposal.dim
        excess = self._values - proposal.log_pdf(self._points) - log_z
        thin = np.flatnonzero(excess > _THIN)
        if not len(thin):
            return proposal.mixture[thin]
        n = min(6 + len(proposal.mixture), max(2, _MAX_EVALS // (dim + 4) ** 2))
        # Half spread in space, and half over the degrees of neglect, since mass follows neither.
        spread = med_rows(whitened(self._points[thin]), np.zeros(len(thin)), n, rng)
        levels = np.geomspace(_THIN, min(excess.max(), 20.0 * dim), n)
        graded = np.abs(excess[thin, None] - levels).argmin(axis=0)
        rows = thin[np.union1d(spread, graded)]
        points, values = self._points[rows], self._values[rows]
        self._points, self._values = np.delete(self._points, rows, 0), np.delete(self._values, rows)

        normals = Transform().carry(proposal.mixture, proposal.transform)
        start = Peaks.at(points, values, normals.cholesky[normals.likeliest(points, 1)[:, 0]])
        found = Mixture(np.ones(len(rows)), points, lower_root(measure(self._explorer, start)))
        shares = np.exp(np.minimum(values - found.log_constants - log_z, 0))
        return Mixture(shares, points, found.cholesky)[shares > _MIN_SHARE]


def with_added(proposal: Proposal, missed: Mixture, total: float | None = None) -> Proposal:
    """The proposal with normals from the internal space, weighted by `total`.

    By default they weigh enough to be tried out.
    """
    if not len(missed):
        return proposal
    total = total or float(np.clip(2 * missed.weights.sum(), 0.08, 0.6))
    added = proposal.transform.carry(missed.reweighted(np.sqrt(missed.weights), total), Transform())
    mixture = proposal.mixture.reweighted(proposal.mixture.weights, 1 - total) + added
    return replace(proposal, mixture=mixture)

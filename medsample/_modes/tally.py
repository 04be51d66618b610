"""Merge the ends of climbs into distinct modes, and count the climbs that reached each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Indices
from medsample._modes.laplace import newton_refine
from medsample._modes.modes import Modes, core_radius, reach
from medsample._modes.optimiser import LogDensity, Peaks, evaluate_grid

_VALLEY_PROBES = np.array([0.07, 0.23, 0.47, 0.79])  # uneven, so as to miss a lattice of peaks
_VALLEY_DEPTH = 1.0  # a mixture's fit bridges any shallower dip
_LEVEL = 0.1  # summits this close in height are equal, to within the optimiser's tolerance
_LAPLACE_EVALS = 12_500  # for each batch of Laplace fits
_MAX_LAPLACE_BATCHES = 4  # among still more peaks, tempering costs less than fitting each
HITS, GIVEN, UNFINISHED = range(3)


@dataclass
class ClimbTally:
    """The ends that no mode accounts for yet, with a row of `counts` of the climbs at each."""

    modes: Modes
    ends: Peaks
    counts: Indices

    def credit(self, owners: Indices) -> None:
        """Give the ends that have an owner to it."""
        owned = owners >= 0
        added = np.zeros((len(self.modes), self.counts.shape[1]), dtype=np.intp)
        np.add.at(added, owners[owned], self.counts[owned])
        hits, given = self.modes.hits + added[:, HITS], self.modes.given | (added[:, GIVEN] > 0)
        self.modes = replace(self.modes, hits=hits, given=given)
        self._keep(np.flatnonzero(~owned))

    def pool(self) -> None:
        """Credit the known modes, merge the other ends where they meet, and sort them by height."""
        self.credit(self.modes.owner(self.ends.points, self.ends.values))
        self._keep(np.argsort(-self.ends.values, kind="stable"))
        near = self.ends.distances(self.ends.points) < core_radius(self.modes.dim)
        near = (near & near.T) | np.eye(len(near), dtype=bool)
        self._merge(near.argmax(axis=0) if len(near) else np.empty(0, dtype=np.intp))

    def join_slopes(self, log_density: LogDensity) -> None:
        """Credit each end to the nearest higher peak, if no valley lies between them.

        Climbs stall on steps, ridges and flat tails, and each stall would pass for a new mode.
        """
        ends, n_known = self.ends, len(self.modes)
        if not len(ends):
            return
        peaks, own = self.modes.peaks + ends, n_known + np.arange(len(ends))
        higher = peaks.values >= ends.values[:, None] - _LEVEL
        higher &= np.arange(len(peaks)) < own[:, None]
        rows = np.flatnonzero(higher.any(axis=1))
        above = np.where(higher, cdist(ends.points, peaks.points), np.inf)[rows].argmin(axis=1)
        ways = (peaks.points[above] - ends.points[rows])[:, None] * _VALLEY_PROBES[:, None]
        between = evaluate_grid(log_density, ends.points[rows, None] + ways)
        joined = between.min(axis=1) > ends.values[rows] - _VALLEY_DEPTH
        targets = own.copy()
        targets[rows[joined]] = above[joined]
        kept = self._merge(np.where(targets < n_known, own, targets) - n_known)
        self.credit(np.where(targets < n_known, targets, -1)[kept])

    def fit_the_highest(self, log_density: LogDensity) -> None:
        """Make modes of the ends that are high enough to hold any mass.

        A climb's own idea of width is rough, so height alone decides.
        """
        dim = self.modes.dim
        batch = max(2, _LAPLACE_EVALS // (dim + 2) ** 2)
        while len(self.ends):
            top = max(self.ends.values.max(), self.modes.peaks.values.max(initial=-np.inf))
            n = min(batch, int((self.ends.values > top - reach(dim)).sum()))
            if not n:
                break
            fitted = ClimbTally(
                self.modes, newton_refine(log_density, self.ends[:n]), self.counts[:n]
            )
            fitted.pool()
            self.modes = replace(
                fitted.modes,
                peaks=fitted.modes.peaks + fitted.ends,
                hits=np.r_[fitted.modes.hits, fitted.counts[:, HITS]],
                given=np.r_[fitted.modes.given, fitted.counts[:, GIVEN] > 0],
                sightings=np.pad(fitted.modes.sightings, (0, len(fitted.ends))),
            )
            self._keep(np.arange(n, len(self.ends)))
            self.pool()
            if len(self.modes) >= _MAX_LAPLACE_BATCHES * batch:
                break

    def _merge(self, targets: Indices) -> Indices:
        """Add each end's counts to its target, an earlier end or itself. Returns those left."""
        self.counts = self.counts.copy()
        for end in np.flatnonzero(targets != np.arange(len(targets)))[::-1]:
            self.counts[targets[end]] += self.counts[end]
        kept = np.flatnonzero(targets == np.arange(len(targets)))
        self._keep(kept)
        return kept

    def _keep(self, rows: Indices) -> None:
        self.ends, self.counts = self.ends[rows], self.counts[rows]

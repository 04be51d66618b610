"""Climb from batches of starts, and keep count of the modes that the climbs reach."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from medsample._core.types import Array, Indices
from medsample._isep.modes import Modes
from medsample._isep.survey import Explorer
from medsample._modes.laplace import newton_refine
from medsample._modes.optimiser import Peaks, evaluate_grid, maximise

_VALLEY_PROBES = np.array([0.07, 0.23, 0.47, 0.79])  # uneven, so as to miss a lattice of peaks


class Climber:
    """The modes found so far, where each climb ended, and the steps on the way."""

    def __init__(self, explorer: Explorer) -> None:
        self._explorer = explorer
        self.ends = Peaks.at(np.empty((0, explorer.dim)), np.empty(0), explorer.density.basis)
        self.modes = Modes(self.ends, np.empty(0, dtype=np.intp))
        self.steps: list[tuple[Array, Array]] = []

    def climb(self, starts: Peaks, n_hints: int = 0) -> None:
        """Add to `modes`. The first `n_hints` starts were given or implied, not drawn."""
        modes, dim = self.modes, self._explorer.dim
        if not len(starts):
            return

        def arrived(points: Array, values: Array) -> NDArray[np.bool_]:
            self.steps.append((points, values))
            return modes.owner(points, values) >= 0

        ends = maximise(self._explorer, starts, 40 + 4 * dim, arrived)
        modes.climbs += len(ends)
        self.ends += ends
        # A mode that the user pointed to was no lucky find, so it implies no others unseen.
        ends, hits = self._count_hits(ends, 1 + (np.arange(len(ends)) < n_hints))
        ends, hits = self._drop_slopes(ends, hits)
        most = max(2, 100_000 // (dim + 2) ** 2 // 8)
        while len(ends):
            # The climb's own idea of width is rough, so height alone decides what is worth more.
            top = max(ends.values.max(), modes.peaks.values.max(initial=-np.inf))
            worthy = np.flatnonzero(ends.values > top - 12 - 3 * dim)[:most]
            if not len(worthy):
                break
            polished, counts = self._count_hits(
                newton_refine(self._explorer, ends[worthy]), hits[worthy]
            )
            modes.peaks, modes.hits = modes.peaks + polished, np.r_[modes.hits, counts]
            ends, hits = self._count_hits(ends[len(worthy) :], hits[len(worthy) :])
            if len(modes.peaks) >= 4 * most:
                break
        modes.strays += int((hits == 1).sum())

    def _drop_slopes(self, ends: Peaks, hits: Indices) -> tuple[Peaks, Indices]:
        """Credit each end to the nearest higher peak, if no valley lies between them.

        Climbs stall on steps, ridges and flat tails, and each stall would pass for a new mode.
        """
        modes = self.modes
        peaks, counts = modes.peaks + ends, np.r_[modes.hits, hits]
        if not len(ends):
            return ends, hits
        own = np.arange(len(modes.peaks), len(peaks))
        units = np.linalg.solve(self._explorer.density.basis, peaks.points.T).T
        gaps = cdist(units[own], units)
        higher = (peaks.values >= ends.values[:, None] - 0.1) & (
            np.arange(len(peaks)) < own[:, None]
        )
        gaps[~higher] = np.inf
        rows = np.flatnonzero(higher.any(axis=1))
        above = gaps[rows].argmin(axis=1)
        ways = (peaks.points[above] - ends.points[rows])[:, None] * _VALLEY_PROBES[:, None]
        between = evaluate_grid(self._explorer, ends.points[rows, None] + ways)
        joined = between.min(axis=1) > ends.values[rows] - 1
        modes.slopes += int(hits[rows[joined]].sum())
        for row, peak in zip(own[rows[joined]][::-1], above[joined][::-1], strict=True):
            counts[peak] += counts[row]
        modes.hits = counts[: len(modes.peaks)]
        kept = np.setdiff1d(np.arange(len(ends)), rows[joined])
        return ends[kept], counts[own[kept]]

    def _count_hits(self, ends: Peaks, hits: Indices) -> tuple[Peaks, Indices]:
        """Credit known modes. Returns the other ends, pooled where they meet, highest first."""
        owners = self.modes.owner(ends.points, ends.values)
        np.add.at(self.modes.hits, owners[owners >= 0], hits[owners >= 0])
        order = np.argsort(-ends.values, kind="stable")
        order = order[owners[order] < 0]
        ends, hits = ends[order], hits[order]
        if not len(ends):
            return ends, hits
        near = ends.distances(ends.points) < 1 + ends.points.shape[1] / 4
        near &= near.T
        np.fill_diagonal(near, True)
        leaders = np.arange(len(ends))
        for end in range(len(ends)):
            leaders[end] = leaders[near[: end + 1, end].argmax()]
        distinct = np.unique(leaders)
        return ends[distinct], np.bincount(leaders, hits)[distinct].astype(np.intp)

"""Draws with their repeats merged, and a choice among them by the numbers of the original rows."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices
from medsample._med.thinning import distinct_rows, select_rows, whiten_draws
from medsample._mixture.choose import fit_proposal

_MAX_FITTED = 10_000  # draws; a design takes the density to the power 1/p, so it need not be fine


@dataclass(frozen=True)
class DistinctDraws:
    """The first copy of each draw with positive weight, and the weight of all its copies."""

    points: Array  # (n, p): every draw
    rows: Indices
    weights: Array

    @classmethod
    def of(cls, points: Array, weights: Array) -> "DistinctDraws":
        rows = np.flatnonzero(weights > 0)
        firsts, groups = distinct_rows(points[rows])
        return cls(points, rows[firsts], np.bincount(groups, weights[rows]))

    def select(
        self, n: int, log_density: Array | None, kept: Indices | None, rng: np.random.Generator
    ) -> Indices:
        """`n` rows that start with `kept`: a minimum energy design, given each row's density."""
        if n > len(self.rows):
            raise ValueError(
                f"`n` is {n}, but there are only {len(self.rows)} distinct draws with positive "
                "weight and density. Lower `n`, or sample for longer."
            )
        first = np.searchsorted(self.rows, [] if kept is None else kept)
        values = None if log_density is None else log_density[self.rows]
        return self.rows[select_rows(self.points[self.rows], self.weights, values, n, first, rng)]

    def resample(self, most: int, rng: np.random.Generator) -> Array:
        """Up to `most` points, drawn by weight."""
        size = min(len(self.rows), most)
        return self.points[rng.choice(self.rows, size, p=self.weights / self.weights.sum())]

    def fitted_log_density(self) -> Array:
        """At every row, the log-density of a mixture fitted to the draws, up to a constant."""
        rng, values = np.random.default_rng(0), np.zeros(len(self.points))
        white = whiten_draws(self.points[self.rows], self.weights, rng)
        # Columns that depend on others leave directions with no spread, and so no density.
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(white.T, bias=True)))
        white = white @ axes[:, variances > 1e-6 * variances.max()]
        if len(white) > white.shape[1] > 0:
            step = -(-len(white) // _MAX_FITTED)
            values[self.rows] = fit_proposal(white[::step], rng, self.weights[::step]).log_pdf(
                white
            )
        return values

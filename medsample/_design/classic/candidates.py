"""Evaluated candidates, each with its separation from a growing design kept up to date."""

import numpy as np

from medsample._core.types import Array
from medsample._med.criterion import separations, soft_minimum

_BLOCK = 1024


class CandidateList:
    """The list L of Gu (2016, 2.3). Adding a design point costs one pass, not a rescan.

    Each candidate has its `points` row in the user's units, and its `coordinates` row, in which
    distances are taken. `k` is the power of the energies that are summed.
    """

    def __init__(self, size: int, dim: int, s: float, k: float) -> None:
        self.s, self.k = s, k
        self._columns = np.cumsum([size, dim, 1])
        self._rows = np.empty((0, size + dim + 2))
        self._count = 0
        self.design_points, self.design = np.empty((0, size)), np.empty((0, dim))
        self.design_values = np.empty(0)

    @property
    def coordinates(self) -> Array:
        return self._rows[: self._count, self._columns[0] : self._columns[1]]

    @property
    def values(self) -> Array:
        return self._rows[: self._count, -2]

    @property
    def scores(self) -> Array:
        """Each candidate's separation from the design: the larger the better."""
        return self._rows[: self._count, -1]

    def score(self, coordinates: Array, values: Array) -> Array:
        """The separation of any points from the design. With no design, their log-density."""
        if not len(self.design):
            return values.copy()
        scores = np.empty(len(values))
        for start in range(0, len(values), _BLOCK):
            rows = slice(start, start + _BLOCK)
            table = self._table(coordinates[rows], values[rows], self.design, self.design_values)
            scores[rows] = soft_minimum(table, self.k, axis=1)
        return scores

    def add(self, points: Array, coordinates: Array, values: Array) -> Array:
        """Store those of the evaluated points that have positive density. Returns all scores."""
        scores = self.score(coordinates, values)
        rows = np.column_stack([points, coordinates, values, scores])[values > -np.inf]
        end = self._count + len(rows)
        if end > len(self._rows):
            self._rows = np.resize(self._rows, (2 * end, rows.shape[1]))
        self._rows[self._count : end], self._count = rows, end
        return scores

    def best(self, count: int = 1) -> np.ndarray:
        """The indices of the best candidates that are not in the design. Earlier ones win ties."""
        best = (
            np.argsort(-self.scores, kind="stable")[:count]
            if count > 1
            else self.scores.argmax()[None]
        )
        return best[self.scores[best] > -np.inf]

    def promote(self, index: int) -> None:
        """Make a candidate the next design point."""
        self.extend_design(*np.split(self._rows[[index]], self._columns, axis=1)[:3])

    def extend_design(self, points: Array, coordinates: Array, values: Array) -> None:
        """Add design points, whether or not they are candidates."""
        values = values.ravel()
        for row in np.flatnonzero(values > -np.inf)[:, None]:
            new = self._table(self.coordinates, self.values, coordinates[row], values[row])
            if len(self.design):
                new = soft_minimum(np.array([new[:, 0], self.scores]), self.k, axis=0)
            self.scores[:] = new.ravel()
            self.design = np.vstack([self.design, coordinates[row]])
            self.design_values = np.r_[self.design_values, values[row]]
        self.design_points = np.vstack([self.design_points, points])

    def _table(self, a: Array, a_values: Array, b: Array, b_values: Array) -> Array:
        return separations(a.copy(), a_values.copy(), b.copy(), b_values.copy(), self.s)

"""The runs so far, as the search and the emulator read them."""

from collections.abc import Sequence

import numpy as np

from medsample._core.types import Array, Indices
from medsample._execution.evaluations import Evaluations, row_keys
from medsample._surrogate.outputs.chart import Chart
from medsample._target.likelihood import Likelihood


class Runs:
    """Points `u` of the chart, with outputs and `heights`. It only grows.

    A height is the log-likelihood under the best cheap parameters, and -inf for a failed run.
    """

    def __init__(self, chart: Chart, likelihood: Likelihood) -> None:
        self.chart, self.likelihood = chart, likelihood
        self.u, self.heights = np.empty((0, chart.dim)), np.empty(0)
        self._outputs: list[Array] = []
        self._rows: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self.heights)

    def update(self, done: Evaluations) -> None:
        assert done.outputs is not None
        keys = row_keys(done.points[:, self.chart.columns])
        new = {key: row for row, key in enumerate(keys) if key not in self._rows}
        self._rows.update(zip(new, range(len(self), len(self) + len(new)), strict=True))
        outputs = [done.outputs[row] for row in new.values()]
        self._outputs += outputs
        self.u = np.vstack([self.u, self.chart.of(done.points[list(new.values())])])
        self.heights = np.r_[self.heights, [self.height(row) for row in outputs]]

    def height(self, outputs: Array) -> float:
        if not np.isfinite(outputs[self.likelihood.seen]).all():
            return -np.inf
        (value,) = self.likelihood(outputs[None], self.likelihood.best_cheap(outputs[None]))
        return float(value) if value > -np.inf else -np.inf

    def find(self, x: Array) -> Indices:
        """For rows of all the parameters, the run with the same costly ones, or -1."""
        keys = row_keys(x[:, self.chart.columns])
        return np.array([self._rows.get(key, -1) for key in keys], dtype=np.intp)

    def outputs(self, rows: Sequence[int] | Indices) -> Array:
        """Shape (len(rows), m), and NaN for row -1."""
        failed = np.full(len(self._outputs[0]), np.nan)
        return np.array([self._outputs[row] if row >= 0 else failed for row in rows])

"""The runs so far, as the search and the emulator read them."""

from collections.abc import Sequence

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._execution.evaluations import Evaluations, row_keys
from medsample._modes.swaps import Swaps
from medsample._surrogate.outputs.chart import Chart
from medsample._target.likelihood import Likelihood


class Runs:
    """Points `u` of the chart, with outputs and `heights`. It only grows.

    A height is the log-likelihood under the best cheap parameters, and -inf for a failed run.
    """

    def __init__(self, chart: Chart, likelihood: Likelihood) -> None:
        self.chart, self.likelihood = chart, likelihood
        self.u, self.heights = np.empty((0, chart.dim)), np.empty(0)
        size = len(chart.box.space.parameters)
        self._x, self._copies = np.empty((0, size)), Swaps.identity(size)[:0]
        self._outputs: list[Array] = []
        self._rows: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self.heights)

    def update(self, done: Evaluations) -> None:
        assert done.outputs is not None
        keys = row_keys(done.points[:, self.chart.columns])
        rows = list({key: row for row, key in enumerate(keys) if key not in self._rows}.values())
        outputs = [done.outputs[row] for row in rows]
        self._add(done.points[rows], outputs, np.array([self.height(row) for row in outputs]))

    def copy_by(self, group: Swaps) -> None:
        """From now on, each run also counts at its images, since they have the same outputs."""
        self._copies = group[1:]
        self._add(self._x, self._outputs[:], self.heights)

    def allows(self, x: Array) -> Mask:
        """Whether the prior does, for rows of all the parameters."""
        parameters = self.chart.box.space.parameters
        return parameters.contains(x) & (parameters.log_prior(x) > -np.inf)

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

    def _add(self, x: Array, outputs: list[Array], heights: Array) -> None:
        images = self._copies(x).reshape(-1, x.shape[1])
        sources = np.repeat(np.arange(len(x)), len(self._copies))[allowed := self.allows(images)]
        x, sources = np.vstack([x, images[allowed]]), np.r_[np.arange(len(x)), sources]
        keys = row_keys(x[:, self.chart.columns])
        new = {key: row for row, key in enumerate(keys) if key not in self._rows}
        self._rows.update(zip(new, range(len(self), len(self) + len(new)), strict=True))
        x, sources = x[list(new.values())], sources[list(new.values())]
        self._outputs += [outputs[row] for row in sources]
        self._x, self.u = np.vstack([self._x, x]), np.vstack([self.u, self.chart.of(x)])
        self.heights = np.r_[self.heights, heights[sources]]

"""Find the exchanges and reflections of the costly parameters that leave the outputs alone."""

import numpy as np

from medsample._core.types import Array, Indices
from medsample._modes.swaps import Swaps, plausible_swaps
from medsample._surrogate.outputs.runs import Runs
from medsample._surrogate.outputs.search import NO_MASS, Summit

_SAME_OUTPUTS = 0.01  # in units of the noise
_TRIED = 2  # for each parameter: enough for the pairs of three components, in either usual order


class ImageTrial:
    """The images of a summit under the likeliest swaps. Each costs one run."""

    def __init__(self, summit: Summit, runs: Runs, most: int) -> None:
        self.summit, self._runs, chart = summit, runs, runs.chart
        parameters, self._x = chart.box.space.parameters, chart.to_user(summit.u[None])
        kinds: Array = np.arange(2.0, 2 + len(parameters))  # a cheap parameter is like no other
        kinds[chart.columns] = chart.is_logarithmic
        swaps = plausible_swaps(parameters, kinds)
        # A simulator may ignore a sign, or take a share for its complement.
        can_reflect = (kinds < 2) & (
            (swaps.shifts == 0) | (parameters.low == 0) & (swaps.shifts == 1)
        )
        images = swaps(self._x)[0]
        is_usable = ((swaps.signs > 0) | can_reflect).all(axis=1) & runs.allows(images)
        self._swaps = swaps[is_usable][: min(most, _TRIED * (chart.dim + 1))]

    def asked(self) -> Array:
        images = self._swaps(self._x)[0]
        return images[self._runs.find(images) < 0]

    def result(self) -> tuple[Swaps, Indices]:
        """The group of those that change nothing, and the runs of others that may lie on a mode."""
        runs, summit, swaps = self._runs, self.summit, self._swaps
        if not len(rows := runs.find(swaps(self._x)[0])):
            return swaps.group(), rows
        changes = runs.likelihood.misfit(summit.outputs).whiten(runs.outputs(rows) - summit.outputs)
        is_same = np.linalg.norm(changes, axis=1) < _SAME_OUTPUTS
        is_high = runs.heights[rows] > summit.height - NO_MASS * (runs.chart.dim + 1)
        return swaps[is_same].group(), rows[is_high & ~is_same]

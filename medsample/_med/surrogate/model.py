"""The kriged log posterior in the chart, held down wherever the evaluations do not vouch for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._med.surrogate.chart import Chart
from medsample._med.surrogate.process import Form, Process, Sample
from medsample._med.surrogate.support import Support

_DEEPEST = 1e4  # relative depth beyond which a value is of no use to the fit


@dataclass(frozen=True)
class Runs:
    """Every evaluation so far."""

    chart: Chart
    points: Array  # (n, d), in the chart
    values: Array  # of the function alone

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def log_density(self) -> Array:
        """The log posterior in the chart."""
        return self.values + self.chart.offset(self.points)

    @cached_property
    def top(self) -> float:
        return float(self.log_density.max())

    @cached_property
    def depths(self) -> Array:
        return self.top - self.log_density

    @cached_property
    def leaders_depth(self) -> float:
        """The depth that holds just enough points to suggest a shape."""
        finite = np.sort(self.depths[self.depths < np.inf])
        return float(finite[min(2 * self.chart.dim + 1, len(finite) // 2)])

    @property
    def bulk_depth(self) -> float:
        """The depth of the region that matters, as far as it has been reached."""
        return max(10.0 + self.chart.dim, self.leaders_depth)

    @property
    def usable(self) -> NDArray[np.bool_]:
        """Which runs are high enough to be kriged."""
        return self.depths < _DEEPEST * self.bulk_depth

    def sample(self) -> Sample:
        keep = self.usable
        relative = self.depths[keep] / self.bulk_depth
        return Sample(self.points[keep], self.values[keep], relative, self.bulk_depth)


@dataclass(frozen=True)
class Forecast:
    """What the model says of some points."""

    mean: Array  # the kriged log posterior
    sd: Array
    log_density: Array  # the mean, held down; it ignores the support
    margin: Array  # positive within the support

    @property
    def supported(self) -> Array:
        return np.where(self.margin > 0, self.log_density, -np.inf)


class Model:
    """The surrogate in the chart."""

    def __init__(self, form: Form, runs: Runs) -> None:
        self.form, self.runs, self.frame = form, runs, form.frame
        self.process = Process(form, runs.sample())
        self._anchors = self.frame.whiten(runs.points[runs.depths <= 2 * runs.bulk_depth])
        self.reach = 3 + np.sqrt(runs.chart.dim)
        self._support = self._find_support()

    def _find_support(self) -> Support:
        """Fence off -inf, and any cliff so steep that the kriging takes its foot for noise."""
        runs = self.runs
        bad, deep = runs.depths == np.inf, runs.depths > 3 * runs.bulk_depth
        ignored = np.zeros(len(runs), dtype=bool)
        if (feet := deep & ~bad).any():
            ignored[feet] = self._held(runs.points[feet], None)[2] > runs.top - runs.bulk_depth
        keep = bad | ignored | ~(deep & ignored.any())
        return Support(self.frame, runs.points[keep], ~(bad | ignored)[keep])

    def remoteness(self, u: Array) -> Array:
        """The whitened distance to the nearest evaluation that was not negligible."""
        return cdist(self.frame.whiten(u), self._anchors).min(axis=1)

    def forecast(self, u: Array, offset: Array | None = None) -> Forecast:
        """`offset` spares computing the chart's own."""
        with np.errstate(over="ignore", invalid="ignore"):
            return Forecast(*self._held(u, offset), self._support.margin(u))

    def _held(self, u: Array, offset: Array | None) -> tuple[Array, Array, Array]:
        """The `mean`, `sd` and `log_density` of a `Forecast`."""
        heat = self.form.heat
        with np.errstate(over="ignore", invalid="ignore"):
            mean, sd = self.process.predict(u)
            mean += self.runs.chart.offset(u) if offset is None else offset
            ceiling = self.runs.top + heat * (2 + self.runs.chart.dim / 2)
            doubt = np.maximum(sd / heat - 1, 0) ** 2
            doubt += np.maximum(self.remoteness(u) - self.reach, 0) ** 2
            held = np.minimum(mean, ceiling) - heat * doubt
        return mean, sd, np.where(held < np.inf, held, -np.inf)

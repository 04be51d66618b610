"""Make climbs cheap: steer them by the known modes, and end them as soon as they reach one."""

from dataclasses import dataclass, field, replace

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._mixture.transform import Transform
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Gradient, LogDensity, Peaks, maximise

# A climb borrows a known mode's curvature once the step that this gives points at the mode. At a
# cosine of 0.5, a quarter of the climbs that would reach a rare mode are drawn away from it.
_STEERING_COSINE = 0.8
_MAX_STEERING_MODES = 32  # the heaviest; more would cost more time than they save
_ABRIDGED_DISTANCE = 0.4  # an abridged climb ends at this share of its first distance to a mode
# BFGS takes a few iterations for each dimension, and more down a curved ridge.
_ITERATIONS, _ITERATIONS_PER_DIMENSION = 40, 4


@dataclass
class Steering:
    """Runs the optimiser in straightened coordinates, steering by the known modes."""

    modes: Modes
    straight: Transform
    starts: Peaks
    abridged: bool
    path: list[tuple[Array, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.owners = np.full(len(self.starts), -1)
        self._active = np.arange(len(self.starts))
        self._heavy = np.argsort(-self.modes.shares, kind="stable")[:_MAX_STEERING_MODES]
        self._guides = self._straightened(self.modes.peaks[self._heavy])
        self._whiteners = np.linalg.inv(self._guides.bases)
        self._first = np.linalg.norm(self._ways(self._straightened(self.starts).points), axis=2)

    def climb(self, log_density: LogDensity, gradient: Gradient | None) -> Peaks:
        inverse, slopes = self.straight.inverse, self.straight.slopes
        iterations = _ITERATIONS + _ITERATIONS_PER_DIMENSION * self.modes.dim
        ends = maximise(
            lambda y: log_density(inverse(y)),
            self._straightened(self.starts),
            iterations,
            self._arrived,
            gradient=None
            if gradient is None
            else lambda y: gradient(inverse(y)) / slopes(inverse(y)),
            steer=self._steer,
            min_iterations=iterations // 2,
        )
        points = inverse(ends.points)
        self.path.append((points, ends.values))
        return replace(ends, points=points, bases=ends.bases / slopes(points)[:, :, None])

    def _straightened(self, peaks: Peaks) -> Peaks:
        bases = self.straight.slopes(peaks.points)[:, :, None] * peaks.bases
        return replace(peaks, points=self.straight.forward(peaks.points)[0], bases=bases)

    def _ways(self, points: Array) -> Array:
        """From each point to each guiding mode, in that mode's units: (modes, points, dim)."""
        return (self._guides.points[:, None] - points) @ self._whiteners.mT

    def _arrived(self, points: Array, values: Array) -> Mask:
        z, dim = self.straight.inverse(points), self.modes.dim
        self.path.append((z, values))
        # The squared distance of a normal's draws has mean `dim` and variance 2 `dim`.
        typical = dim + np.sqrt(2 * dim)
        owners = self.modes.owner(z, values, typical)
        if (symmetry := self.modes.symmetry) is not None:
            images, log_jacobian = symmetry.apply(z, symmetry.nearest(z))
            owners = np.maximum(owners, self.modes.owner(images, values - log_jacobian, typical))
        if self.abridged and len(self._heavy):
            left = np.linalg.norm(self._ways(points), axis=2) / self._first[:, self._active]
            left[values > self._guides.values[:, None]] = np.inf
            near = (owners < 0) & (left.min(axis=0) < _ABRIDGED_DISTANCE)
            owners[near] = self._heavy[left.argmin(axis=0)[near]]
        self.owners[self._active] = owners
        return owners >= 0

    def _steer(self, active: Indices, here: Peaks, gradients: Array) -> tuple[Mask, Array]:
        """The climbs whose step would point more directly at a mode under that mode's curvature."""
        self._active = active
        if not len(self._heavy):
            return np.zeros(len(active), dtype=bool), here.bases[:0]
        ways, steps = self._ways(here.points), gradients @ self._guides.bases
        cosines = _cosines(ways, steps)
        best = cosines.argmax(axis=0), np.arange(len(active))
        own = self._whiteners[best[0]] @ (here.bases @ (here.bases.mT @ gradients[:, :, None]))
        turned = cosines[best] > np.maximum(_STEERING_COSINE, _cosines(ways[best], own[:, :, 0]))
        best = best[0][turned], best[1][turned]
        # Scaled so that the first trial is as long as the way to the mode.
        scales = np.linalg.norm(ways[best], axis=1) / np.linalg.norm(steps[best], axis=1)
        return turned, self._guides.bases[best[0]] * np.sqrt(scales)[:, None, None]


def _cosines(first: Array, second: Array) -> Array:
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
        return np.nan_to_num((first * second).sum(axis=-1) / lengths, posinf=0, neginf=0)

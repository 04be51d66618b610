"""The modes found so far, and what their hits say of those not yet found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._core.weights import normalise
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.symmetry import Symmetry
from medsample._modes.optimiser import Peaks

_IMPORTANT = 0.02  # of the heaviest mode's mass; a lighter one moves no marginal by more than 2%
_N_LEADING = 8  # room for a few aliases, each with its false summits
_ALONE = 0.25  # if this share of climbs each end on a peak of their own, peaks cannot be counted
_ON_TARGET = 0.5  # if fewer climbs reach the heavy modes, most of the space drains to minor peaks
_MIN_MINOR = 3  # one or two such peaks are only wide, light modes
# A climb counts for all of its images in a small group. A larger one has lesser families of modes,
# which takes more climbs to meet.
_SMALL_GROUP, _COUNTED_IF_LARGER = 6, 4
_ABOVE_SUMMIT = 1.0  # a point higher than this above a summit belongs to another mode
_NO_MASS = 12.0  # a peak this much lower than another as wide holds under 1e-5 of its mass


@dataclass(frozen=True)
class Modes:
    """Distinct peaks with their Laplace fits. Under a `symmetry`, each stands for its images."""

    peaks: Peaks
    hits: Indices  # the climbs from random starts that ended on each
    given: Mask  # a start that was given or implied led there, so it was no lucky find
    sightings: Indices  # the screened draws that lay in each one's basin
    n_climbs: int = 0  # from random starts
    n_strays: int = 0  # of those, the ones that ended alone on a peak too low to keep
    symmetry: Symmetry | None = None

    @classmethod
    def none(cls, dim: int) -> "Modes":
        peaks = Peaks.at(np.empty((0, dim)), np.empty(0), np.eye(dim))
        return cls(
            peaks, np.empty(0, dtype=np.intp), np.empty(0, dtype=bool), np.empty(0, dtype=np.intp)
        )

    def __len__(self) -> int:
        return len(self.peaks)

    @property
    def dim(self) -> int:
        return self.peaks.points.shape[1]

    @property
    def n_images(self) -> int:
        return 1 if self.symmetry is None else len(self.symmetry)

    @property
    def n_counted(self) -> int:
        """The independent climbs that one stands for, where the symmetry holds everywhere."""
        return self.n_images if self.n_images <= _SMALL_GROUP else _COUNTED_IF_LARGER

    @cached_property
    def log_masses(self) -> Array:
        """Laplace's estimates, with each mode's images."""
        return self.peaks.log_masses + self.dim * np.log(2 * np.pi) / 2 + np.log(self.n_images)

    @property
    def log_z(self) -> float:
        return float(np.logaddexp.reduce(self.log_masses))

    @cached_property
    def shares(self) -> Array:
        return normalise(self.log_masses) if len(self) else np.empty(0)

    @property
    def important(self) -> Mask:
        return self.shares > _IMPORTANT * self.shares.max(initial=0)

    @property
    def leading(self) -> Mask:
        """The important modes, and the highest others, whose climbs may have been stopped short."""
        ranks = np.argsort(np.argsort(-self.peaks.values, kind="stable"))
        return self.important | (ranks < _N_LEADING)

    @property
    def lucky(self) -> Mask:
        """The modes that were found only once, and by chance."""
        return (self.hits + self.sightings <= 1) & ~self.given

    @property
    def unseen_mass(self) -> float:
        """Good and Turing's estimate: the share of the mass in modes that were found only once."""
        return float(self.shares[self.lucky].sum())

    @property
    def rugged(self) -> bool:
        """Whether climbs often end on a peak of their own, or on many that hold no mass."""
        alone = self.n_strays + self.lucky.sum() > _ALONE * self.n_climbs
        astray = self.hits[self.important].sum() < _ON_TARGET * self.n_climbs
        return bool(alone or (astray and self.n_strays + (~self.important).sum() >= _MIN_MINOR))

    @cached_property
    def normals(self) -> Mixture:
        """Laplace's approximation."""
        return Mixture(self.shares, self.peaks.points, lower_root(self.peaks.bases))

    def starts_like_the_best(self, points: Array, values: Array) -> Peaks:
        """Starts with the best peak's widths as strides. The usual ones overstep a narrow peak."""
        return Peaks.at(points, values, np.diag(self.peaks.deviations[self.shares.argmax()]))

    def distances(self, points: Array) -> Array:
        """Squared distances, shape (k, n), from each mode to `points`, in its own units."""
        distances = np.empty((len(self), len(points)))
        for rows, block in self.normals.distance_blocks(points) if len(self) else ():
            distances[:, rows] = block
        return distances

    def owner(self, points: Array, values: Array, radius: float | None = None) -> Indices:
        """The known mode that each point is within the squared `radius` of, or -1.

        The point must be no higher than that mode's fit allows. The default radius is its core.
        """
        if not len(self):
            return np.full(len(points), -1)
        distances = self.distances(points)
        # A real mode may fall only half as fast as its normal fit.
        too_high = values > self.peaks.values[:, None] + _ABOVE_SUMMIT - distances / 4
        distances[too_high | ~(distances < (radius or core_radius(self.dim)))] = np.inf
        return np.where(np.isfinite(distances.min(axis=0)), distances.argmin(axis=0), -1)


def core_radius(dim: int) -> float:
    """The squared distance within which two summits are one: half a typical draw's distance."""
    return 1 + dim / 4


def proposal_reach(dim: int) -> float:
    """The distance from a summit, in its deviations, that the proposal's own tails explore."""
    return float(np.sqrt(dim) + 3)


def reach(dim: int) -> float:
    """A peak this much lower holds no mass, even if it is e**3 times as wide along every axis."""
    return _NO_MASS + 3 * dim

"""The modes found so far, and what their hits say of those not yet found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array, Indices
from medsample._core.weights import normalise
from medsample._mixture.mixture import Mixture, lower_root
from medsample._modes.optimiser import Peaks

_UNSEEN_MASS = 0.01
_RUGGED = 0.25  # the share of climbs ending on a peak of their own that marks a rugged target


@dataclass
class Modes:
    """Distinct peaks, and how many climbs ended on each."""

    peaks: Peaks
    hits: Indices
    climbs: int = 0
    strays: int = 0  # climbs that ended alone on a peak too low to keep
    slopes: int = 0  # climbs that stalled, and were credited to a peak further up

    @property
    def log_masses(self) -> Array:
        return self.peaks.log_masses + self.peaks.points.shape[1] * np.log(2 * np.pi) / 2

    @property
    def shares(self) -> Array:
        return normalise(self.peaks.log_masses)

    @property
    def important(self) -> NDArray[np.bool_]:
        return self.shares > 0.02 * self.shares.max()

    @property
    def n_important(self) -> int:
        return int(self.important.sum())

    @property
    def unseen_mass(self) -> float:
        """Good and Turing's estimate: the share of the mass in modes that were hit only once."""
        return float(self.shares[self.hits <= 1].sum())

    @property
    def n_lone(self) -> int:
        """Climbs that ended on a peak that no other reached."""
        return self.strays + int((self.hits == 1).sum())

    @property
    def rugged(self) -> bool:
        return self.n_lone > _RUGGED * self.climbs

    @property
    def settled(self) -> bool:
        return self.unseen_mass < _UNSEEN_MASS and not self.rugged

    @property
    def certain(self) -> bool:
        """Whether every mode that matters was hit so often that a like one cannot be hiding."""
        return bool(self.unseen_mass < _UNSEEN_MASS and self.shares[self.hits < 4].sum() < 0.03)

    @property
    def smooth(self) -> bool:
        return self.slopes < _RUGGED * self.climbs

    def normals(self) -> Mixture:
        """Laplace's approximation."""
        return Mixture(self.shares, self.peaks.points, lower_root(self.peaks.bases))

    def starts_like_the_best(self, points: Array, values: Array) -> Peaks:
        """Starts with the best peak's widths as strides. The usual ones overstep a needle."""
        return Peaks.at(points, values, np.diag(self.peaks.deviations[self.shares.argmax()]))

    def owner(self, points: Array, values: Array) -> Indices:
        """The known mode whose core each point is in, or -1."""
        if not len(self.peaks):
            return np.full(len(points), -1)
        distances = np.empty((len(self.peaks), len(points)))
        for rows, block in self.normals().distance_blocks(points):
            distances[:, rows] = block
        drop = self.peaks.values[:, None] - values
        distances[(drop < -1) | (distances > 1 + points.shape[1] / 4)] = np.inf
        return np.where(np.isfinite(distances.min(axis=0)), distances.argmin(axis=0), -1)

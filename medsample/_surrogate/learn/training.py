"""The evaluations so far, as the surrogate is fitted to them."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices
from medsample._execution.evaluations import Evaluations
from medsample._modes.support import HOPELESS, is_floor
from medsample._surrogate.model.surrogate import SwapSymmetry
from medsample._target.parameters import Parameters

_CLEAR_OF_FLOOR = 50.0  # the rise above it that leaves it no mass, however wide it is
_FALLEN = 4.0  # a depth beyond which even an exponential tail holds only a fiftieth of the mass


@dataclass(frozen=True)
class TrainingSet:
    """Evaluated points `x`, their folded internal images `z`, and the log-densities of those."""

    x: Array
    z: Array
    values: Array

    @classmethod
    def read(
        cls, done: Evaluations, parameters: Parameters, symmetry: SwapSymmetry
    ) -> "TrainingSet":
        x, values = done.points, done.values.copy()
        if not is_floor(values):
            low = values[values > -np.inf].min()
            if is_floor(values[values == low]) and values.max() > low + _CLEAR_OF_FLOOR:
                values[values <= max(low, HOPELESS)] = -np.inf
        z = symmetry.fold(symmetry.space.to_internal(x))
        return cls(x, z, values + parameters.log_prior(x) + symmetry.space.log_jacobian(z))

    @property
    def open_ends(self) -> Indices:
        """The rows of the outermost points along the axes, where the density has not yet fallen."""
        ends = np.unique(np.r_[self.z.argmin(axis=0), self.z.argmax(axis=0)])
        return ends[self.values[ends] > self.values.max() - _FALLEN]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "TrainingSet":
        return TrainingSet(self.x[rows], self.z[rows], self.values[rows])

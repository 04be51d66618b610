"""The evaluations so far, as the surrogate is fitted to them."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._surrogate.surrogate import Symmetry


@dataclass(frozen=True)
class TrainingSet:
    """Evaluated points `x`, their folded internal images `z`, and the log-densities of those."""

    x: Array
    z: Array
    values: Array

    @classmethod
    def read(cls, evaluator: Evaluator, symmetry: Symmetry) -> "TrainingSet":
        x, values = evaluator.remembered()
        z = symmetry.fold(symmetry.space.to_internal(x))
        return cls(
            x, z, values + evaluator.parameters.log_prior(x) + symmetry.space.log_jacobian(z)
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "TrainingSet":
        return TrainingSet(self.x[rows], self.z[rows], self.values[rows])

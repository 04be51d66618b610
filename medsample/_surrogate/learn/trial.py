"""Let a strategy run steps that depend on each other's values, without evaluating anything."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluations import Evaluations, PointIndex
from medsample._target.parameters import Parameters

_Result = TypeVar("_Result")
# It yields points in the function's coordinates, and is sent their log posterior densities.
Steps: TypeAlias = Generator[Array, Array, _Result]


class Trial:
    """Steps that go on whenever all the points that they last asked for have been evaluated."""

    def __init__(self, steps: Steps[None], parameters: Parameters, done: Evaluations) -> None:
        self._steps, self._parameters = steps, parameters
        self._asked, self._missing = next(steps, None), done.points[:0]
        self.learn(done)

    @property
    def is_over(self) -> bool:
        return self._asked is None

    def learn(self, done: Evaluations) -> None:
        while (x := self._asked) is not None:
            values, inside = np.full(len(x), -np.inf), self._parameters.contains(x)
            values[inside] = self._parameters.log_prior(x[inside])
            rows, possible = PointIndex(done.points).find(x), values > -np.inf
            self._missing = x[possible & (rows < 0)]
            if len(self._missing):
                return
            values[possible] += done.values[rows[possible]]
            try:
                self._asked = self._steps.send(values)
            except StopIteration:
                self._asked = None

    def propose(self, most: int, pending: Array) -> Array:
        return self._missing[PointIndex(pending).find(self._missing) < 0][:most]

"""Between a PyMC model's flat vectors and the named variables that its user knows."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc.backends import arviz as backend

from medsample._core.types import Array
from medsample._interop.arviz import Variables, build_container, mark_jacobian
from medsample._interop.draws import Draws
from medsample._interop.matching import Matched, model_points
from medsample._interop.pymc.graph import BatchFunction, numpy_backend
from medsample._interop.pymc.model import FlatModel
from medsample._target.parameters import Parameters


class ModelLayout:
    """Shows flat vectors as PyMC shows its own draws, and reads them back."""

    def __init__(self, flat: FlatModel) -> None:
        self._flat = flat
        self._derived = list(flat.model.deterministics)
        self.free_names = tuple(rv.name for rv in flat.rvs)

    def free_variables(self, points: Array) -> dict[str, np.ndarray]:
        """The free variables in their own units, at points of shape (..., p)."""
        values = self._flat.constrain(np.reshape(points, (-1, self._flat.size)))
        return _named(self._flat.rvs, values, points)

    def variables(self, points: Array) -> dict[str, np.ndarray]:
        """The free variables in their own units, and the Deterministics, at points (..., p)."""
        flat = self._flat
        rows = np.reshape(points, (-1, flat.size))
        variables = self.free_variables(points)
        if self._derived:
            # A rejection repeats the draw before it, and a Deterministic may be costly.
            moved = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)][: len(rows)]
            values = [value[moved.cumsum() - 1] for value in self._derive(rows[moved])]
            variables |= _named(self._derived, values, points)
        return variables

    def to_arviz(self, points: Array, groups: Mapping[str, Variables]) -> Any:
        """A container with points (chain, draw, p) as posterior, and the model's data."""
        model = self._flat.model
        coords, dims = self._labels()
        with numpy_backend():
            constant = backend.find_constants(model)
        data = {"observed_data": self.observed_data(), "constant_data": constant}
        container = build_container(
            {"posterior": self.variables(points), **groups, **data}, coords=coords, dims=dims
        )
        if any(self._flat.transforms):
            mark_jacobian(container)
        return container

    def read_points(
        self, draws: Draws, parameters: Parameters, var_names: Sequence[str] | None
    ) -> Matched:
        shapes = dict(zip(self.free_names, self._flat.natural_shapes, strict=True))
        return model_points(draws, shapes, self._flat.unconstrain, var_names)

    def observed_data(self) -> Variables:
        with numpy_backend():
            return backend.find_observations(self._flat.model)

    def _labels(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The coords, and each variable's dims."""
        model = self._flat.model
        coords, dims = backend.coords_and_dims_for_inferencedata(model)
        tuples = {dim: model.coords[dim] for dim in coords if np.ndim(coords[dim]) > 1}
        return coords | tuples, dims

    @cached_property
    def _derive(self) -> BatchFunction:
        flat = self._flat
        graphs = flat.model.replace_rvs_by_values(self._derived)
        return BatchFunction([flat.vector], flat.of_vector(graphs))


def _named(
    variables: Sequence[Any], values: Sequence[np.ndarray], points: Array
) -> dict[str, np.ndarray]:
    return {
        variable.name: value.reshape(points.shape[:-1] + value.shape[1:])
        for variable, value in zip(variables, values, strict=True)
    }

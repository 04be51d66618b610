"""Between a PyMC model's flat vectors and the named variables that its user knows."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc.backends import arviz as backend

from medsample._core.types import Array
from medsample._interop.arviz import Variables, build_container
from medsample._interop.draws import Draws
from medsample._interop.pymc.graph import BatchFunction, numpy_backend
from medsample._interop.pymc.model import FlatModel


class ModelLayout:
    """Shows flat vectors as PyMC shows its own draws, and reads them back."""

    def __init__(self, flat: FlatModel) -> None:
        self._flat = flat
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
        if flat.model.deterministics:
            # A rejection repeats the draw before it, and a Deterministic may be costly.
            moved = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)][: len(rows)]
            values = [value[moved.cumsum() - 1] for value in self._derive(rows[moved])]
            variables |= _named(flat.model.deterministics, values, points)
        return variables

    def to_arviz(self, points: Array, groups: Mapping[str, Variables]) -> Any:
        """A container with points (chain, draw, p) as posterior, and the model's data."""
        model = self._flat.model
        coords, dims = backend.coords_and_dims_for_inferencedata(model)
        with numpy_backend():
            observed, constant = backend.find_observations(model), backend.find_constants(model)
        data = {"observed_data": observed, "constant_data": constant}
        return build_container(
            {"posterior": self.variables(points), **groups, **data}, coords=coords, dims=dims
        )

    def points(self, draws: Draws) -> Array:
        """The vectors, shape (chain, draw, p), of draws of the variables in their own units."""
        flat, names = self._flat, self.free_names
        posterior = draws.variables if draws.named else self._name_columns(draws.flatten())
        if missing := [name for name in names if name not in posterior]:
            raise ValueError(
                f"`draws` lacks the model's free variables {missing}. Pass draws of this same "
                "model, sampled without `var_names`."
            )
        values = [np.asarray(posterior[name], dtype=float) for name in names]
        for name, value, shape in zip(names, values, flat.natural_shapes, strict=True):
            if value.shape[2:] != shape:
                raise ValueError(
                    f"`draws` has {name!r} with shape {value.shape}, but the model needs "
                    f"(chain, draw) and then {shape}. Pass draws of this same model."
                )
            if not np.isfinite(value).all():
                raise ValueError(f"`draws` has NaN or infinite values of {name!r}. Sample again.")
        values = [value.reshape(-1, *value.shape[2:]) for value in values]
        rows = flat.unconstrain(values)
        for name, part in zip(names, flat.slices, strict=True):
            if not np.isfinite(rows[:, part]).all():
                raise ValueError(
                    f"`draws` has values of {name!r} on or outside the bounds that the model "
                    "gives it. Pass draws of this same model."
                )
        return rows.reshape(*draws.shape, flat.size)

    def _name_columns(self, columns: Array) -> dict[str, np.ndarray]:
        """A bare array holds the free variables in their own units, raveled in order."""
        names, shapes = self.free_names, self._flat.natural_shapes
        sizes = [int(np.prod(shape)) for shape in shapes]
        if columns.shape[2] != sum(sizes):
            raise ValueError(
                f"`draws` has {columns.shape[2]} columns, but the model's free variables "
                f"{list(names)} have {sum(sizes)} values, so some are missing or extra. Pass a "
                "trace, or a dict of arrays by name."
            )
        parts = np.split(columns, np.cumsum(sizes)[:-1], axis=2)
        return {
            name: part.reshape(columns.shape[:2] + shape)
            for name, shape, part in zip(names, shapes, parts, strict=True)
        }

    @cached_property
    def _derive(self) -> BatchFunction:
        flat = self._flat
        graphs = flat.model.replace_rvs_by_values(flat.model.deterministics)
        return BatchFunction([flat.vector], flat.of_vector(graphs))


def _named(
    variables: Sequence[Any], values: Sequence[np.ndarray], points: Array
) -> dict[str, np.ndarray]:
    return {
        variable.name: value.reshape(points.shape[:-1] + value.shape[1:])
        for variable, value in zip(variables, values, strict=True)
    }

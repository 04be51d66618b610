"""A Bambi model as a target: its PyMC model, shown as `model.fit()` shows it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
from bambi.utils import get_aliased_name
from pytensor.graph.traversal import ancestors

from medsample._core.types import Array
from medsample._execution.settings import Execution
from medsample._interop.arviz import Variables
from medsample._interop.draws import Draws
from medsample._interop.matching import Matched
from medsample._interop.problem import Problem, refuse_description
from medsample._interop.pymc.adapter import flat_problem
from medsample._interop.pymc.layout import ModelLayout
from medsample._interop.pymc.model import FlatModel
from medsample._target.parameters import Parameters

_SET_PRIORS = "Give the model `priors`."
_REMEDIES = {
    "bounds": _SET_PRIORS,
    "prior": _SET_PRIORS,
    "x0": "The search starts from its priors.",
}
_OFFSET = "_offset"  # a group's effect is its offset times its sigma


def bambi_problem(model: Any, execution: Execution, **description: Any) -> Problem:
    refuse_description("a Bambi model", _REMEDIES, execution, description)
    if not model.built:
        model.build()
    flat = FlatModel(model.backend.model, takes_integers=True)
    problem = flat_problem(flat, BambiLayout(flat, model), execution)
    wording = replace(
        problem.parameters.wording,
        limit="give that term a narrower prior",
        start="give the terms priors that cover their plausible values",
    )
    return replace(problem, parameters=replace(problem.parameters, wording=wording))


class BambiLayout(ModelLayout):
    """Bambi samples a centred intercept and offsets, and shows the true intercept and effects."""

    def __init__(self, flat: FlatModel, model: Any) -> None:
        super().__init__(flat)
        inner = flat.model
        # The likelihood's parameters have a value for each observation, which `predict` gives.
        hidden = {*model.family.likelihood.params}
        hidden |= {part.component.alias for part in model.backend.components.values()}
        shown = [v for v in inner.deterministics if v.name not in hidden]
        self._scales = {
            v.name: _scale_name(v, flat) for v in shown if v.name + _OFFSET in self.free_names
        }
        self._derived = [v for v in shown if v.name not in self._scales]
        self._centred = {
            get_aliased_name(part.component.intercept_term): (
                [get_aliased_name(term) for term in part.component.common_terms.values()],
                matrix.mean(axis=0),
            )
            for part in model.backend.components.values()
            if (matrix := getattr(part, "design_matrix_without_intercept", None)) is not None
        }

    def free_variables(self, points: Array) -> dict[str, np.ndarray]:
        values, leading = super().free_variables(points), points.ndim - 1
        shown = {}
        for name, value in values.items():
            if (effect := name.removesuffix(_OFFSET)) in self._scales:
                shown[effect] = value * _aligned(values[self._scales[effect]], value, leading)
            else:
                shown[name] = value
        shown |= {name: values[name] - self._shift(name, values) for name in self._centred}
        return {
            name: _transposed(value, self._dims(name), self._shown_dims(name))
            for name, value in shown.items()
        }

    def to_arviz(self, points: Array, groups: Mapping[str, Variables]) -> Any:
        container = super().to_arviz(points, groups)
        attrs = {"modeling_interface": "bambi", "modeling_interface_version": version("bambi")}
        container["posterior"].attrs.update(attrs)
        return container

    def read_points(
        self, draws: Draws, parameters: Parameters, var_names: Sequence[str] | None
    ) -> Matched:
        names = [*self.free_names, *self._scales]
        values = {n: self._in_model_order(n, draws) for n in names if draws.find(n) is not None}
        if needed := [n for n in self.free_names if not {n, n.removesuffix(_OFFSET)} & set(values)]:
            raise ValueError(f"`draws` lacks the terms {needed}. Pass what `model.fit()` returned.")
        values |= {name: values[name] + self._shift(name, values) for name in self._centred}
        for effect in set(self._scales) & set(values):
            scale = _aligned(values[self._scales[effect]], values[effect], 2)
            values.setdefault(effect + _OFFSET, values[effect] / scale)
        return super().read_points(Draws(values), parameters, var_names)

    def _labels(self) -> tuple[dict[str, Any], dict[str, Any]]:
        coords, dims = super()._labels()
        free = [name.removesuffix(_OFFSET) for name in self.free_names]
        return coords, dims | {name: self._shown_dims(name) for name in free if name in dims}

    def _shift(self, intercept: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The linear predictor at the predictors' means, less the true intercept."""
        terms, means = self._centred[intercept]
        shape, width = values[intercept].shape, len(self._dims(intercept))
        leading = len(shape) - width
        slopes = [values[t].reshape(*shape[:leading], -1, *shape[leading:]) for t in terms]
        return np.tensordot(np.concatenate(slopes, leading), means, (leading, 0))

    def _dims(self, name: str) -> list[str]:
        return list(self._flat.model.named_vars_to_dims.get(name, ()))

    def _shown_dims(self, name: str) -> list[str]:
        """Bambi lists dims in the model's order, with those of groups last."""
        order = list(self._flat.model.coords)
        return sorted(self._dims(name), key=lambda d: (d.endswith("__factor_dim"), order.index(d)))

    def _in_model_order(self, name: str, draws: Draws) -> np.ndarray:
        value, dims = draws.pick([name])[name], self._dims(name)
        held = draws.dims.get(name, [])
        return _transposed(value, held if set(held) == set(dims) else self._shown_dims(name), dims)


def _transposed(value: np.ndarray, held: list[str], wanted: list[str]) -> np.ndarray:
    """`value`, whose last axes are the dims `held`, with those in the order `wanted`."""
    leading = value.ndim - len(held)
    return value.transpose(*range(leading), *(leading + held.index(dim) for dim in wanted))


def _scale_name(effect: Any, flat: FlatModel) -> str:
    found = set(ancestors([effect], blockers=flat.rvs))
    return next(rv.name for rv in flat.rvs if rv in found and rv.name != effect.name + _OFFSET)


def _aligned(scale: np.ndarray, effect: np.ndarray, leading: int) -> np.ndarray:
    """`scale` with an axis for the groups, which come first in `effect`."""
    return np.expand_dims(scale, tuple(range(leading, leading + effect.ndim - scale.ndim)))

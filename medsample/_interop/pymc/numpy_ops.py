"""Single NumPy calls in place of the Ops that PyTensor's NumPy backend runs slowly on a batch.

Each earns its place in benchmarks/interop/pymc_rewrites.py.
"""

import pkgutil
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph import Apply, Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from medsample._core.types import Array

Function = Callable[..., Any]

_SHORT_AXIS = 8  # up to here a Python loop over the entries beats NumPy's own reduction
_REDUCTIONS = {"Sum": np.add, "Max": np.maximum, "All": np.logical_and, "Any": np.logical_or}
_FOLDS = {"Add": np.add, "Mul": np.multiply}


def replace_slow_ops(graph: Any) -> None:
    """Change a `FunctionGraph` in place. No rewrite should follow, since these Ops are opaque."""
    for node in graph.toposort():
        if function := next(filter(None, (form(node) for form in FORMS.values())), None):
            graph.replace(node.outputs[0], _NumPyCall(function, node.outputs[0].type)(*node.inputs))


class _NumPyCall(Op):
    def __init__(self, function: Function, output_type: Any) -> None:
        self.function, self.output_type = function, output_type

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [self.output_type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.function(*inputs), dtype=self.output_type.dtype)


def _scalar_name(node: Any) -> str:
    """That of an elementwise Op, unless NumPy would promote its inputs by rules of its own."""
    if not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
        return ""
    name, made = type(node.op.scalar_op).__name__, node.outputs[0].dtype
    return name if name == "Cast" or made in ("bool", *(v.dtype for v in node.inputs)) else ""


def _named_form(name: str, function: Function, node: Any) -> Function | None:
    return function if _scalar_name(node) == name else None


def _fold_form(node: Any) -> Function | None:
    ufunc = _FOLDS.get(_scalar_name(node))
    return ufunc and partial(_fold, ufunc, node.outputs[0].dtype)


def _ufunc_form(node: Any) -> Function | None:
    spec = getattr(node.op.scalar_op, "nfunc_spec", None) if _scalar_name(node) else None
    if not spec or spec[1] != len(node.inputs):
        return None
    return getattr(np, spec[0], None) or pkgutil.resolve_name(spec[0])


def _reduction_form(node: Any) -> Function | None:
    if not isinstance(node.op, CAReduce) or node.op.axis != (node.inputs[0].ndim - 1,):
        return None
    is_exact = node.inputs[0].dtype == node.outputs[0].dtype != "float32"  # needs no wider sum
    ufunc = _REDUCTIONS.get(type(node.op).__name__)
    return partial(_reduce_last, ufunc) if ufunc and is_exact else None


def _join_form(node: Any) -> Function | None:
    op = node.op
    if isinstance(op, Blockwise) and type(op.core_op).__name__ == "Join":
        return partial(_join, op.batch_ndim(node), getattr(op.core_op, "axis", None))
    return None


def _fold(ufunc: np.ufunc, dtype: str, first: Array, *rest: Array) -> Array:
    return reduce(ufunc, rest, np.asarray(first, dtype))


def _reduce_last(ufunc: np.ufunc, x: Array) -> Array:
    """NumPy is ten times slower along a short last axis, such as a mixture's components."""
    if 1 < x.shape[-1] <= _SHORT_AXIS:
        return reduce(ufunc, [x[..., i] for i in range(x.shape[-1])])
    return ufunc.reduce(x, axis=-1)


def _join(batch_ndim: int, axis: int | None, *arrays: Array) -> Array:
    if axis is None:  # PyTensor 2 passes it as the first input
        axis, arrays = int(arrays[0].flat[0]), arrays[1:]
    batch = np.broadcast_shapes(*(array.shape[:batch_ndim] for array in arrays))
    parts = [np.broadcast_to(array, batch + array.shape[batch_ndim:]) for array in arrays]
    return np.concatenate(parts, axis=axis if axis < 0 else batch_ndim + axis)


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    """Unlike `np.clip`, it lets `low` win where the two cross, as a one-sided pm.Censored needs."""
    return np.where(x < low, low, np.minimum(x, high))


_NAMED: dict[str, Function] = {
    "Cast": np.array,
    "Clip": _clip,
    "Log1mexp": _log1mexp,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
}
# Each gives a node's NumPy form, or None. The first that fits is taken.
FORMS: dict[str, Callable[[Any], Function | None]] = {
    **{name: partial(_named_form, name, function) for name, function in _NAMED.items()},
    "Sums and products of many terms": _fold_form,
    "Other elementwise Ops, called directly": _ufunc_form,
    "Reductions along a short axis": _reduction_form,
    "Join": _join_form,
}

"""Single NumPy calls in place of the Ops that PyTensor's NumPy backend runs slowly on a batch."""

import pkgutil
from collections.abc import Callable
from functools import partial, reduce
from string import ascii_letters
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from medsample._core.types import Array

Function = Callable[..., Any]

_SHORT_AXIS = 8  # up to here a Python loop over the entries beats NumPy's own reduction
_LONG_AXIS = 128  # from here NumPy's sum is quick, and pairwise
_REDUCTIONS = {"Sum": np.add, "Max": np.maximum, "All": np.logical_and, "Any": np.logical_or}


def replace_slow_ops(graph: Any) -> None:
    """Change a `FunctionGraph` in place. No rewrite should follow, since these Ops are opaque."""
    for node in graph.toposort():
        if len(node.outputs) == 1 and (function := _numpy_form(node)):
            graph.replace(node.outputs[0], _NumPyCall(function, node.outputs[0].type)(*node.inputs))


def share_branches(graph: Any) -> None:
    """Turn `switch(c, f(a), f(b))` into `f(switch(c, a, b))`, since NumPy computes both sides.

    It halves the cost of a logistic likelihood. So does dropping PyMC's test that a sigmoid lies
    between 0 and 1, which only NaN can fail, and NaN spoils the value by itself.
    """
    for node in graph.toposort():
        if _is_sigmoid_check(node):
            graph.replace(node.outputs[0], pt.ones(node.outputs[0].type.shape, dtype="bool"))
        elif _scalar_name(node) == "Switch":
            shared = _shared(node.op, *node.inputs)
            if shared.owner.op != node.op and shared.type == node.outputs[0].type:
                graph.replace(node.outputs[0], shared)


def _is_sigmoid_check(node: Any) -> bool:
    bound = {"GE": 0, "LE": 1}.get(_scalar_name(node))
    if bound is None or None in node.outputs[0].type.shape:
        return False
    value, limit = node.inputs
    is_bound = isinstance(limit, Constant) and bool(np.all(limit.data == bound))
    return is_bound and _scalar_name(value.owner) == "Sigmoid"


def _shared(switch: Any, condition: Any, a: Any, b: Any) -> Any:
    if _scalar_name(a.owner) in ("Neg", "Softplus") and b.owner and a.owner.op == b.owner.op:
        return a.owner.op(_shared(switch, condition, *a.owner.inputs, *b.owner.inputs))
    return switch(condition, a, b)


def _scalar_name(node: Any) -> str:
    return type(node.op.scalar_op).__name__ if node and isinstance(node.op, Elemwise) else ""


class _NumPyCall(Op):
    def __init__(self, function: Function, output_type: Any) -> None:
        self.function, self.output_type = function, output_type

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [self.output_type()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.function(*inputs), dtype=self.output_type.dtype)


def _numpy_form(node: Any) -> Function | None:
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise_form(node)
    if isinstance(op, CAReduce) and node.inputs[0].dtype == node.outputs[0].dtype:
        ufunc = _REDUCTIONS.get(type(op).__name__)
        if ufunc is np.add and op.axis and node.inputs[0].dtype == "float64":
            return partial(_sum, op.axis)
        if ufunc and op.axis == (node.inputs[0].ndim - 1,) and node.inputs[0].dtype != "float32":
            return partial(_reduce_last, ufunc)
    if isinstance(op, Blockwise) and type(op.core_op).__name__ == "Join":
        return partial(_join, op.batch_ndim(node), getattr(op.core_op, "axis", None))
    return _add_at if _adds_at_columns(node) else None


def _adds_at_columns(node: Any) -> bool:
    """Whether it is `x[:, columns] += y`: the gradient of looking up each observation's group."""
    op = getattr(node.op, "core_op", node.op)
    if getattr(op, "set_instead_of_inc", True) or getattr(op, "ignore_duplicates", False):
        return False
    if len(node.inputs) != 3 or node.inputs[0].ndim != 2 or "int" not in node.inputs[2].dtype:
        return False
    if op is not node.op:  # PyTensor 2 loops over the batch
        is_shared = node.inputs[2].type.shape[:1] == (1,) and node.inputs[2].ndim == 2
        return (
            type(op).__name__ == "AdvancedIncSubtensor1" and is_shared and node.inputs[1].ndim == 2
        )
    is_by_column = getattr(op, "idx_list", None) == (slice(None), 0) and node.inputs[2].ndim == 1
    return type(op).__name__ == "AdvancedIncSubtensor" and is_by_column


def _add_at(x: Array, y: Array, columns: np.ndarray) -> Array:
    n, width = max(len(x), len(np.atleast_2d(y))), x.shape[1]
    cells = np.arange(n)[:, None] * width + columns.astype(np.intp).ravel() % width
    sums = np.bincount(cells.ravel(), np.broadcast_to(y, cells.shape).ravel(), n * width)
    return x + sums.reshape(n, width)


def _elementwise_form(node: Any) -> Function | None:
    name, dtypes = type(node.op.scalar_op).__name__, [v.dtype for v in node.inputs]
    made = node.outputs[0].dtype
    # NumPy would promote such inputs by rules of its own.
    if name != "Cast" and made != "bool" and made not in dtypes:
        return None
    if name in ("Add", "Mul"):
        return partial(_fold, np.add if name == "Add" else np.multiply, made)
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    spec = getattr(node.op.scalar_op, "nfunc_spec", None)
    if not spec or spec[1] != len(dtypes):
        return None
    return getattr(np, spec[0], None) or pkgutil.resolve_name(spec[0])


def _fold(ufunc: np.ufunc, dtype: str, first: Array, *rest: Array) -> Array:
    return reduce(ufunc, rest, np.asarray(first, dtype))


def _switch(condition: np.ndarray, a: Array, b: Array) -> Array:
    """A row's parameter checks nearly always pass, and then nothing needs copying."""
    if condition.size < a.size and b.size == 1 and a.ndim == condition.ndim and condition.all():
        shape = np.broadcast_shapes(condition.shape, a.shape)
        return a if shape == a.shape else np.broadcast_to(a, shape).copy()
    return np.where(condition, a, b)


def _sum(axes: tuple[int, ...], x: Array) -> Array:
    """`einsum` is several times quicker than `sum` where the last axis is short."""
    if axes == (x.ndim - 1,) and not _SHORT_AXIS < x.shape[-1] < _LONG_AXIS:
        return _reduce_last(np.add, x)
    if x.ndim < 3 or x.shape[-1] >= _LONG_AXIS:
        return x.sum(axis=axes)
    every = ascii_letters[: x.ndim]
    kept = "".join(letter for axis, letter in enumerate(every) if axis not in axes)
    return np.einsum(f"{every}->{kept}", x)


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


def _second(first: Array, second: Array) -> Array:
    return np.broadcast_to(second, np.broadcast_shapes(first.shape, second.shape)).copy()


_ELEMENTWISE: dict[str, Function] = {
    "Cast": np.array,
    "Clip": _clip,
    "Identity": np.array,
    "Log1mexp": _log1mexp,
    "Second": _second,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Switch": _switch,
}

"""The user's own Ops, which may be costly and may not keep to PyTensor's rules."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise

_CALL_A_USER_FUNCTION = ("FromFunctionOp", "JAXOp", "DifferentialEquation")


def has_black_box(outputs: Sequence[Any]) -> bool:
    """Whether the graph calls the user's own code."""
    return bool(costly_nodes(outputs))


def costly_nodes(outputs: Sequence[Any]) -> set[Any]:
    """The nodes of the graph that call the user's own code."""
    return {v.owner for v in ancestors(outputs) if v.owner and _is_costly(v.owner.op)}


def ops_of(outputs: Sequence[Any]) -> list[Any]:
    """Every Op of the graph, and of the graphs within its Ops."""
    return [op for v in ancestors(outputs) if v.owner for op in _ops_within(v.owner.op)]


def protect_inputs(graph: Any) -> None:
    """Hand each black box of a `FunctionGraph` copies, since other terms read the same arrays."""
    for node in graph.toposort():
        if _is_costly(node.op):
            twin = type(node)(_guarded(node.op), node.inputs, [v.type() for v in node.outputs])
            graph.replace_all(list(zip(node.outputs, twin.outputs, strict=True)))


def _ops_within(op: Any) -> list[Any]:
    op = op.core_op if isinstance(op, Blockwise) else op
    return [op, *ops_of(getattr(op, "inner_outputs", []))]


def _is_costly(op: Any) -> bool:
    return any(map(is_black_box, _ops_within(op)))


def is_black_box(op: Any) -> bool:
    package, name = type(op).__module__.partition(".")[0], type(op).__name__
    return package not in ("pytensor", "pymc", "medsample") or name in _CALL_A_USER_FUNCTION


def _guarded(op: Any) -> Any:
    if isinstance(op, Blockwise):
        return _twin(op, type(op), core_op=_guarded(op.core_op))
    if not hasattr(op, "inner_outputs"):
        return _twin(op, _guarded_class(op.__class__), unguarded=op)
    if hasattr(op, "clone_with_inner_graph"):  # PyTensor 3 freezes the graph within an Op
        protect_inputs(inner := op.fgraph.unfreeze())
        return op.clone_with_inner_graph(inner)
    protect_inputs((twin := op.clone()).fgraph)
    return twin


def _twin(op: Any, kind: type, **changes: Any) -> Any:
    twin: Any = object.__new__(kind)
    vars(twin).update(vars(op), **changes)
    return twin


@cache
def _guarded_class(kind: Any) -> type:
    """A subclass keeps any compiled forms, and PyTensor does not take it for the original."""

    class Guarded(kind):
        def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
            copies = [x.copy() if isinstance(x, np.ndarray) else x for x in inputs]
            super().perform(node, copies, outputs)

        def __str__(self) -> str:
            return str(self.unguarded)

        def __reduce__(self) -> tuple[Any, ...]:
            return _guarded, (self.unguarded,)

    return Guarded

"""The user's own Ops, which may be costly and may not keep to PyTensor's rules."""

from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor.blockwise import Blockwise


def is_black_box(op: Any) -> bool:
    package = type(op).__module__.partition(".")[0]
    return package not in ("pytensor", "pymc", "medsample") or type(op).__name__ == "FromFunctionOp"


def protect_inputs(graph: Any) -> None:
    """Hand each black box of a `FunctionGraph` copies, since other terms read the same arrays."""
    for node in graph.toposort():
        is_batched = isinstance(node.op, Blockwise)
        if is_black_box(op := node.op.core_op if is_batched else node.op):
            guarded = _with(op, perform=partial(_perform_on_copies, op))
            guarded = _with(node.op, core_op=guarded) if is_batched else guarded
            twin = type(node)(guarded, node.inputs, [output.type() for output in node.outputs])
            graph.replace_all(list(zip(node.outputs, twin.outputs, strict=True)))


def _with(op: Any, **changes: Any) -> Any:
    # Not `copy.copy`, which gives back the same object for an Op made from a function.
    twin = object.__new__(type(op))
    vars(twin).update(vars(op), **changes)
    return twin


def _perform_on_copies(op: Any, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
    op.perform(node, [x.copy() if isinstance(x, np.ndarray) else x for x in inputs], outputs)

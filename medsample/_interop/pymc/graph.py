"""Compile a PyTensor graph of one point into a function of many points.

A batch spreads the cost of each NumPy call over many rows, so PyTensor's NumPy backend runs it
about as fast as its C or Numba backends would, and spares the user their minute of compilation.
"""

import operator
import sys
import threading
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, FunctionGraph, Variable, rewrite_graph, vectorize_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature
from pytensor.tensor.sharedvar import TensorSharedVariable

from medsample._execution.fingerprint import parts_of
from medsample._interop.pymc.black_box import has_black_box, ops_of, protect_inputs
from medsample._interop.pymc.numpy_ops import replace_slow_ops

# Parameter checks must become -inf before the graph is vectorised. Afterwards they would be
# merged across the batch, and one invalid row would spoil every other.
_SMOOTH_REWRITES = ("canonicalize", "local_check_parameter_to_ninf_switch", "stabilize")
_ROW_REWRITES = (*_SMOOTH_REWRITES, "specialize")  # which may make Ops that have no gradient
_BATCH_REWRITES = ("canonicalize", "specialize")
# NumPy would run the fused Ops that the last two make entry by entry, in Python.
_NOT_FOR_NUMPY = ("cxx_only", "BlasOpt", "inplace", "fusion", "local_pow_to_nested_squaring")
_CHUNK_NUMBERS = 2**16  # in the largest intermediate array, so that it stays in the cache
_PROBE_ROWS = 3  # few, and a number that a wrong broadcast is unlikely to match
_MAX_CHUNK = 8192  # rows; beyond it the cost of a call no longer shows
_LINKING = threading.RLock()  # PyTensor's compiler keeps global state


@parts_of.register(Variable)
@parts_of.register(Apply)
def _(node: Any) -> list[Any]:
    """For a journal's fingerprint: without the serial number, and the note of where it was made."""
    return [{name: part for name, part in vars(node).items() if name not in ("auto_name", "tag")}]


class BatchFunction:
    """Maps arrays whose first axis counts rows to one such array for each of `outputs`.

    `inputs` and `outputs` describe one row. Rows are evaluated together where the graph allows
    it, and otherwise one by one. A row on which linear algebra fails gives NaN. A batch that
    fails is evaluated again, so pass `by_rows` if no call may be repeated.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], by_rows: bool = False
    ) -> None:
        self._given, self._by_rows_only = (list(inputs), list(outputs)), by_rows
        self._inputs, self._outputs = _rewritten(inputs, outputs, _ROW_REWRITES)
        self.has_black_box = has_black_box(self._outputs)
        self._batched: tuple[list[Any], list[Any]] | None = None
        # Only a loop within the graph is slow enough in NumPy to repay a native compiler.
        has_loop = any(type(op).__name__ == "Scan" for op in ops_of(self._outputs))
        self._native = has_loop or is_random(self._outputs)
        if not (self._native or by_rows):
            self._batched = _vectorized(self._inputs, self._outputs)
        self._chunk: int | None = None
        self._linked = threading.local()  # a compiled function holds its own working memory

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_linked": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _linked=threading.local())

    @property
    def is_batched(self) -> bool:
        """False once the graph is known to need evaluating row by row."""
        return self._batched is not None

    def with_gradient(self) -> "BatchFunction":
        """For one input: a function that ends with the gradient of the first output."""
        with _LINKING, numpy_backend():
            [vector], outputs = smoothed(*self._given)
            slope = pytensor.grad(outputs[0], vector, disconnected_inputs="ignore")
            return BatchFunction([vector], [*outputs, slope], self._by_rows_only)

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        arrays = tuple(
            np.asarray(array, dtype=variable.dtype)
            for array, variable in zip(arrays, self._inputs, strict=True)
        )
        parts, start = [], 0
        with np.errstate(all="ignore"):
            while start < len(arrays[0]):
                stop = start + (self._chunk or _PROBE_ROWS)
                parts.append(self._evaluate([array[start:stop] for array in arrays]))
                start = stop
        if not parts:
            return [np.empty((0, *(n or 0 for n in out.type.shape))) for out in self._outputs]
        return [np.concatenate(columns) for columns in zip(*parts, strict=True)]

    def _evaluate(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        if self._batched is None:
            self._chunk = _MAX_CHUNK
            return self._by_rows(arrays)
        try:
            values = self._together(arrays)
        except Exception as error:
            if not _is_numerical(error) or self.has_black_box:
                # Either a row raises the error again, or it was the batch's own fault.
                self._batched = None
            return self._by_rows(arrays)
        if self._chunk is None:
            return self._probe(arrays, values)
        return values

    def _together(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        assert self._batched is not None
        if not hasattr(self._linked, "batch"):
            self._linked.batch = _link(*self._batched)
        values = self._linked.batch(*arrays)
        # An output that depends on no input comes back without the batch's axis.
        return [
            np.array(np.broadcast_to(v, (len(arrays[0]), *v.shape[v.ndim - out.ndim :])))
            for v, out in zip(values, self._outputs, strict=True)
        ]

    def _probe(self, arrays: list[np.ndarray], values: list[np.ndarray]) -> list[np.ndarray]:
        """Size the chunks from the first one. Where it is free, check it against PyTensor's own."""
        memory = self._linked.batch.vm.storage_map
        made = [np.size(cell[0]) for v, cell in memory.items() if v.owner and hasattr(v, "ndim")]
        self._chunk = int(
            np.clip(_CHUNK_NUMBERS * len(arrays[0]) // max([1, *made]), 1, _MAX_CHUNK)
        )
        if self.has_black_box:
            return values
        self._linked.row = _link(self._inputs, self._outputs, is_plain=True)
        rows = self._by_rows(arrays)
        for together, alone in zip(values, rows, strict=True):
            if together.shape != alone.shape or not np.allclose(together, alone, 1e-4, 1e-6, True):
                self._batched, self._native, self._linked = None, True, threading.local()
                return rows
        self._linked.__dict__.pop("row", None)  # the plain form is too slow to keep
        return values

    def _by_rows(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        rows: list[Any] = []
        for i in range(len(arrays[0])):
            try:
                values = self._one_row([array[i, ...] for array in arrays])
                rows.append([np.array(value) for value in values])
            except Exception as error:
                if not _is_numerical(error):
                    raise
                rows.append(None)
        shapes = [[n or 1 for n in out.type.shape] for out in self._outputs]
        shapes = next(([value.shape for value in row] for row in rows if row), shapes)
        failed = [np.full(shape, np.nan) for shape in shapes]
        return [np.array(column) for column in zip(*(r or failed for r in rows), strict=True)]

    def _one_row(self, row: list[np.ndarray]) -> list[np.ndarray]:
        try:
            if not hasattr(self._linked, "row"):
                link = compile_native if self._native else _link
                self._linked.row = link(self._inputs, self._outputs)
            return list(self._linked.row(*row))
        except NotImplementedError:
            if self._native:
                raise
        # An Op may be written for a compiled backend only.
        self._native, self._linked = True, threading.local()
        return self._one_row(row)


class DataWatch:
    """Notices `pm.set_data` on the shared variables of a graph."""

    def __init__(self, outputs: Sequence[Any], ignore: Collection[Any]) -> None:
        self._variables = [
            variable
            for variable in ancestors(outputs)
            if isinstance(variable, TensorSharedVariable) and variable not in ignore
        ]
        self._copies = [variable.get_value() for variable in self._variables]
        self._seen = self._values()

    def was_set(self) -> bool:
        """Whether any was set since the last call. It is cheap enough for every draw."""
        before, self._seen = self._seen, self._values()
        return any(map(operator.is_not, before, self._seen))

    def has_new_values(self) -> bool:
        """Whether any holds other values than it did at first."""
        pairs = zip(self._copies, self._values(), strict=True)
        return not all(np.array_equal(old, new, equal_nan=True) for old, new in pairs)

    def _values(self) -> list[np.ndarray]:
        return [variable.get_value(borrow=True) for variable in self._variables]


def compile_native(
    inputs: Sequence[Any], outputs: Any, options: Mapping[str, Any] | None = None
) -> Any:
    """A function of one point on PyTensor's default backend, as PyMC itself would compile it."""
    settings = {"on_unused_input": "ignore", "random_seed": 0, **(options or {})}
    with _LINKING:
        if has_black_box(listed := outputs if isinstance(outputs, Sequence) else [outputs]):
            inputs, graph = _cloned(inputs, listed)
            protect_inputs(graph)
            outputs = graph.outputs if listed is outputs else graph.outputs[0]
        function = pm.pytensorf.compile(list(inputs), outputs, **settings)
    function.trust_input = True
    return function


def numpy_backend() -> Any:
    """A context in which PyTensor compiles nothing, not even the graphs within an Op."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def is_random(outputs: Sequence[Any]) -> bool:
    """Whether the graph draws random numbers."""
    return any(isinstance(variable.type, RandomType) for variable in ancestors(outputs))


def smoothed(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """A copy of the graph that is stable, has no part twice, and keeps its gradient."""
    return _rewritten(inputs, outputs, _SMOOTH_REWRITES)


def _is_numerical(error: Exception) -> bool:
    return isinstance(error, np.linalg.LinAlgError) or "infs or NaNs" in str(error)


def _cloned(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], Any]:
    """A copy of the graph to rewrite in place. Shared data stay shared."""
    fresh = [variable.type() for variable in inputs]
    copies = clone_replace(list(outputs), dict(zip(inputs, fresh, strict=True)))
    return fresh, FunctionGraph(outputs=copies, clone=False)


def _rewritten(
    inputs: Sequence[Any], outputs: Sequence[Any], rewrites: Sequence[str]
) -> tuple[list[Any], list[Any]]:
    # Asking for this rewrite before its module has registered it would break that import.
    if "pytensor.xtensor" in sys.modules:
        rewrites = ["lower_xtensor", *rewrites]
    fresh, graph = _cloned(inputs, outputs)
    graph.attach_feature(ShapeFeature())
    with _LINKING, numpy_backend():
        rewrite_graph(graph, include=rewrites, exclude=_NOT_FOR_NUMPY)
    return fresh, list(graph.outputs)


def _vectorized(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]] | None:
    batches = [pt.tensor(dtype=row.dtype, shape=(None, *row.type.shape)) for row in inputs]
    try:
        batched = vectorize_graph(outputs, dict(zip(inputs, batches, strict=True)))
        return _rewritten(batches, batched, _BATCH_REWRITES)
    except Exception:  # an Op may refuse a batch in any way it likes
        return None


def _link(inputs: Sequence[Any], outputs: Sequence[Any], is_plain: bool = False) -> Any:
    with _LINKING, numpy_backend():
        fresh, graph = _cloned(inputs, outputs)
        protect_inputs(graph)
        if not is_plain:
            replace_slow_ops(graph)
        linker = VMLinker(use_cloop=False, c_thunks=False, allow_gc=False)
        linked = pytensor.function(
            fresh, graph.outputs, mode=Mode(linker, "merge"), on_unused_input="ignore"
        )
    linked.trust_input = True
    return linked

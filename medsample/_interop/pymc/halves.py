"""The two sides of a cut model, compiled: a simulator, and a likelihood of its outputs.

If the likelihood reads the costly coordinates too, they follow the Ops' outputs as one more. So the
search, which knows only outputs, sees what they add. The density takes them as they are.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from medsample._core.types import Array, Indices, Mask
from medsample._execution.outputs import Form
from medsample._interop.pymc.cut import Cut
from medsample._interop.pymc.graph import BatchFunction
from medsample._interop.pymc.model import substitute
from medsample._target.likelihood import Misfit, Restricted
from medsample._target.stand_in import maximise, stand_in

_COORDINATES = "parameters"  # it sorts after the Ops' outputs
_BLOCK = 2**22  # numbers at a time, to bound the memory


def compiled(
    graphs: Sequence[Any], inputs: Sequence[Any], shapes: Sequence[Any] = (), by_rows: bool = False
) -> BatchFunction:
    """A function of rows that hold `inputs` one after the other."""
    shapes = shapes or [variable.type.shape for variable in inputs]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
    row = pt.tensor(dtype="float64", shape=(ends[-1],))
    parts = [row[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]
    return BatchFunction([row], substitute(graphs, dict(zip(inputs, parts, strict=True))), by_rows)


class OpSimulator:
    """From the costly coordinates to the Ops' outputs, by one call of each. It holds no model."""

    def __init__(self, cut: Cut, start: Sequence[Array]) -> None:
        known = zip(cut.values, start, cut.is_costly, strict=True)
        cheap = {value: pt.as_tensor(x) for value, x, is_costly in known if not is_costly}
        calls = dict(zip(cut.outputs, cut.calls, strict=True))
        graphs = [*substitute([cut.tied], cheap | calls), *cut.calls]
        self._function = compiled(graphs, [v for v in cut.values if v not in cheap], by_rows=True)
        self._repeats = bool((cut.reads(cut.tied) & cut.is_costly).any())

    def __call__(self, x: Array) -> dict[str, Array] | float:
        """NaN is a failed run, unless it is in outputs that the density does not use."""
        value, *outputs = (rows[0] for rows in self._function(x[None]))
        if not np.isfinite(value) and any(np.isnan(output).any() for output in outputs):
            return np.nan
        named = {f"output {index:04}": output for index, output in enumerate(outputs)}
        return named | {_COORDINATES: x} if self._repeats else named


class RestOfModel:
    """A `Likelihood` whose cheap parameters are all the coordinates.

    It holds every term but the costly variables' priors.
    """

    seen: Indices = np.empty(0, dtype=np.intp)  # the simulator has judged that

    def __init__(self, cut: Cut, form: Form, costly: Mask, start: Array, is_log: Mask) -> None:
        own = [part for part in form if part.name != _COORDINATES]
        self._size, self._repeats = sum(part.size for part in own), len(own) < len(form)
        self._costly, self._start, self._is_log = costly, start, is_log[~costly]
        self._inputs = [*cut.outputs, *cut.values]
        self._shapes = [*(part.shape for part in own), *(v.type.shape for v in cut.values)]
        self._derived, self._best = cut.derived, dict[int, Array]()
        self._function = compiled([cut.tied + cut.apart], self._inputs, self._shapes)
        self._sloped = self._function.with_gradient()
        self._apart = compiled([cut.apart], cut.values).with_gradient()
        # A point of the search has the outputs, the costly coordinates and then the cheap ones.
        self._order = np.argsort(~costly, kind="stable")
        self._cheap = self._size + np.arange(costly.sum(), len(costly))

    def __call__(self, outputs: Array, cheap: Array) -> Array:
        return self._function(np.hstack([outputs[:, : self._size], cheap]))[0].astype(float)

    def best_cheap(self, outputs: Array) -> Array:
        points = np.array([self._best_point(row)[self._size :] for row in outputs])
        return points[:, np.argsort(self._order)]

    def misfit(self, outputs: Array) -> Misfit:
        point = self._best_point(outputs)
        return stand_in(self._whole, point, len(outputs), self._cheap, self._alone, self._is_log)

    def restricted(self, offset: Array, basis: Array) -> Restricted:
        def log_likelihood(scores: Array, cheap: Array) -> Array:
            blocks = self._blocks(len(scores))
            return np.concatenate([self(offset + scores[b] @ basis, cheap[b]) for b in blocks])

        return log_likelihood

    def derived(self, outputs_at: Any, x: Array) -> dict[str, np.ndarray]:
        """The Deterministics at rows of `x`, given a function from such rows to outputs."""
        if not self._derived:
            return {}
        function = compiled(list(self._derived.values()), self._inputs, self._shapes)
        blocks = (x[rows] for rows in self._blocks(len(x)))
        parts = [function(np.hstack([outputs_at(at)[:, : self._size], at])) for at in blocks]
        return dict(zip(self._derived, map(np.concatenate, zip(*parts, strict=True)), strict=True))

    def _blocks(self, count: int) -> list[Indices]:
        return np.array_split(np.arange(count), count * self._size // _BLOCK + 1)

    def _best_point(self, outputs: Array) -> Array:
        point = np.r_[outputs, self._start[self._order][len(outputs) - self._size :]]
        if (key := hash(outputs.tobytes())) not in self._best:  # the search asks again and again
            self._best[key] = maximise(self._whole, point, self._cheap)[self._cheap]
        point[self._cheap] = self._best[key]
        return point

    def _whole(self, points: Array) -> tuple[Array, Array]:
        columns = np.r_[: self._size, self._size + self._order]
        values, slopes = self._sloped(points[:, np.argsort(columns)])
        return values, slopes[:, columns]

    def _alone(self, points: Array) -> tuple[Array, Array]:
        values, slopes = self._apart(points[:, self._size + np.argsort(self._order)])
        return values, np.hstack([np.zeros((len(points), self._size)), slopes[:, self._order]])

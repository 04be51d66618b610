"""Match observed data, and their noise, to a simulator's outputs."""

import numpy as np
import pandas as pd

from medsample._core.types import Indices
from medsample._execution.outputs import Form, Part, describe

_LABEL_DIGITS = 12  # so that 0.1 * 3 is the time 0.3


def locate(observed: Form, outputs: Form) -> Indices:
    """For each entry of the vector of observations, its place in the vector of outputs.

    Axes that have labels on both sides are matched by label, and others by position.
    """
    starts = np.cumsum([0, *(part.size for part in outputs)]).tolist()
    known = {part.name: (part, start) for part, start in zip(outputs, starts, strict=False)}
    if len(observed) == len(outputs) == 1 and not (observed[0].is_named and outputs[0].is_named):
        known[observed[0].name] = outputs[0], 0
    places = []
    for part in observed:
        if part.name not in known:
            raise ValueError(_mismatch(observed, outputs))
        own, start = known[part.name]
        if (found := _locate_part(part, own)) is None:
            raise ValueError(_mismatch(observed, outputs))
        places.append(start + found.ravel())
    return np.concatenate(places)


def _locate_part(part: Part, own: Part) -> Indices | None:
    places, axes = np.arange(own.size).reshape(own.shape), list(range(len(own.shape)))
    if len(part.shape) != len(own.shape):
        is_alike = places.squeeze().shape == tuple(n for n in part.shape if n != 1)
        return places if is_alike else None
    if None not in part.dims and len(part.dims) > 1 and set(part.dims) == set(own.dims):
        axes = [own.dims.index(dim) for dim in part.dims]
    places = places.transpose(axes)
    for axis, own_axis in enumerate(axes):
        wanted, offered = part.axis_labels(axis), own.axis_labels(own_axis)
        if wanted is None or offered is None or np.array_equal(wanted, offered):
            if places.shape[axis] != part.shape[axis]:
                return None
            continue
        index, asked = _index(offered), _index(wanted)
        if not index.is_unique:
            raise ValueError(f"the outputs {own.name!r} repeat labels, so `observed` fits no one")
        if ((found := index.get_indexer(asked)) < 0).any():
            raise ValueError(
                f"`observed` has the label {asked[found.argmin()]} in {part.name!r}, which the "
                "outputs lack"
            )
        places = places.take(found, axis)
    return places


def _index(labels: np.ndarray) -> pd.Index:
    if labels.dtype.kind == "f":
        return pd.Index([float(f"{label:.{_LABEL_DIGITS}g}") for label in labels])
    return pd.Index(labels)


def _mismatch(observed: Form, outputs: Form) -> str:
    return f"the outputs have {describe(outputs)}, but `observed` has {describe(observed)}"

"""A prior given as a map from the unit cube, as nested samplers take it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from medsample._core.checks import check_count
from medsample._core.types import Array, Mask
from medsample._execution.evaluations import row_keys
from medsample._execution.returns import as_floats
from medsample._target.coding import Coding
from medsample._target.parameters import (
    Parameters,
    describe_parameters,
    encode_x0,
    parse_names,
)
from medsample._target.transform_inverse import invert, is_one_to_one
from medsample._target.variables import Variable, Variables
from medsample._target.wording import Wording

_WORDING = Wording(limit="narrow the range that `prior_transform` gives")
_MAX_CACHED = 2**19  # rows: more than most runs evaluate, and about 100 MB


class TransformCoding(Coding):
    """The coordinates are the cube's. The transform runs in this process, never in a pool."""

    def __init__(self, function: Callable[[Array], Any], ndim: int, vectorized: bool) -> None:
        self._function, self._vectorized, self._ndim = function, False, ndim
        self.integers = np.zeros(ndim, dtype=bool)
        self._cache: dict[bytes, bytes] = {}
        # Not a square, so that a transposed result shows.
        trials = np.random.default_rng(0).uniform(0.1, 0.9, (2 * ndim + 5, ndim))
        self._vectorized = vectorized and self._takes_batches(trials)
        returned = self._call(trials if self._vectorized else trials[0])
        self.variables = _dict_variables(returned, self._vectorized)
        self.size = _flatten(returned, len(trials) if self._vectorized else None).shape[-1]
        images = self._map(trials)
        if self.size < ndim:
            raise ValueError(
                f"`prior_transform` returned {self.size} values for a point of the cube in {ndim} "
                "dimensions. Return one for each parameter, or correct `ndim` or `names`."
            )
        if len(bad := np.flatnonzero(~np.isfinite(images[:, :ndim]).all(axis=1))):
            raise ValueError(
                f"`prior_transform` returned {images[bad[0]].tolist()} at "
                f"{trials[bad[0]].tolist()}. It must give finite values inside the unit cube."
            )
        if not np.array_equal(images, self._map(trials), equal_nan=True):
            raise ValueError(
                "`prior_transform` returned different values for the same point. Compute them "
                "from its argument alone, with quantile functions and no random numbers."
            )

    def decode(self, x: Array) -> Array:
        # The results need every image again, and SciPy's quantiles can cost more than the model.
        if len(self._cache) > _MAX_CACHED:
            self._cache.clear()
        keys, cache = row_keys(x), self._cache
        if new := {key: row for row, key in enumerate(keys) if key not in cache}:
            cache.update(zip(new, row_keys(self._map(x[list(new.values())])), strict=True))
        return np.frombuffer(bytearray().join(map(cache.__getitem__, keys))).reshape(-1, self.size)

    def encode(self, values: Array, rng: np.random.Generator | None = None) -> Array:
        if rng is not None and not is_one_to_one(self._map, self._ndim):
            raise ValueError(
                "`prior_transform` maps several points of the cube to the same values, as sorting "
                "or rounding does, or as when `names` lists derived values and `ndim` is not "
                "given. So `draws` cannot be traced back to the cube. Describe the prior with "
                "`prior`, or take the evidence from `ms.sample`."
            )
        sources = {image: point for point, image in self._cache.items()}
        x = np.empty((len(values), self._ndim))
        known = np.array([key in sources for key in row_keys(values)], dtype=bool)
        found = b"".join(sources[key] for key in row_keys(values[known]))
        x[known] = np.frombuffer(found).reshape(-1, self._ndim)
        if not known.all():
            x[~known] = invert(self._map, values[~known], self._ndim)
        return x

    def __getstate__(self) -> dict[str, Any]:
        # A design's surrogate holds this, and must pickle though the transform be a lambda.
        return {**vars(self), "_function": cloudpickle.dumps(self._function), "_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _function=cloudpickle.loads(state["_function"]))

    def _takes_batches(self, points: Array) -> bool:
        """A transform written for one point may return nonsense for a batch, and not raise."""
        try:
            together = _flatten(self._call(points), len(points))
            apart = np.vstack([_flatten(self._call(row[None]), 1) for row in points])
        except Exception:  # it is tried on single points next, which reports a real fault
            return False
        return together.shape == apart.shape and np.allclose(together, apart, equal_nan=True)

    def _map(self, x: Array) -> Array:
        """The images of rows of `x`. They are infinite where it is outside the open cube."""
        images = np.full((len(x), self.size), np.inf)
        x = np.where(x == 1, np.nextafter(1, 0), np.where(x == 0, np.finfo(float).tiny, x))
        inside = np.flatnonzero(((x > 0) & (x < 1)).all(axis=1))
        with np.errstate(all="ignore"):
            for rows in [inside][: len(inside)] if self._vectorized else inside:
                points = x[rows]
                image = _flatten(self._call(points), len(points) if self._vectorized else None)
                if image.shape[-1] != self.size:
                    raise ValueError(
                        f"`prior_transform` returned {image.shape[-1]} values a point, and before "
                        f"that {self.size}. Return the same number every time."
                    )
                images[rows] = image
        return images

    def _call(self, points: Array) -> Any:
        given = points.copy()
        try:
            returned = self._function(given)
        except Exception as error:
            error.add_note(
                f"`prior_transform` raised this for an argument of shape {points.shape} that "
                f"starts with {np.atleast_2d(points)[0].tolist()}. Check `ndim` or `names`, and "
                "pass `vectorized=True` if it and the target take batches."
            )
            raise
        if returned is None and not np.array_equal(given, points):
            return given  # it worked in place
        if isinstance(returned, Mapping) and (variables := getattr(self, "variables", None)):
            return {entry.name: returned[entry.name] for entry in variables.entries}
        return returned


def _flatten(returned: Any, n_rows: int | None) -> Array:
    """What a transform returned, with shape (q,), or (n_rows, q) for a batch."""
    is_listed = isinstance(returned, list | tuple)
    parts = returned.values() if isinstance(returned, Mapping) else returned if is_listed else None
    arrays = [as_floats(part) for part in ([returned] if parts is None else parts)]
    numbers = [array for array in arrays if array is not None]
    if not arrays or len(numbers) < len(arrays):
        raise TypeError(
            f"`prior_transform` returned {returned!r}. It must return the parameters' values, as "
            "an array, a list or a dict of numbers."
        )
    if n_rows is None:
        return np.concatenate(numbers, axis=None)
    columns = [array if array.ndim else np.full(n_rows, array) for array in numbers]
    if any(len(column) != n_rows for column in columns):
        raise ValueError(f"`prior_transform` must return one row for each of {n_rows} points.")
    return np.hstack([column.reshape(n_rows, -1) for column in columns])


def _dict_variables(returned: Any, is_batch: bool) -> Variables | None:
    if not isinstance(returned, Mapping):
        return None
    names = parse_names(None, {"prior_transform": returned}) or ()
    values = [np.asarray(returned[name]) for name in names]
    return Variables(
        tuple(
            Variable(name, value.shape[is_batch:], value.dtype.kind in "biu")
            for name, value in zip(names, values, strict=True)
        )
    )


@dataclass(frozen=True)
class _Images(Parameters):
    """The transform's values. Derived ones may be anything, and the function judges NaN."""

    ndim: int = 0

    def contains(self, x: Array) -> Mask:
        return np.asarray(~np.isinf(x[:, : self.ndim]).any(axis=1))


def describe_transform(
    transform: Any,
    ndim: Any,
    vectorized: bool,
    *,
    names: Any = None,
    x0: Any = None,
    periodic: Any = None,
    **others: Any,
) -> tuple[Parameters, Parameters, Variables]:
    """The cube that algorithms see, the values that the function gets, and their variables."""
    for name in (name for name, value in others.items() if value is not None):
        raise ValueError(
            f"Pass `prior_transform` or `{name}`, not both. The transform alone sets the prior "
            "and its range."
        )
    if hasattr(transform, "unit_to_dictionary"):  # nautilus.Prior
        transform, ndim = transform.unit_to_dictionary, ndim or transform.dimensionality()
    if not callable(transform):
        raise TypeError(
            f"`prior_transform` must be a function of a point in the unit cube, not {transform!r}. "
            "Pass distributions as `prior`."
        )
    names = parse_names(names, {})
    if ndim is None and not names:
        raise ValueError("`prior_transform` needs the cube's dimension. Pass `ndim` or `names`.")
    ndim = check_count("ndim", len(names or ()) if ndim is None else ndim)
    coding = TransformCoding(transform, ndim, vectorized)
    variables = _name_values(coding, names, ndim)
    labels = variables.labels
    plain = describe_parameters(
        bounds=[(None, None)] * coding.size, names=labels, x0=variables.read_x0(x0)
    )
    wording = replace(_WORDING, variables=variables if variables.named else None)
    values = _Images(plain.low, plain.high, plain.periodic, labels, plain.x0, wording=wording)
    values = replace(values, ndim=ndim)
    if isinstance(periodic, list | tuple | np.ndarray) and np.asarray(periodic).dtype == bool:
        periodic = periodic[:ndim] if len(periodic) == coding.size else periodic
    own = names if names and len(names) == ndim else labels and labels[:ndim]
    cube = describe_parameters(bounds=[(0, 1)] * ndim, names=own, periodic=periodic)
    x0 = encode_x0(coding, values, "the prior")
    return replace(cube, x0=x0, wording=_WORDING, coding=coding), values, variables


def _name_values(coding: TransformCoding, names: tuple[str, ...] | None, ndim: int) -> Variables:
    if (keyed := coding.variables) is not None:
        keys = [entry.name for entry in keyed.entries]
        if not set(names or ()) <= {*keys, *(keyed.labels or ())}:
            raise ValueError(
                f"`names` has {list(names or ())}, but `prior_transform` returns {keys}. Use the "
                "same names, or pass `ndim` alone."
            )
        return keyed
    if names is None or len(names) == coding.size:
        return Variables.of(names, [False] * coding.size)
    if len(names) != ndim or "derived" in names:
        raise ValueError(
            f"`names` has {len(names)} entries, but `ndim` is {ndim} and `prior_transform` returns "
            f"{coding.size} values. Name each of those values."
        )
    return Variables((*map(Variable, names), Variable("derived", (coding.size - ndim,))))

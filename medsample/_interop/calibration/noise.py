"""Read `noise=`: deviations, their names in the prior, or a covariance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from medsample._core.types import Array, Indices
from medsample._execution.outputs import Form, Part, flatten, split
from medsample._target.likelihood import NormalNoise
from medsample._target.observations import locate
from medsample._target.parameters import Parameters

_REMEDY = (
    "Give one standard deviation or name, one for each observation, or their covariance matrix."
)


def read_noise(
    noise: Any, values: Array, form: Form, parameters: Parameters
) -> tuple[NormalNoise, Indices]:
    """The noise of the observations that are there, and the columns of its parameters."""
    is_there, none = ~np.isnan(values), np.empty(0, dtype=np.intp)
    if _is_covariance(noise, form):
        root = _cholesky(noise, is_there, form)
        return NormalNoise(none, values[is_there], root), none
    entries = _entries(noise, form)[is_there]
    is_name = np.array([isinstance(entry, str) for entry in entries])
    try:
        spread = np.where(is_name, 1.0, entries).astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"`noise` must hold numbers or names. {_REMEDY}") from None
    if not ((spread > 0) & np.isfinite(spread)).all():
        raise ValueError("`noise` must be positive and finite for every observation.")
    if not is_name.any():
        return NormalNoise(none, values[is_there], spread), none
    named = _entries(noise, form)
    names = {entry: _column(entry, parameters) for entry in named if isinstance(entry, str)}
    columns = np.array(sorted(names.values()))
    groups = np.array([columns.searchsorted(names[e]) if e in names else -1 for e in entries])
    limits = np.array([parameters.low[columns], parameters.high[columns]])
    return NormalNoise(none, values[is_there], spread, groups, limits), columns


def without_labels(noise: Any, form: Form) -> Any:
    """The same noise as plain values and arrays, in the order of the observations."""
    if isinstance(noise, str | int | float):
        return noise
    if _is_covariance(noise, form):
        return np.asarray(noise)
    entries = split(_entries(noise, form), form)
    return entries if form[0].is_named else entries[form[0].name]


def _is_covariance(noise: Any, form: Form) -> bool:
    size = sum(part.size for part in form)
    return not _is_named(noise, form) and np.shape(noise) == (size, size) != (1, 1)


def _is_named(noise: Any, form: Form) -> bool:
    has_names = isinstance(noise, Mapping) or hasattr(noise, "columns")
    return has_names and form[0].is_named and any(part.name in map(str, noise) for part in form)


def _entries(noise: Any, form: Form) -> np.ndarray:
    """A number or a name for each observation."""
    if _is_named(noise, form):
        given = {str(name): noise[name] for name in noise}
        if missing := [part.name for part in form if part.name not in given]:
            raise ValueError(f"`noise` has no entry for {missing}. {_REMEDY}")
        return np.concatenate([_spread_over(given[part.name], part) for part in form])
    if isinstance(noise, Mapping) or (np.ndim(noise) and len(form) > 1):
        raise ValueError(
            "`noise` and `observed` must have the same names, or `noise` must be one deviation or "
            f"name. `observed` has {[part.name for part in form if part.is_named] or 'none'}."
        )
    return np.concatenate([_spread_over(noise, part) for part in form])


def _spread_over(noise: Any, part: Part) -> np.ndarray:
    entries = np.array(noise, dtype=object)
    has_labels = hasattr(noise, "dims") or hasattr(noise, "iloc")
    try:
        if part.dims and has_labels and entries.ndim == len(part.shape):
            return entries.ravel()[locate((part,), flatten({part.name: noise.isnull()})[1])]
        return np.broadcast_to(entries, part.shape).ravel()
    except ValueError:
        raise ValueError(
            f"`noise` has shape {entries.shape} or labels that do not fit the observations, of "
            f"shape {part.shape}. {_REMEDY}"
        ) from None


def _cholesky(noise: Any, is_there: np.ndarray, form: Form) -> Array:
    if len(form) > 1:
        raise ValueError(
            "A covariance as `noise` needs `observed` to be one array, so that its order is clear."
        )
    covariance = np.asarray(noise, dtype=float)[np.ix_(is_there, is_there)]
    try:
        if np.allclose(covariance, covariance.T, rtol=1e-6, atol=0):
            return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        "`noise` is a matrix, so it must be a symmetric, positive definite covariance."
    )


def _column(name: str, parameters: Parameters) -> int:
    if name not in (parameters.names or ()):
        raise ValueError(
            f"`noise` names {name!r}, but the parameters are {list(parameters.labels)}. Give "
            f"`prior` as a dict with an entry {name!r}."
        )
    column = parameters.labels.index(name)
    if parameters.low[column] < 0 or parameters.high[column] == 0:
        raise ValueError(
            f"{name!r} is a standard deviation in `noise`, so its prior must be on positive values."
        )
    return column

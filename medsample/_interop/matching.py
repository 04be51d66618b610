"""Match any sampler's draws to a function's vector or to a model's variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from medsample._core.doubts import Doubt
from medsample._core.types import Array
from medsample._interop.draws import Draws, column_labels, flatten_variables
from medsample._target.parameters import Parameters

_MAX_STRAY_COLUMNS = 20  # an array for one parameter with more columns than this is (chain, draw)
_NUDGE = 1e-9  # of the way to the draws' mean: too little to bring in a draw that is truly outside
_MEAN_EXCESS = 1.5  # in the logarithm, of a gap that rounds to zero over the least that does not
_MAX_ON_BOUND = 0.03  # the share of draws whose places can be guessed; log Z moves by less


class Matched(NamedTuple):
    """The points that a target's function takes, and why they may not stand for the draws."""

    points: Array  # (chain, draw, p)
    doubts: tuple[Doubt, ...] = ()


def function_points(draws: Draws, parameters: Parameters, var_names: Sequence[str] | None) -> Array:
    """By the parameters' names where both have names, and else in order."""
    free = parameters.free
    if var_names is None and draws.named and parameters.names is not None:
        points = _by_name(draws, [n for n, v in zip(parameters.names, free, strict=True) if v])
    else:
        points = draws.flatten(var_names)
    if (
        not draws.named
        and len(parameters) == 1
        and len(points) == 1
        and points.shape[2] > _MAX_STRAY_COLUMNS
    ):
        points = points[0, ..., None]  # one parameter, as (chain, draw)
    if points.shape[2] == free.sum() < len(parameters):
        full = np.tile(parameters.low, (*points.shape[:2], 1))
        full[..., free] = points
        points = full
    if points.shape[2] != len(parameters):
        raise ValueError(
            f"`draws` has {points.shape[2]} values a draw, but the target has {len(parameters)} "
            "parameters, so variables are missing or extra. Put parameters on an array's last "
            "axis, or choose a result's variables with `var_names`."
        )
    for column in np.flatnonzero(parameters.periodic):
        low, high = parameters.low[column], parameters.high[column]
        with np.errstate(invalid="ignore"):
            points[..., column] = low + (points[..., column] - low) % (high - low)
    # Single precision rounds a fixed value.
    fixed = ~free & np.isclose(points, np.where(free, 0, parameters.low), rtol=1e-6, atol=0)
    return np.where(fixed, parameters.low, points)


def _by_name(draws: Draws, names: list[str]) -> Array:
    """A name is that of a scalar, or of an entry such as `w[0]`."""
    if set(names) <= set(draws.variables) and all(draws.variables[n].ndim == 2 for n in names):
        return draws.flatten(names)
    wholes = {name.partition("[")[0] for name in names} | set(names)
    found = {name: values for name in wholes if (values := draws.find(name)) is not None}
    labels = column_labels(found, 2)
    if missing := [name for name in names if name not in labels]:
        # One vector has no names to go by, be it whole or a column for each entry.
        stems = {name.partition("[")[0] for name in draws.names}
        if len(stems) == 1 and (points := draws.flatten(list(stems))).shape[2] > 1:
            return points
        raise ValueError(
            f"`draws` is missing the variables {missing}; it holds {draws.names}. If they have "
            "other names, list those in `var_names`."
        )
    return flatten_variables(found, 2)[..., [labels.index(name) for name in names]]


def model_points(
    draws: Draws,
    shapes: Mapping[str, tuple[int, ...]],
    unconstrain: Callable[[Sequence[np.ndarray]], Array],
    var_names: Sequence[str] | None,
) -> Matched:
    """Unconstrained vectors for draws of a model's free variables, which have these `shapes`.

    `unconstrain` maps each variable's n values, in its own units, to (n, p).
    """
    if var_names is not None:
        raise ValueError("`var_names` cannot be used with a model, which names its own.")
    held = {name: draws.variables[name] for name in shapes if name in draws.variables}
    if len(held) == len(shapes) and all(v.shape[1:] == shapes[k] for k, v in held.items()):
        draws = Draws({name: v[None] for name, v in held.items()})  # vectors with no chain axis
    values = _free_values(draws, shapes)
    rows = unconstrain(values)
    on_bound, doubts = ~np.isfinite(rows).all(axis=1), []
    if on_bound.any():
        rows[on_bound] = _inside(rows, values, on_bound, unconstrain, list(shapes))
    if on_bound.mean() > _MAX_ON_BOUND:
        doubts.append(
            Doubt(
                "rounded_draws",
                "evidence",
                f"{on_bound.mean():.0%} of the draws have rounded onto a bound, so their density "
                "is not known. Keep more digits, or draw with `ms.sample`.",
            )
        )
    return Matched(rows.reshape(*draws.shape, -1), tuple(doubts))


def _free_values(draws: Draws, shapes: Mapping[str, tuple[int, ...]]) -> list[np.ndarray]:
    """Each variable's draws, chain after chain."""
    found = {name: draws.find(name) for name in shapes} if draws.named else _split(draws, shapes)
    if missing := [name for name, value in found.items() if value is None]:
        raise ValueError(
            f"`draws` lacks the model's free variables {missing}. Pass draws of this same "
            "model, sampled without `var_names`."
        )
    values = []
    for name, shape in shapes.items():
        value = np.asarray(found[name], dtype=float)
        if value.shape[2:] != shape and not (value.ndim == 2 and np.prod(shape) == 1):
            raise ValueError(
                f"`draws` has {name!r} with shape {value.shape}, but the model needs "
                f"(chain, draw) and then {shape}. Pass draws of this same model."
            )
        if not np.isfinite(value).all():
            raise ValueError(f"`draws` has NaN or infinite values of {name!r}. Sample again.")
        values.append(value.reshape(-1, *shape))
    return values


def _split(draws: Draws, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray | None]:
    """A bare array holds the free variables in their own units, raveled in order."""
    columns, sizes = draws.flatten(), [int(np.prod(shape)) for shape in shapes.values()]
    if columns.shape[2] != sum(sizes):
        raise ValueError(
            f"`draws` has {columns.shape[2]} columns, but the model's free variables "
            f"{list(shapes)} have {sum(sizes)} values, so some are missing or extra. Pass a "
            "trace, or a dict of arrays by name."
        )
    parts = np.split(columns, np.cumsum(sizes)[:-1], axis=2)
    return {
        name: part.reshape(draws.shape + shape)
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def _inside(
    rows: Array,
    values: list[np.ndarray],
    on_bound: np.ndarray,
    unconstrain: Callable[[Sequence[np.ndarray]], Array],
    names: list[str],
) -> Array:
    """Stand-ins for draws that rounded onto a bound. Supports are convex, so the mean is inside."""
    moved = [v[on_bound] + _NUDGE * (v.mean(axis=0) - v[on_bound]) for v in values]
    inside = unconstrain(moved)
    if not np.isfinite(inside).all():
        first = int(np.isfinite(inside).all(axis=1).argmin())
        point = {name: v[on_bound][first].tolist() for name, v in zip(names, values, strict=True)}
        raise ValueError(
            f"`draws` has values outside the bounds that the model gives them, as in {point}. "
            "Pass draws of this same model."
        )
    inside = np.where(np.isfinite(rows[on_bound]), rows[on_bound], inside)
    if on_bound.all():
        return inside
    low, high = rows[~on_bound].min(axis=0), rows[~on_bound].max(axis=0)
    edge = np.where(rows[on_bound] > 0, high + _MEAN_EXCESS, low - _MEAN_EXCESS)
    return np.where(np.isinf(rows[on_bound]), edge, inside)

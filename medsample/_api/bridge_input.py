"""Match a sampler's draws to a target's parameters, and refuse those that cannot be bridged."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from medsample._core.checks import check_count
from medsample._core.types import Array
from medsample._evidence.bridge_chains import warm_up_length
from medsample._interop.draws import Draws, column_labels, read_draws
from medsample._interop.problem import PlainLayout, Problem
from medsample._target.parameters import Parameters
from medsample._target.space import Space

_MIN_DRAWS = 50


def read_after_warm_up(source: Any, discard: int | None) -> Draws:
    """The draws, without the first `discard` of each chain. None drops only emcee's warm-up."""
    draws = read_draws(source)
    if discard is None:
        if draws.log_density is None or not _is_from_emcee(source):
            return draws
        discard = warm_up_length(draws.log_density)
    elif (discard := check_count("discard", discard, 0)) >= draws.shape[1]:
        raise ValueError(
            f"`discard` is {discard}, but the chains have {draws.shape[1]} draws. Discard fewer."
        )
    variables = {name: values[:, discard:] for name, values in draws.variables.items()}
    return replace(draws, variables=variables, log_density=None)


def match_draws(draws: Draws, problem: Problem, var_names: Sequence[str] | None) -> Array:
    """The checked points that the problem's function takes, with shape (chain, draw, p)."""
    parameters, layout = problem.parameters, problem.layout
    if isinstance(layout, PlainLayout):
        points = _plain_points(draws, parameters, var_names)
    elif var_names is not None:
        raise ValueError("`var_names` cannot be used with a PyMC model, which names its own.")
    else:
        points = layout.points(draws)  # type: ignore[attr-defined]
    rows = points.reshape(-1, len(parameters))
    _check_values(rows, parameters)
    _check_spread(rows[:, parameters.free], np.array(parameters.labels)[parameters.free])
    return points


def space_around(points: Array, parameters: Parameters) -> Space:
    """The internal space, centred on `points` (n, p) and scaled by their spread."""
    centre = np.median(points, axis=0)
    on_edge = (centre == parameters.low) | (centre == parameters.high)
    centre = np.where(on_edge, points.mean(axis=0), centre)
    space = Space(parameters, centre.copy(), np.ones(len(parameters)))
    low, middle, high = np.quantile(space.to_internal(points), [0.16, 0.5, 0.84], axis=0)
    for at in np.flatnonzero(parameters.periodic[space.free]):
        column = space.free[at]
        centre[column] = _opposite_widest_gap(
            points[:, column], parameters.low[column], parameters.high[column]
        )
        middle[at] = space.to_internal(centre[None])[0, at]
    return space.recentred(middle, np.where(high > low, (high - low) / 2, 1.0))


def _opposite_widest_gap(angles: Array, low: float, high: float) -> float:
    """The centre that puts a periodic range's cut where the draws are thinnest."""
    ordered, period = np.sort(angles), high - low
    gaps = np.diff(ordered, append=ordered[0] + period)
    return float(low + (ordered[gaps.argmax()] + (gaps.max() + period) / 2 - low) % period)


def _is_from_emcee(source: Any) -> bool:
    if hasattr(source, "get_chain"):
        return True
    return hasattr(source, "groups") and (
        source["posterior"].attrs.get("inference_library") == "emcee"
    )


def _plain_points(draws: Draws, parameters: Parameters, var_names: Sequence[str] | None) -> Array:
    points, free = draws.flatten(var_names), parameters.free
    one_vector = len(draws.variables) == 1 and points.shape[2] > 1
    if var_names is None and draws.named and parameters.names is not None:
        labels = column_labels(draws.variables, 2)
        needed = [name for name, varies in zip(parameters.names, free, strict=True) if varies]
        if missing := [name for name in needed if name not in labels]:
            if not one_vector:
                raise ValueError(
                    f"`draws` is missing the variables {missing}; it holds "
                    f"{list(draws.variables)}. If they have other names, list those in `var_names`."
                )
        else:
            points = points[..., [labels.index(name) for name in needed]]
    if not draws.named and len(parameters) == 1 and len(points) == 1 and points.shape[2] > 20:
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


def _check_values(rows: Array, parameters: Parameters) -> None:
    for label, values, low, high in zip(
        parameters.labels, rows.T, parameters.low, parameters.high, strict=True
    ):
        if count := np.count_nonzero(~np.isfinite(values)):
            raise ValueError(
                f"`draws` has {count} NaN or infinite values of {label}. Find why the sampler "
                "gave them, and pass only finite draws."
            )
        if len(outside := values[(values < low) | (values > high)]):
            raise ValueError(
                f"`draws` has {len(outside)} values of {label} outside its bounds ({low}, {high}), "
                f"such as {outside[0]}. Pass the `bounds` or `prior` that were sampled, with the "
                "parameters in the same order."
            )


def _check_spread(rows: Array, labels: np.ndarray) -> None:
    needed = max(_MIN_DRAWS, 4 * rows.shape[1] + 8)
    advice = f"Bridge sampling in {rows.shape[1]} dimensions needs {needed}, and is best with "
    advice += "thousands. Sample for longer."
    if len(rows) < needed:
        raise ValueError(f"`draws` has too few draws: {len(rows)}. {advice}")
    for label, values in zip(labels, rows.T, strict=True):
        if np.ptp(values) == 0:
            raise ValueError(
                f"`draws` has {label} constant at {values[0]}. If it is fixed, give it equal "
                "bounds; if not, the sampler was stuck."
            )
        if (values == np.round(values)).all() and np.abs(values).max() < 2**23:
            raise ValueError(
                f"`draws` has only whole numbers for {label}, so it is discrete, and bridge "
                "sampling takes continuous variables. Sum it out of the target."
            )
    if (distinct := len(np.unique(rows, axis=0))) < needed:
        raise ValueError(f"`draws` has too few draws that differ: {distinct}. {advice}")
    # Outliers would swamp the other rows, and an exact relation holds for any subset.
    offsets = rows - np.median(rows, axis=0)
    offsets /= np.maximum(np.quantile(np.abs(offsets), 0.9, axis=0), 1e-6 * np.ptp(rows, axis=0))
    offsets = offsets[np.argsort(np.abs(offsets).max(axis=1))[: int(0.9 * len(rows))]]
    _, spreads, axes = np.linalg.svd(offsets - offsets.mean(axis=0), full_matrices=False)
    if spreads[-1] < 1e-12 * spreads[0]:
        raise ValueError(
            f"In `draws`, {labels[np.abs(axes[-1]) > 1e-3].tolist()} are tied by a linear "
            "relation, as weights that sum to 1 are, so they have no joint density. Leave one of "
            "them out of the draws and of the target."
        )

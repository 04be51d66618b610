"""Refuse draws that cannot be bridged, and fit the internal space to those that can."""

import numpy as np

from medsample._core.quantiles import ONE_SIGMA
from medsample._core.types import Array
from medsample._med.turning import opposite_widest_gap
from medsample._target.parameters import Parameters
from medsample._target.space import Space

_MIN_DRAWS = 50  # each half then has 25, the least overlap that the bridge accepts
_DRAWS_PER_DIMENSION = 4  # a covariance is fitted to a half, less a gap, and must be invertible
_MAX_WHOLE = 2**23  # above it, every number of single precision is whole
_BULK = 0.9  # the share of draws, nearest the median, in which to look for an exact relation
_SINGULAR = 1e-12  # a ratio of singular values that only rounding keeps from zero


def check_draws(rows: Array, parameters: Parameters) -> None:
    """Raise unless `rows`, shape (n, p), could be draws from a density on these parameters."""
    _check_values(rows, parameters)
    _check_spread(rows[:, parameters.free], np.array(parameters.labels)[parameters.free])


def space_around(points: Array, parameters: Parameters) -> Space:
    """The internal space, centred on `points` (n, p) and scaled by their spread."""
    centre = np.median(points, axis=0)
    on_edge = (centre == parameters.low) | (centre == parameters.high)
    centre = np.where(on_edge, points.mean(axis=0), centre)
    space = Space(parameters, centre.copy(), np.ones(len(parameters)))
    low, middle, high = np.quantile(space.to_internal(points), ONE_SIGMA, axis=0)
    for at in np.flatnonzero(parameters.periodic[space.free]):
        column = space.free[at]
        centre[column] = opposite_widest_gap(
            points[:, column], parameters.low[column], parameters.high[column]
        )
        middle[at] = space.to_internal(centre[None])[0, at]
    return space.recentred(middle, np.where(high > low, (high - low) / 2, 1.0))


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
    needed = max(_MIN_DRAWS, _DRAWS_PER_DIMENSION * (rows.shape[1] + 2))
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
        if (values == np.round(values)).all() and np.abs(values).max() < _MAX_WHOLE:
            raise ValueError(
                f"`draws` has only whole numbers for {label}, so it is discrete, and bridge "
                "sampling takes continuous variables. Sum it out of the target."
            )
    if (distinct := len(np.unique(rows, axis=0))) < needed:
        raise ValueError(f"`draws` has too few draws that differ: {distinct}. {advice}")
    # Outliers would swamp the other rows, and an exact relation holds for any subset.
    offsets = rows - np.median(rows, axis=0)
    offsets /= np.maximum(np.quantile(np.abs(offsets), _BULK, axis=0), 1e-6 * np.ptp(rows, axis=0))
    offsets = offsets[np.argsort(np.abs(offsets).max(axis=1))[: int(_BULK * len(rows))]]
    _, spreads, axes = np.linalg.svd(offsets - offsets.mean(axis=0), full_matrices=False)
    if spreads[-1] < _SINGULAR * spreads[0]:
        raise ValueError(
            f"In `draws`, {labels[np.abs(axes[-1]) > 1e-3].tolist()} are tied by a linear "
            "relation, as weights that sum to 1 are, so they have no joint density. Leave one of "
            "them out of the draws and of the target."
        )

"""What the surrogate route returns as draws: the surrogate's own, or evaluated points."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices
from medsample._core.whitening import TINY_RIDGE, Whitening
from medsample._evidence.run import Weighted
from medsample._med.distances import Distances
from medsample._surrogate.learn.freeze import Frozen
from medsample._surrogate.model.check import Check, stratified
from medsample._surrogate.model.local import bulk_depth

_KOLMOGOROV = 1.4  # over √n, the usual largest distance between n draws and their marginals
_RAKING_PASSES = 12  # the margins settle within a few
_POINTS_PER_CELL = 4  # of a margin that is raked, on average over the parameters
_CALIBRATION_DRAWS = 10_000  # give each margin to about 0.01
_MIN_COUNT = 1e-3  # of draws nearest to a point, so that raking can still raise its weight
_MAX_CELLS = 100  # in a margin; finer ones would match only the noise of those draws


@dataclass(frozen=True)
class Fresh:
    """Rows of the surrogate's sample, their chances, the points evaluated and their values."""

    rows: Indices
    chances: Array
    x: Array
    values: Array
    check: Check


@dataclass(frozen=True)
class Drawn:
    """Draws in random order, with their log-densities on the internal space."""

    source: str  # "surrogate" or "evaluations"
    x: Array
    z: Array
    values: Array
    weighted: Weighted
    shift: float | None  # their own error in a marginal distribution, if not the surrogate's
    extra_shift: float = 0.0  # what they add to the surrogate's


def choose_draws(
    frozen: Frozen, fresh: Fresh | None, has_blobs: bool, size: int, rng: np.random.Generator
) -> Drawn:
    """The most accurate draws that are allowed. Only evaluated points have blobs."""
    sample, symmetry = frozen.sample, frozen.surrogate.symmetry
    space, source, shift, extra = symmetry.space, "evaluations", None, 0.0
    noise = np.inf if fresh is None else _KOLMOGOROV / np.sqrt(fresh.check.effective_size + 1e-9)
    x, folded, values, weights = (
        symmetry.unfold(sample.z, rng),
        sample.z,
        sample.log_density,
        sample.weights,
    )
    if fresh is not None and 2 * noise < fresh.check.shift:  # which holds that noise too
        x, folded, values, weights = (
            fresh.x,
            sample.z[fresh.rows],
            fresh.values,
            fresh.check.weights,
        )
        shift = noise
    elif has_blobs:
        runs = frozen.runs
        evaluated, folded, values = runs.x, runs.z, runs.values
        if fresh is not None:
            evaluated, values = np.vstack([evaluated, fresh.x]), np.r_[values, fresh.values]
            folded = np.vstack([folded, sample.z[fresh.rows]])
        high = values > values.max() - 2 * bulk_depth(space.dim)
        draws = x[stratified(space.to_internal(x), weights, min(len(x), _CALIBRATION_DRAWS), rng)]
        x, folded, values = evaluated[high], folded[high], values[high]
        weights, extra = _calibrate(space.to_internal(x), space.to_internal(draws))
    else:
        source = "surrogate"
    z, used = space.to_internal(x), weights > 0
    values = values - space.log_jacobian(folded) + space.log_jacobian(z)
    rows = rng.permutation(stratified(z, weights, size, rng))
    return Drawn(
        source, x[rows], z[rows], values[rows], Weighted(z[used], weights[used]), shift, extra
    )


def _calibrate(points: Array, draws: Array) -> tuple[Array, float]:
    """Weights with which `points` stand for `draws`, and the largest error left in a marginal.

    Each point takes the draws nearest to it. Raking then matches each margin's quantiles.
    """
    whiten, dim = Whitening.fit(draws, ridge=TINY_RIDGE), draws.shape[1]
    nearest = [part.argmin(axis=1) for _, part in Distances(whiten(points)).blocks(whiten(draws))]
    counts = np.bincount(np.concatenate(nearest), minlength=len(points))
    weights = counts.astype(float) + _MIN_COUNT
    ranks = np.array([np.sort(draws[:, j]).searchsorted(points[:, j]) for j in range(dim)])
    levels = ranks / len(draws)
    n_cells = int(np.clip(len(points) // (_POINTS_PER_CELL * dim), 2, _MAX_CELLS))
    for cells in np.tile(
        np.minimum(levels * n_cells, n_cells - 1).astype(int), (_RAKING_PASSES, 1)
    ):
        weights /= np.bincount(cells, weights)[cells]
    weights /= weights.sum()
    order = np.argsort(levels, axis=1)
    excess = weights[order].cumsum(axis=1) - np.take_along_axis(levels, order, axis=1)
    return weights, float(np.abs([excess, excess - weights[order]]).max())

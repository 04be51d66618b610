"""Infer the modes that a symmetry implies, such as the other labellings of a mixture.

If one mode is another with its coordinates exchanged or negated, the same change is tried on the
rest. Nothing is assumed: an image counts only if the density there is as high.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from medsample._core.types import Array, Indices
from medsample._isep.modes import Modes
from medsample._isep.survey import Explorer
from medsample._modes.optimiser import Peaks

_MATCH = 0.5  # standard deviations
_MAX_SYMMETRIES = 12
_MAX_IMAGES = 128


def mirror_images(explorer: Explorer, modes: Modes) -> tuple[Peaks, Indices]:
    """Starts at the images that lie in no known mode, and the known modes that are images."""
    space, none = explorer.density.space, np.empty(0, dtype=np.intp)
    if len(modes.peaks) < 2:
        return modes.peaks[none], none
    heavy = np.argsort(-modes.shares, kind="stable")
    heavy = heavy[modes.important[heavy]]
    peaks = modes.peaks[heavy]
    x = space.to_user(peaks.points)
    sd = np.abs(space.to_user(peaks.points + peaks.deviations) - x)
    heights = peaks.values - space.log_jacobian(peaks.points)
    level = np.flatnonzero(np.abs(heights - heights[0]) < 1)[1:]
    found = (_symmetry(x[0], x[other], sd[other]) for other in level)
    symmetries = [symmetry for symmetry in found if symmetry is not None][:_MAX_SYMMETRIES]
    if not symmetries:
        return peaks[none], none

    images = np.vstack([x[:, order] * signs for order, signs in symmetries])
    sources = np.tile(np.arange(len(x)), len(symmetries))
    inside = space.parameters.contains(images)
    points, sources = space.to_internal(images[inside]), sources[inside]
    expected = heights[sources] + space.log_jacobian(points)
    owners = modes.owner(points, expected)
    implied = np.unique(owners[(owners >= 0) & (owners != heavy[sources])])
    new = np.flatnonzero(owners < 0)[:_MAX_IMAGES]
    values = explorer(points[new])
    high = values > expected[new] - 1
    # The image's own widths are unknown, and a climb does better from too short a stride.
    stride = peaks.deviations.min() * np.eye(explorer.dim)
    return Peaks.at(points[new[high]], values[high], stride), implied


def _symmetry(first: Array, second: Array, sd: Array) -> tuple[Indices, Array] | None:
    """An order and signs such that `first[order] * signs` is within `sd` of `second`, if any."""
    with np.errstate(all="ignore"):
        gaps = np.abs(second[:, None] - np.multiply.outer([1, -1], first)[:, None])
        gaps = np.where(gaps == 0, 0, np.fmin(gaps / sd[:, None], 1e6))
    # Of changes that match alike, the least is taken.
    costs = gaps + 0.02 * (1 - np.eye(len(first)) + np.array([0, 1])[:, None, None])
    rows, order = linear_sum_assignment(costs.min(axis=0))
    negated = costs.argmin(axis=0)[rows, order]
    if gaps[negated, rows, order].max() > _MATCH:
        return None
    return order, 1.0 - 2 * negated

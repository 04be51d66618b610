"""Test whether a noisy function's stored values are like its fresh ones, at many points together.

If it is unchanged, each of a point's values is as likely as another to be the stored one. The test
rests on that alone, so its rate of false alarms holds for noise of any shape and size.
"""

from collections.abc import Callable

import numpy as np

from medsample._core.types import Array, Indices

_FALSE_ALARMS = 1e-5  # the most that an unchanged function meets, for each resume
_LOOKS = 6  # at all the points, each on twice the evaluations, while the evidence is suspicious
_SUSPICIOUS = 0.5  # a bound on a chance, which an unchanged function seldom gets below
_FEWEST = 4  # points that can be suspicious
_PLACES, _AROUND = 3, 32  # for a closer look: the oddest points, and enough near each to convict
_ZERO_DEPTH = 10.0  # in typical noises: where a missing value is put, below the point's others
_TILTS = 0.5 * 2.0 ** np.arange(-4, 8)  # Chernoff's bound holds at each, in units of the scores


def has_changed(
    points: Array, stored: Array, evaluate: Callable[[Indices], Array], count: int, leads: Indices
) -> bool:
    """Whether `evaluate` gives other values than `stored`, judged at `count` rows or more.

    `leads` are rows that have already shown something odd.
    """

    def tabulate(rows: Indices, repeats: int = 2) -> Array:
        return np.column_stack([stored[rows], *(evaluate(rows) for _ in range(repeats))])

    limit = _FALSE_ALARMS / (_LOOKS + _PLACES)
    # At random, since points chosen by their values would have been chosen by their noise.
    order = np.random.default_rng(len(stored)).permutation(len(stored))
    table = tabulate(rows := order[: max(count, _FEWEST)])
    for look in range(1, _LOOKS + 1):
        if (chance := chance_if_unchanged(points[rows], table)) < limit:
            return True
        if chance > _SUSPICIOUS or look == _LOOKS:
            break
        if len(more := order[len(rows) : 2 * len(rows)]):
            rows, table = np.r_[rows, more], np.vstack([table, tabulate(more, table.shape[1] - 1)])
        else:
            table = np.hstack([table, tabulate(rows, table.shape[1] - 1)[:, 1:]])
    # A local change drowns among all the points, so look again around the oddest, at new ones.
    if count >= _PLACES * _AROUND:
        leads = np.r_[leads, rows[np.argsort(-np.abs(_residuals(table)[:, 0]))]]
    unused, scaled = np.setdiff1d(order, np.r_[rows, leads]), _scaled(points)
    for lead in leads[: _PLACES if len(unused) >= _AROUND else 0]:
        near = unused[np.argsort(np.square(scaled[unused] - scaled[lead]).sum(axis=1))[:_AROUND]]
        if chance_if_unchanged(points[near], tabulate(near)) < limit:
            return True
    return False


def chance_if_unchanged(points: Array, values: Array) -> float:
    """A bound on the chance of stored values as odd as these, were the function the same.

    `values` has a row a point, with the stored value first, and is not finite where there is none.
    """
    residuals = _residuals(values)
    slopes = np.clip(_scaled(points), -1, 1).T[:, :, None] * residuals
    # Half of the chance is spent on a shift or a scatter, and half on a trend along a parameter.
    families = np.array([residuals, -residuals, residuals**2]), np.concatenate([slopes, -slopes])
    return min(2 * len(scores) * _chernoff(scores) for scores in families)


def _scaled(points: Array) -> Array:
    """So that four fifths lie between -1 and 1 along each parameter."""
    low, high = np.quantile(points, [0.1, 0.9], axis=0)
    return (2 * points - low - high) / np.where(high > low, high - low, np.inf)


def _residuals(values: Array) -> Array:
    """About each point's mean, scaled so that no few points outweigh the rest."""
    has_value = np.isfinite(values)
    lowest = np.where(has_value, values, np.inf).min(axis=1, keepdims=True)
    above = np.where(has_value, values - lowest, 0.0)
    ranges = above.max(axis=1)
    typical = np.median(ranges[ranges > 0]) if ranges.any() else 1.0
    above = np.where(has_value, above / typical, -_ZERO_DEPTH)
    residuals = above - above.mean(axis=1, keepdims=True)
    return residuals / (1 + np.abs(residuals).max(axis=1, keepdims=True))


def _chernoff(scores: Array) -> float:
    """The least bound, over statistics, on the chance that first columns sum to so much."""
    excess = scores - scores[..., :1]
    bounds = [np.log(np.exp(tilt * excess).mean(axis=2)).sum(axis=1).min() for tilt in _TILTS]
    return float(np.exp(min(0, *bounds)))

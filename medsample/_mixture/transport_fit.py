"""Fit a transport map to points: which coordinates depend on which, how, and their tails."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from medsample._core.quantiles import ONE_SIGMA
from medsample._core.types import Array, Indices
from medsample._core.weights import effective_size, resample
from medsample._mixture.transport import (
    CLIP,
    CURVED,
    LINEAR,
    LOW_END,
    MAX_TERMS,
    SQUARE,
    STRAIGHT_ENDED,
    Conditional,
    Tails,
    TriangularMap,
    features_of,
    openness,
    terms_of,
)

_MAX_SUSPECTS = 10  # earlier coordinates tried for each, so that time grows only as their number
_MAX_POINTS = 2400  # ample for the few terms of a conditional
_PULL_ITERATIONS, _SPREAD_ITERATIONS = 8, 4  # trend and spread are fitted in turn, and settle fast
_SETTLED = 0.04  # a change in log spread that alters no weight by more than a few percent
# Chi-squared values on one degree of freedom. The first screens ten suspects, and the second
# admits a term, the best of some fifty, by chance about once in 2,500 fits.
_SUSPICIOUS, _SIGNIFICANT = 12, 20
# The least shares of the variance that are worth a term: in a trend, in a trend whose spread
# varies and so is noisier, and in a spread.
_MIN_TREND_SHARE, _MIN_SCALED_TREND_SHARE, _MIN_SPREAD_SHARE = 0.02, 0.1, 0.015
_HALF_OPEN = 0.8  # the quantile of the spread at which a group's own data take over from its prior
_MAX_TAIL_MISFIT = 0.04  # in squared normal scores; a worse marginal is lumpy, and needs components
_MIN_DRAWS, _MIN_DRAWS_PER_DIMENSION = 100, 10  # effective ones; fewer show no significant term
# The powers are clipped this far beyond the points' outer quantiles, within so many deviations.
_OUTER, _OVERREACH, _MAX_REACH = (0.002, 0.998), 1.5, 10
_SMALL_RESIDUAL = 0.1  # of the median; one near zero would otherwise have a huge logarithm
_SPARE_TERMS = 6  # added to Akaike's penalty on a pull, as its hinge was placed from the points
_SCORES = np.linspace(-2.6, 2.6, 27)  # normal scores, as far out as a thousand draws resolve
# No power is above 1: a tail that the draws have yet to reach looks light, and a map that made it
# so would keep them from it.
_SKEWS, _POWERS, _REACHES = np.linspace(-1, 1, 31), np.geomspace(0.3, 1.0, 18), (1.0, 30.0)
_CHANCE_MISFIT = 10  # over the draws: several times what normal draws' quantiles miss by


def fit_transport(points: Array, weights: Array, rng: np.random.Generator) -> TriangularMap | None:
    """The map that brings weighted points nearest to normal, or None if none clearly helps."""
    if (fitted := _fit_conditionals(points, weights, rng, pull=True)) is None:
        return None
    transport, x, count = fitted
    tails = _fit_tails(x, count)
    return replace(transport, tails=tails) if transport.conditionals or len(tails.columns) else None


def fit_conditionals(
    points: Array, weights: Array, rng: np.random.Generator
) -> TriangularMap | None:
    """Like `fit_transport`, but with no pull in the conditionals, and no change of tails."""
    fitted = _fit_conditionals(points, weights, rng, pull=False)
    return fitted[0] if fitted is not None and fitted[0].conditionals else None


def _fit_conditionals(
    points: Array, weights: Array, rng: np.random.Generator, pull: bool
) -> tuple[TriangularMap, Array, float] | None:
    """The conditionals, the images of a resample under them, and how many draws that is worth."""
    count = min(effective_size(weights), _MAX_POINTS / 2)
    if count < _MIN_DRAWS + _MIN_DRAWS_PER_DIMENSION * points.shape[1]:
        return None
    points = points[resample(weights, int(2 * count), rng)]
    lower, centre, upper = np.quantile(points, ONE_SIGMA, axis=0)
    if not (upper > lower).all():
        return None
    scale = (upper - lower) / 2
    x = (points - centre) / scale
    low, high = np.clip(_OVERREACH * np.quantile(x, _OUTER, axis=0), -_MAX_REACH, _MAX_REACH)
    features = features_of(x, low, high)
    order, dependence = _causes_first(features, x.shape[1])
    conditionals = []
    for place, column in enumerate(order[1:], 1):
        earlier = order[:place]
        suspects = earlier[np.argsort(-dependence[earlier, column])[:_MAX_SUSPECTS]]
        # With many coordinates, fitting every conditional in full would take longer than sampling.
        if len(order) > _MAX_SUSPECTS and dependence[suspects[0], column] < _SUSPICIOUS / count:
            continue
        conditional = _fit_conditional(column, earlier, suspects, x[:, column], features, count)
        if conditional is not None:
            if pull and len(conditional.spread) > 1:
                conditional = _with_pull(
                    conditional, np.clip(x[:, column], -CLIP, CLIP), features, count
                )
            trend, log_spread = conditional.at(features)
            x[:, column] = (x[:, column] - trend) * np.exp(-log_spread)
            conditionals.append(conditional)
    return TriangularMap(centre, scale, low, high, order, tuple(conditionals)), x, count


def _standardised(columns: Array) -> Array:
    columns = columns - columns.mean(axis=0)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _log_size(residuals: Array) -> Array:
    sizes = np.abs(residuals)
    return np.log(sizes + _SMALL_RESIDUAL * np.median(sizes, axis=0) + 1e-12)


def _causes_first(features: Array, dim: int) -> tuple[Indices, Array]:
    """Order coordinates so that those which shift or scale others come before them.

    Also returns how strongly each does so to each other, shape (d, d).
    """
    every = np.arange(dim)
    x, squares = (
        _standardised(features[:, terms_of(kind, every, dim)]) for kind in (LINEAR, SQUARE)
    )
    squares = _standardised(squares - x * (x * squares).sum(axis=0))
    # What each coordinate does that no straight line through the others explains.
    residuals = _standardised(x @ np.linalg.inv(x.T @ x + 1e-10 * np.eye(dim)))
    curves = np.square(squares.T @ residuals)
    scales = np.square(x.T @ _standardised(_log_size(residuals - np.median(residuals, axis=0))))
    # A spread that grows with x also shifts x's square, so only the stronger direction counts.
    influence = np.where(curves > 2 * scales.T, curves, 0) + np.where(
        2 * scales > curves.T, scales, 0
    )
    np.fill_diagonal(influence, 0)
    order = np.argsort(influence.sum(axis=0) - influence.sum(axis=1), kind="stable")
    return order, np.maximum(curves, scales)


def _select_terms(
    target: Array, features: Array, given: Indices, offered: Indices, least: float
) -> Indices:
    """Forward selection among the `offered` columns, of those that explain the share `least`."""
    columns = np.vstack([features.T[np.concatenate([given, offered])], target])
    gram = columns @ columns.T
    sizes = np.diagonal(gram).copy()
    chosen: list[int] = []
    pivots = list(range(len(given)))
    while len(chosen) < MAX_TERMS:
        for pivot in pivots:
            if gram[pivot, pivot] > 1e-12 * sizes[pivot]:
                gram -= gram[pivot, :, None] * (gram[pivot] / gram[pivot, pivot])
        left = np.maximum(np.diagonal(gram), 1e-10 * sizes + 1e-300)
        explained = (gram[-1] ** 2 / left / left[-1])[len(given) : -1]
        best = int(explained.argmax())
        if explained[best] < least:
            break
        chosen.append(best)
        pivots = [len(given) + best]
    return offered[chosen]


def _fit_conditional(
    column: int, earlier: Indices, suspects: Indices, x: Array, features: Array, count: float
) -> Conditional | None:
    dim = features.shape[1] // CURVED.stop
    constant = np.zeros(1, dtype=np.intp)
    x = np.clip(x, -CLIP, CLIP)
    log_spread, drivers = np.zeros(len(x)), constant[:0]
    for _ in range(_SPREAD_ITERATIONS):
        before, precision = log_spread, np.exp(-log_spread)
        weighted = features * precision[:, None]
        # Where the spread is small, the least slope along what drives it would miss the mass.
        linear = np.append(constant, 1 + earlier[(earlier[:, None] != drivers).all(axis=1)])
        offered = np.append(terms_of(LINEAR, drivers, dim), terms_of(CURVED, suspects, dim))
        least = max(
            _SIGNIFICANT / count, _MIN_SCALED_TREND_SHARE if len(drivers) else _MIN_TREND_SHARE
        )
        curves = _select_terms(x * precision, weighted, linear, offered, least)
        trend_terms = np.append(linear, curves)
        trend = _least_squares(weighted[:, trend_terms], x * precision)
        sizes = _log_size((x - features[:, trend_terms] @ trend) * precision) + log_spread
        offered = terms_of(STRAIGHT_ENDED, suspects, dim)
        scales = _select_terms(
            sizes, features, constant, offered, max(_SIGNIFICANT / count, _MIN_SPREAD_SHARE)
        )
        if not len(scales) and not len(curves):
            return None
        drivers = np.unique((scales - 1) % dim)
        # The slope at the narrow end matters most and shows least, so it is always left free.
        spread_terms = np.unique(np.r_[constant, scales, terms_of(LOW_END, drivers, dim)])
        spread = _least_squares(features[:, spread_terms], sizes)
        log_spread = np.clip(features[:, spread_terms] @ spread, -CLIP, CLIP)
        if np.std(log_spread - before) < _SETTLED:
            break
    return Conditional(int(column), trend_terms, trend, spread_terms, spread)


def _with_pull(conditional: Conditional, x: Array, features: Array, count: float) -> Conditional:
    """The conditional with a trend that changes as its spread opens, if that fits clearly better.

    In the neck of a hierarchical model an effect follows its group's mean, and in the mouth its
    own data. One trend for both would miss the neck.
    """
    terms, spread_terms = (
        features[:, conditional.trend_terms],
        features[:, conditional.spread_terms],
    )
    size, (trend, log_spread) = terms.shape[1], conditional.at(features)
    half_open = float(np.quantile(log_spread, _HALF_OPEN))
    unpulled = np.mean(np.square((x - trend) * np.exp(-log_spread)))
    for iteration in range(_PULL_ITERATIONS):
        before, precision = log_spread, np.exp(-log_spread)
        both = np.hstack([terms, terms * openness(log_spread - half_open)[:, None]])
        found = _least_squares(both * precision[:, None], x * precision)
        residuals = (x - both @ found) * precision
        penalty = (2 * size + _SPARE_TERMS) / count
        if not iteration and np.mean(residuals**2) > unpulled * np.exp(-penalty):
            return conditional
        spread = _least_squares(spread_terms, _log_size(residuals) + log_spread)
        log_spread = np.clip(spread_terms @ spread, -CLIP, CLIP)
        if np.abs(log_spread - before).max() < _SETTLED:
            break
    return replace(
        conditional, trend=found[:size], spread=spread, pull=found[size:], half_open=half_open
    )


def _least_squares(columns: Array, target: Array) -> Array:
    return np.linalg.lstsq(columns.T @ columns, columns.T @ target)[0].astype(float)


def _fit_tails(x: Array, count: float) -> Tails:
    """Match quantiles over a grid of skews and powers. Columns that are normal or lumpy stay."""
    normal = _SCORES
    quantiles = np.quantile(x, ndtr(normal), axis=0).T
    grid = np.meshgrid(_SKEWS, _POWERS, _REACHES)
    # The first shape is the identity.
    skew, power, reach = np.column_stack([[0, 1, 1], np.reshape(grid, (3, -1))])[:, :, None]
    shapes = np.sinh((reach * np.arcsinh(normal / reach) + skew) / power)
    # Misfit is measured in normal scores, where every quantile counts by its sampling error.
    slopes = np.gradient(shapes, axis=1)
    precision = np.exp(-(normal**2) / 4) / slopes**2
    precision_total = precision.sum(axis=1, keepdims=True)
    shape_mean = (precision * shapes).sum(axis=1, keepdims=True) / precision_total
    centred = shapes - shape_mean
    mean = precision @ quantiles.T / precision_total
    spread = (precision * centred**2).sum(axis=1, keepdims=True)
    scale = np.maximum((precision * centred) @ quantiles.T / spread, 1e-300)
    residual = precision @ np.square(quantiles.T) - precision_total * mean**2 - spread * scale**2
    misfit = residual / scale**2 * (normal[1] - normal[0]) ** 2 / np.exp(-(normal**2) / 4).sum()
    best = misfit.argmin(axis=0)
    every = np.arange(x.shape[1])
    left, chance = misfit[best, every], _CHANCE_MISFIT / count
    columns = np.flatnonzero((misfit[0] > 4 * left + chance) & (left < _MAX_TAIL_MISFIT + chance))
    at = best[columns], columns
    centre = (mean - scale * shape_mean)[at]
    return Tails(columns, centre, scale[at], skew[at[0], 0], power[at[0], 0], reach[at[0], 0])

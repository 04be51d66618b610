"""Fit a transport map, and so one curved normal, to the values of the log-density.

A fit to draws can only creep along a funnel or a ridge, since it learns nothing of where there
are no draws. The values show which way the mass lies, from points that need not be typical.
"""

from dataclasses import replace

import numpy as np

from medsample._core.clock import check_clock
from medsample._core.types import Array, Indices
from medsample._mixture.transport import (
    LINEAR,
    SQUARE,
    Conditional,
    TriangularMap,
    features_of,
    terms_of,
)

_STEPS, _HALVINGS = 12, 5  # a map that can fit exactly does so in a handful of steps
_STALLED = 0.97  # a step that leaves this share of the misfit shows that none will
_FURTHEST = 5.0  # how far from the points, and how much wider, the normal may be
_NO_GAIN = 1e-4  # in the misfit's variance, which is the share of the efficiency that it costs


def regress_transport(
    transport: TriangularMap, points: Array, values: Array, weights: Array
) -> tuple[TriangularMap, float]:
    """Refit the conditionals of `transport` so that it takes the density to a standard normal.

    Gauss-Newton steps lower the weighted variance of log(density / fit). Returns the map and
    that variance, which is infinite if the normal has strayed far from the points.
    """
    weights = weights / weights.sum()
    x = (points - transport.centre) / transport.scale
    features = features_of(x, transport.low, transport.high)
    conditionals = _first_conditionals(transport, x, features, weights)
    white, precisions, misfit = _assess(conditionals, x, features, values, weights)
    for _ in range(_STEPS):
        check_clock()
        step = _gauss_newton_step(
            _slopes(conditionals, features, white, precisions), misfit, weights
        )
        variance = weights @ misfit**2
        for halving in range(_HALVINGS):
            moved = _moved(conditionals, step / 2**halving)
            found = _assess(moved, x, features, values, weights)
            if weights @ found[2] ** 2 < variance:
                conditionals, (white, precisions, misfit) = moved, found
                break
        if weights @ misfit**2 > _STALLED * variance - _NO_GAIN:
            break
    means = white @ weights
    spreads = np.sqrt(np.square(white - means[:, None]) @ weights)
    near = np.abs(means).max() < _FURTHEST and spreads.min() > 1 / _FURTHEST
    return replace(transport, conditionals=tuple(conditionals)), float(
        weights @ misfit**2
    ) if near else np.inf


def _first_conditionals(
    transport: TriangularMap, x: Array, features: Array, weights: Array
) -> list[Conditional]:
    """A conditional for each coordinate, linear where the map has none, with unit residuals."""
    given = {conditional.column: conditional for conditional in transport.conditionals}
    constant, root, dim = np.zeros(1, dtype=np.intp), np.sqrt(weights), x.shape[1]
    scales = np.concatenate([conditional.spread_terms for conditional in transport.conditionals])
    conditionals = []
    for place, column in enumerate(transport.order):
        linear = np.append(constant, terms_of(LINEAR, transport.order[:place], dim))
        if (conditional := given.get(column)) is None:
            trend = np.linalg.lstsq(features[:, linear] * root[:, None], x[:, column] * root)[0]
            conditional = Conditional(
                int(column), linear, trend.astype(float), constant, np.zeros(1)
            )
        trend, log_spread = conditional.at(features)
        variance = weights @ np.square((x[:, column] - trend) * np.exp(-log_spread))
        spread = (
            conditional.spread + (conditional.spread_terms == 0) * np.log(variance + 1e-300) / 2
        )
        # The values can settle terms that the points were too few to show: a scale that other
        # coordinates have, and the plain square of whatever curves this one.
        squares = terms_of(
            SQUARE, (conditional.trend_terms[conditional.trend_terms > dim] - 1) % dim, dim
        )
        trend_part = _with_terms(conditional.trend_terms, conditional.trend, squares)
        spread_part = _with_terms(conditional.spread_terms, spread, np.intersect1d(scales, linear))
        conditionals.append(Conditional(conditional.column, *trend_part, *spread_part))
    return conditionals


def _with_terms(terms: Indices, coefficients: Array, more: Indices) -> tuple[Indices, Array]:
    more = np.setdiff1d(more, terms)
    return np.append(terms, more), np.append(coefficients, np.zeros(len(more)))


def _assess(
    conditionals: list[Conditional], x: Array, features: Array, values: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Each conditional's residuals and precisions (d, n), and log(density / fit) less its mean."""
    trends, log_spreads = map(
        np.array, zip(*(conditional.at(features) for conditional in conditionals), strict=True)
    )
    precisions = np.exp(-log_spreads)
    white = (x.T[[conditional.column for conditional in conditionals]] - trends) * precisions
    misfit = values + (white**2 / 2 + log_spreads).sum(axis=0)
    return white, precisions, misfit - weights @ misfit


def _slopes(
    conditionals: list[Conditional], features: Array, white: Array, precisions: Array
) -> Array:
    """The fit's derivatives at each point: a row for each coefficient, then for the constant."""
    rows = []
    for conditional, residual, precision in zip(conditionals, white, precisions, strict=True):
        rows.append(features.T[conditional.trend_terms] * (residual * precision))
        rows.append(features.T[conditional.spread_terms] * (residual**2 - 1))
    return np.vstack([*rows, np.ones(len(features))])


def _gauss_newton_step(slopes: Array, misfit: Array, weights: Array) -> Array:
    # By the normal equations: benchmarks/sampler/kernels.py times SciPy's solver beside them.
    slopes = slopes * np.sqrt(weights)
    gram = slopes @ slopes.T
    gram[np.diag_indices_from(gram)] *= 1 + 1e-8
    gram[np.diag_indices_from(gram)] += 1e-300
    return np.linalg.solve(gram, slopes @ (np.sqrt(weights) * misfit))[:-1].astype(float)


def _moved(conditionals: list[Conditional], step: Array) -> list[Conditional]:
    sizes = [
        len(part)
        for conditional in conditionals
        for part in (conditional.trend, conditional.spread)
    ]
    parts = np.split(step, np.cumsum(sizes)[:-1])
    return [
        replace(conditional, trend=conditional.trend + trend, spread=conditional.spread + spread)
        for conditional, trend, spread in zip(conditionals, parts[::2], parts[1::2], strict=True)
    ]

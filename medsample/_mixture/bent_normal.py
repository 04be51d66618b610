"""Fit one bent normal to the values of the log-density.

A fit to draws can only creep along a funnel or a ridge, since it learns nothing of where there
are no draws. The values show which way the mass lies, from points that need not be typical.
"""

from dataclasses import replace

import numpy as np

from medsample._core.types import Array, Indices
from medsample._mixture.bend import LINEAR, SQUARE, Bend, Link, features_of, terms_of

_STEPS = 12
_HALVINGS = 5
_FURTHEST = 5.0  # how far from the points, and how much wider, the normal may be


def regress_bend(bend: Bend, points: Array, values: Array, weights: Array) -> tuple[Bend, float]:
    """Refit the links of `bend` so that it takes the density to a standard normal.

    Gauss-Newton steps lower the weighted variance of log(density / fit). Returns the map and
    that variance, which is infinite if the normal has strayed far from the points.
    """
    weights = weights / weights.sum()
    x = (points - bend.centre) / bend.scale
    features = features_of(x, bend.low, bend.high)
    links = _first_links(bend, x, features, weights)
    white, precisions, misfit = _assess(links, x, features, values, weights)
    for _ in range(_STEPS):
        step = _gauss_newton_step(links, features, white, precisions, misfit, weights)
        variance = weights @ misfit**2
        for halving in range(_HALVINGS):
            moved = _moved(links, step / 2**halving)
            found = _assess(moved, x, features, values, weights)
            if weights @ found[2] ** 2 < variance:
                links, (white, precisions, misfit) = moved, found
                break
        if weights @ misfit**2 > 0.97 * variance - 1e-4:
            break
    means = white @ weights
    spreads = np.sqrt(np.square(white - means[:, None]) @ weights)
    near = np.abs(means).max() < _FURTHEST and spreads.min() > 1 / _FURTHEST
    return replace(bend, links=tuple(links)), float(weights @ misfit**2) if near else np.inf


def _first_links(bend: Bend, x: Array, features: Array, weights: Array) -> list[Link]:
    """A link for every coordinate, straight where `bend` has none, with residuals of unit size."""
    given = {link.column: link for link in bend.links}
    constant, root, dim = np.zeros(1, dtype=np.intp), np.sqrt(weights), x.shape[1]
    scales = np.concatenate([link.spread_terms for link in bend.links])
    links = []
    for place, column in enumerate(bend.order):
        linear = np.append(constant, terms_of(LINEAR, bend.order[:place], dim))
        if (link := given.get(column)) is None:
            trend = np.linalg.lstsq(features[:, linear] * root[:, None], x[:, column] * root)[0]
            link = Link(int(column), linear, trend.astype(float), constant, np.zeros(1))
        trend, log_spread = link.at(features)
        variance = weights @ np.square((x[:, column] - trend) * np.exp(-log_spread))
        spread = link.spread + (link.spread_terms == 0) * np.log(variance + 1e-300) / 2
        # The values can settle terms that the points were too few to show: a scale that other
        # coordinates have, and the plain square of whatever bends this one.
        squares = terms_of(SQUARE, (link.trend_terms[link.trend_terms > dim] - 1) % dim, dim)
        trend_part = _with_terms(link.trend_terms, link.trend, squares)
        spread_part = _with_terms(link.spread_terms, spread, np.intersect1d(scales, linear))
        links.append(Link(link.column, *trend_part, *spread_part))
    return links


def _with_terms(terms: Indices, coefficients: Array, more: Indices) -> tuple[Indices, Array]:
    more = np.setdiff1d(more, terms)
    return np.append(terms, more), np.append(coefficients, np.zeros(len(more)))


def _assess(
    links: list[Link], x: Array, features: Array, values: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Each link's residuals and precisions (d, n), and log(density / fit) less its mean."""
    trends, log_spreads = map(np.array, zip(*(link.at(features) for link in links), strict=True))
    precisions = np.exp(-log_spreads)
    white = (x.T[[link.column for link in links]] - trends) * precisions
    misfit = values + (white**2 / 2 + log_spreads).sum(axis=0)
    return white, precisions, misfit - weights @ misfit


def _gauss_newton_step(
    links: list[Link],
    features: Array,
    white: Array,
    precisions: Array,
    misfit: Array,
    weights: Array,
) -> Array:
    root, rows = np.sqrt(weights), []
    for link, residual, precision in zip(links, white, precisions, strict=True):
        rows.append(features.T[link.trend_terms] * (root * residual * precision))
        rows.append(features.T[link.spread_terms] * (root * (residual**2 - 1)))
    slopes = np.vstack([*rows, root])  # the last is the unknown constant's
    gram = slopes @ slopes.T
    gram[np.diag_indices_from(gram)] *= 1 + 1e-8
    gram[np.diag_indices_from(gram)] += 1e-300
    return np.linalg.solve(gram, slopes @ (root * misfit))[:-1].astype(float)


def _moved(links: list[Link], step: Array) -> list[Link]:
    sizes = [len(part) for link in links for part in (link.trend, link.spread)]
    parts = np.split(step, np.cumsum(sizes)[:-1])
    return [
        replace(link, trend=link.trend + trend, spread=link.spread + spread)
        for link, trend, spread in zip(links, parts[::2], parts[1::2], strict=True)
    ]

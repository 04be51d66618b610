"""Where a further mode would lie, if it were like the known ones, and how easily it is missed.

A few centres say little about each coordinate, so the coordinates borrow strength from each other.
In ten dimensions, an error of a tenth in each spread halves the draws that fall in a small basin.
"""

import numpy as np
from scipy.special import gammaln

from medsample._core.types import Array
from medsample._modes.modes import Modes, proposal_reach
from medsample._modes.optimiser import Peaks
from medsample._modes.tail_model import TailModel, linear_bases
from medsample._target.density import Density
from medsample._target.space import Space

_N_PLACES = 1024  # enough to know a chance of 1% to a third, and a median to 4% of a spread
_BEYOND = 1.15  # times the modes' spread: a narrow mode's basin lies on its side away from the rest


def range_of_modes(density: Density, peaks: Peaks, rng: np.random.Generator) -> tuple[Array, Array]:
    """The corners of a box, in linear coordinates, from two or more `peaks`."""
    space = density.space
    usual = np.median(space.to_linear(density.reference.draw(rng, _N_PLACES)), axis=0)
    centres = space.to_linear(peaks.points)
    widths = np.exp(np.log(np.linalg.norm(linear_bases(space, peaks), axis=2)).mean(axis=0))
    variances = np.var(centres / widths, axis=0, ddof=1) + 1  # no tighter than one mode
    spread = widths * np.sqrt(_pool(variances, len(peaks) - 1))
    offset = _shrink(centres.mean(axis=0) - usual, spread / np.sqrt(len(peaks)), _trends(space))
    limit = np.where(space.is_interval, 1.0, np.inf)
    middle, reach = np.clip(usual + offset, -limit, limit), _BEYOND * np.sqrt(3) * spread
    return np.maximum(middle - reach, -limit), np.minimum(middle + reach, limit)


def miss_chances(
    density: Density, modes: Modes, log_volumes: Array, n_tries: float, rng: np.random.Generator
) -> Array:
    """The chance that tries all over the modes' range miss a further one, of each given size.

    Such a mode stands above the known ones for as many of its own widths as they are distant in
    theirs, so its basin is about a ball of that radius.
    """
    dim, (low, high) = modes.dim, range_of_modes(density, modes.peaks[modes.important], rng)
    places = rng.uniform(low, high, (_N_PLACES, dim))
    drops = TailModel(density.space, modes).normal_drops(places).min(axis=0)
    log_balls = dim / 2 * np.log(2 * np.pi * drops) - gammaln(dim / 2 + 1)
    log_shares = log_volumes[:, None] + log_balls - np.log(high - low).sum()
    is_hidden = drops > proposal_reach(dim) ** 2 / 2
    return (is_hidden * np.exp(-n_tries * np.exp(np.minimum(log_shares, 0)))).mean(axis=1)


def _pool(variances: Array, n_free: int) -> Array:
    """Variances drawn toward their mean, by the share of their scatter that chance explains."""
    scatter = np.var(variances / variances.mean(), ddof=min(1, len(variances) - 1))
    chance = 2 / n_free
    return variances + (variances.mean() - variances) * chance / max(scatter, chance)


def _trends(space: Space) -> Array:
    """The offsets, shape (d, 2), which fit if like parameters have bounds that differ.

    Such parameters gather about one value, wherever the middles of their intervals are.
    """
    rows, parameters = np.flatnonzero(space.is_interval), space.parameters
    low, high = parameters.low[space.free[rows]] / 2, parameters.high[space.free[rows]] / 2
    trends = np.zeros((space.dim, 2))
    trends[rows] = np.column_stack([np.full(len(rows), (high - low).min(initial=1.0)), high + low])
    trends[rows] /= (high - low)[:, None]
    return trends


def _shrink(estimates: Array, errors: Array, trends: Array) -> Array:
    """The James–Stein estimate, toward a regression on `trends`. A poor fit changes little."""
    scores, design = estimates / errors, trends / errors[:, None]
    coefficients, _, rank, _ = np.linalg.lstsq(design, scores)
    residuals = scores - design @ coefficients
    n_free = len(scores) - int(rank)
    return estimates - errors * residuals * n_free / max(float(residuals @ residuals), n_free, 1)

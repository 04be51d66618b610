"""Guided starts for climbs. They add to the independent ones, and count toward no bound."""

import numpy as np
from scipy.stats import iqr

from medsample._core.types import Array
from medsample._core.weights import largest_power
from medsample._med.selection import med_rows
from medsample._mixture.mixture import Mixture
from medsample._mixture.transform import Transform
from medsample._modes.modes import Modes, proposal_reach
from medsample._modes.optimiser import Peaks
from medsample._modes.population import range_of_modes
from medsample._modes.tail_model import linear_bases
from medsample._target.budget import Budget
from medsample._target.density import Density
from medsample._target.reference import LOG_FLOOR
from medsample._target.space import Space

_FIRST_STRIDE = 0.5  # of the reference's spread; short, to keep a climb in its own basin
_TEMPERED_ESS = 0.2  # the share of the draws that keep their weight when tempered
_DRAWS_PER_FOCUSED_START = 256  # about the cost of three climbs
_MAX_TILT = 8.0  # the power of an axis's length that weights it; this high, the longest rules
_SCALE_DRAWS = 256  # enough for the median distance of the reference's draws from a mode
# Of the draws: those at every distance from a mode, and those among the modes, which fall in small
# basins about ten times as often as reference draws do. The rest are reference draws.
_SHARES_OF_ONE, _SHARES_OF_SEVERAL = (0.5,), (0.15, 0.7)
_AGREED = 0.3  # the spread of the climbs' ends along a coordinate, over the reference's


def starts_at(density: Density, points: Array, values: Array) -> Peaks:
    """Starts whose strides are equal wherever they lie in an interval, if not right at its end."""
    straight = Transform(tuple(np.flatnonzero(density.space.is_interval).tolist()))
    slopes = straight.slopes(np.clip(points, -2, 2))
    return Peaks.at(points, values, _FIRST_STRIDE * density.basis / slopes[:, :, None])


def med_starts(
    density: Density, points: Array, values: Array, n: int, rng: np.random.Generator
) -> Peaks:
    """MED points of reference draws under a tempered target: high, yet far apart."""
    if not len(values):
        return starts_at(density, points, values)
    log_reference = density.reference.log_pdf(points)
    gain = values - log_reference
    gain = np.where(np.isfinite(gain), gain, gain[np.isfinite(gain)].min(initial=0))
    beta = largest_power(np.zeros(len(gain)), gain, _TEMPERED_ESS, 1.0)
    rows = med_rows(
        points, beta * (gain - gain.max()) + np.maximum(log_reference, LOG_FLOOR), n, rng
    )
    return starts_at(density, points[rows], values[rows])


def focused_starts(
    budget: Budget, modes: Modes, ends: Array, n: int, rng: np.random.Generator
) -> Peaks:
    """The highest of many draws that vary only the coordinates on which the `ends` disagree.

    The others, such as an offset beside an unknown period, are held at the best peak. Left free,
    they would decide each draw's height and say nothing of its basin.
    """
    points = budget.density.reference.draw(rng, _DRAWS_PER_FOCUSED_START * n)
    agreed = iqr(ends, axis=0) < _AGREED * iqr(points, axis=0)
    points[:, agreed] = modes.peaks.points[modes.shares.argmax(), agreed]
    values = budget.at_draws(points)
    rows = np.argsort(-values, kind="stable")[: min(n, np.isfinite(values).sum())]
    return modes.starts_like_the_best(points[rows], values[rows])


def draws_around(budget: Budget, modes: Modes, n: int, rng: np.random.Generator) -> Array:
    """`n` points from where the known modes suggest that others lie, and from the reference.

    In many dimensions reference draws lie on a thin shell, wherever the bounds happen to put it.
    """
    space, plain = budget.density.space, budget.density.reference.draw(rng, n)
    peaks, scattered = modes.peaks[modes.important], space.to_linear(plain[:_SCALE_DRAWS])
    parts = [_at_every_distance(space, peaks, scattered, n, rng)]
    if len(peaks) > 1:
        low, high = range_of_modes(budget.density, peaks, rng)
        parts.append(rng.uniform(low, high, (n, space.dim)))
    shares = _SHARES_OF_ONE if len(peaks) == 1 else _SHARES_OF_SEVERAL
    guided = [
        space.from_linear(part[(np.abs(part[:, space.is_interval]) < 1).all(axis=1)])[: int(k * n)]
        for part, k in zip(parts, shares, strict=True)
    ]
    return np.vstack([*guided, plain])[:n]


def _at_every_distance(
    space: Space, peaks: Peaks, scattered: Array, n: int, rng: np.random.Generator
) -> Array:
    """Linear coordinates from just outside each mode to as far as the `scattered` points lie.

    Most follow the directions in which a mode's parameters are correlated, since those are the
    ones that the data pin down least.
    """
    centres, bases = space.to_linear(peaks.points), linear_bases(space, peaks)
    deviations = np.linalg.norm(bases, axis=2, keepdims=True)
    axes, lengths, _ = np.linalg.svd(bases / deviations)
    bases = deviations * axes * np.maximum(lengths, 1e-12)[:, None]
    whitened = (scattered - centres[:, None]) @ np.linalg.inv(bases).mT
    farthest = np.median(np.linalg.norm(whitened, axis=2), axis=1)
    nearest = proposal_reach(space.dim)
    labels, white = rng.integers(len(peaks), size=n), rng.standard_normal((n, space.dim))
    white *= (lengths / lengths[:, :1])[labels] ** rng.uniform(0, _MAX_TILT, (n, 1))
    radii = nearest * np.maximum(farthest[labels] / nearest, 1) ** rng.random(n)
    white *= (radii / np.linalg.norm(white, axis=1))[:, None]
    normals = Mixture(np.ones(len(peaks)), centres, bases)
    return centres[labels] + normals.colour(labels, white)

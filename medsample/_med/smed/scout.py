"""The search for modes that the surrogate does not know of. It relies little on the kriging."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from medsample._core.types import Array, Indices
from medsample._med.surrogate.model import Forecast, Model, Runs


def could_hold_mass(model: Model, forecast: Forecast) -> NDArray[np.bool_]:
    """Where the kriging, by its own error, cannot rule out values near the best."""
    hopeful = forecast.mean + 2 * forecast.sd > model.runs.top - 3
    return hopeful & (forecast.sd > 2) & (forecast.margin > 0)


def surprises(model: Model, walkers: Array) -> Array:
    """How much higher each run is than others as far from the known mass, as a standard score."""
    depths, scores = model.runs.depths, np.zeros(len(model.runs))
    outer = (depths > 5) & model.runs.usable
    if outer.sum() > 5:
        white = model.frame.whiten(model.runs.points[outer])
        distances = cdist(white, model.frame.whiten(walkers)).min(axis=1)
        terms, y = np.vander(np.log(1 + distances), 3), np.log(depths[outer])
        excess = terms @ np.linalg.lstsq(terms, y)[0] - y
        scores[outer] = np.clip(excess / (excess.std() + 0.05), -3, 3)
    return scores


def find_hills(model: Model, walkers: Array, spread: Array) -> tuple[Indices, Indices]:
    """The runs away from the known mass that top their neighbours, and the neighbours of each."""
    runs = model.runs
    rows = np.flatnonzero(runs.usable)
    scaled, count = runs.points[rows] / spread, 2 * runs.chart.dim + 2
    if len(rows) <= 2 * count:
        return rows[:0], np.empty((0, count), dtype=np.intp)
    neighbours = rows[np.argsort(cdist(scaled, scaled), axis=1, kind="stable")[:, 1 : count + 1]]
    white = model.frame.whiten(runs.points[rows])
    is_away = cdist(white, model.frame.whiten(walkers)).min(axis=1) > 1
    is_hill = is_away & (runs.depths[rows] < runs.depths[neighbours].min(axis=1))
    return rows[is_hill], neighbours[is_hill]


def _uphill(runs: Runs, hill: int, neighbours: Indices, spread: Array) -> Array | None:
    """A step toward the top of a round bump through a hill's neighbours, if it promises a gain."""
    steps = (runs.points[neighbours] - runs.points[hill]) / spread
    lengths = np.linalg.norm(steps, axis=1) + 1e-12
    terms = np.c_[steps, -(lengths**2) / 2] / lengths[:, None] ** 2
    fit = np.linalg.lstsq(terms, (runs.depths[hill] - runs.depths[neighbours]) / lengths**2)[0]
    slope = fit[:-1]
    step = slope / max(fit[-1], 2 * np.linalg.norm(slope) / np.median(lengths), 1e-300)
    return runs.chart.fold(runs.points[hill] + step * spread) if slope @ step > 0.3 else None


def scout(
    model: Model, walkers: Array, scatter: Array, spread: Array, rng: np.random.Generator
) -> Array:
    """A step up a surprising hill, or else the place where the widest unseen mode could be.

    A normal mode of width s is r²/2s² deep at distance r, so each run rules out the modes near
    it that are wider than about r/√depth. That is a minimum energy rule with charges √depth.
    """
    runs, scores = model.runs, surprises(model, walkers)
    hills, neighbours = find_hills(model, walkers, spread)
    for hill, near in sorted(zip(hills, neighbours, strict=True), key=lambda h: -scores[h[0]]):
        if scores[hill] > 1 and (point := _uphill(runs, hill, near, spread)) is not None:
            return point
    finite = runs.depths < np.inf
    charges = np.sqrt(np.where(finite, runs.depths, runs.depths[finite].max()) + 10)
    starts = np.repeat(runs.points[np.argsort(-scores, kind="stable")[:2]], 64, axis=0)
    steps = rng.uniform(0.05, 0.5, (len(starts), 1)) * rng.standard_normal(starts.shape)
    candidates = np.vstack([scatter, runs.chart.fold(starts + steps * spread)])
    distances = cdist(candidates / spread, runs.points / spread)
    with np.errstate(divide="ignore"):
        merit = np.log((distances / charges).min(axis=1))
    merit += 0.4 * scores[distances.argmin(axis=1)]
    merit += 0.5 * could_hold_mass(model, model.forecast(candidates))
    return candidates[merit.argmax()]

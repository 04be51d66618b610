"""Single evaluations away from the known mass, where another mode could be."""

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._surrogate.learn.acquire import Conditioning
from medsample._surrogate.learn.training import TrainingSet
from medsample._surrogate.model.local import LocalSurrogate

_NEAR_TOP = 3.0  # a depth at which a point would surely hold mass
_PLAUSIBLE = -2.5  # a standard score of that event; the process's tails are too light to go lower
_UNKNOWN = 1.0  # an error above which a place is not left to the region's own design
_CRAMPED = 0.7  # the share of the candidates, those with least room, that are passed over
_SHORTLIST = 128  # candidates whose joint covariance is worked out
_RANK_POWER = 0.7  # of a uniform, to pick a rank; below 1 it leans away from the crowded top


def probes(
    runs: TrainingSet,
    surrogates: list[LocalSurrogate],
    scatter: Array,
    spread: Array,
    size: int,
    pending: Array,
    rng: np.random.Generator,
) -> Array:
    """`size` internal points: where the first surrogate admits mass, and then in the widest gaps.

    `scatter` covers the search, whose deviations are `spread`.
    """
    # Beside the scatter, try steps from the runs, about as long as the gaps around them.
    order = np.argsort(-runs.values, kind="stable")
    anchors = runs.z[order[(len(order) * rng.random(len(scatter)) ** _RANK_POWER).astype(int)]]
    gaps = np.sort(cdist(anchors / spread, runs.z / spread), axis=1)[:, min(2, len(runs) - 1), None]
    steps = gaps * spread * rng.standard_normal(anchors.shape) / np.sqrt(len(spread))
    candidates = np.vstack([scatter, anchors + steps])
    widths, charge = _hidden_widths(runs, candidates, spread)
    nearest = cdist(candidates / spread, pending / spread).min(axis=1, initial=np.inf)
    widths = np.minimum(widths, nearest / charge)
    # The process takes deep values for noise, so it is not left to rule out their surroundings.
    roomy = candidates[widths > np.quantile(widths, _CRAMPED)]
    likely = _likeliest(surrogates, roomy, runs.values.max(), int(2 * size + rng.integers(3)) // 3)
    scaled, chosen = candidates / spread, list(likely)
    for count in range(size):
        if count >= len(likely):
            chosen.append(candidates[widths.argmax()])
        widths = np.minimum(
            widths, np.linalg.norm(scaled - chosen[count] / spread, axis=1) / charge
        )
    return np.array(chosen)


def _likeliest(surrogates: list[LocalSurrogate], candidates: Array, top: float, most: int) -> Array:
    """The candidates that are unknown to every surrogate, and likeliest to be near the top."""
    forecasts = [surrogate.forecast(candidates) for surrogate in surrogates]
    first, temperature = forecasts[0], surrogates[0].temperature
    shortfalls = np.minimum((first.mean - top) / temperature + _NEAR_TOP, -1.0)
    scores = np.nan_to_num(shortfalls / (first.sd / temperature + 1e-9), nan=-np.inf)
    is_open = (np.min([f.sd for f in forecasts], axis=0) > _UNKNOWN * temperature) & (
        first.margin > -1
    )
    is_open &= scores > _PLAUSIBLE
    rows = np.flatnonzero(is_open)
    rows = rows[np.argsort(-scores[rows], kind="stable")][:_SHORTLIST]
    errors = Conditioning(*surrogates[0].covariance(candidates[rows], first.mean[rows]))
    chosen: list[int] = []
    while len(chosen) < min(most, len(rows)):
        scores = shortfalls[rows] / np.sqrt(errors.variance)
        scores[chosen] = -np.inf
        if scores.max() < _PLAUSIBLE:
            break
        chosen.append(int(scores.argmax()))
        errors.observe(chosen[-1])
    return candidates[rows[chosen]]


def _hidden_widths(runs: TrainingSet, candidates: Array, spread: Array) -> tuple[Array, float]:
    """How wide an unseen mode could be at each candidate, and a typical run's charge.

    A normal mode of width s is r²/2s² deep at distance r, so each run rules out the modes near
    it that are wider than about r/√depth. That is a minimum energy rule with charges √depth.
    """
    depths = runs.values.max() - runs.values
    charges = np.sqrt(np.minimum(depths, depths[depths < np.inf].max()) + _NEAR_TOP)
    scaled = candidates / spread
    # Without this, every probe would go to the edge of the search.
    weights = np.exp(-np.square(scaled - np.median(scaled, axis=0)).mean(axis=1) / 2)
    widths = (cdist(scaled, runs.z / spread) / charges).min(axis=1)
    return weights * widths, float(np.median(charges))

"""Choose where the hunt's climbs start."""

import numpy as np
from scipy.stats import iqr

from medsample._core.types import Array
from medsample._core.weights import largest_power
from medsample._isep.climber import Climber
from medsample._isep.selection import med_rows, whitened
from medsample._isep.survey import Explorer, Survey
from medsample._modes.optimiser import Peaks
from medsample._target.space import Space

_FIRST_STRIDE = 0.25  # short, to keep a climb in the basin where it starts
_DRAWS_PER_FOCUSED_START = 256


def starts_at(explorer: Explorer, points: Array, values: Array) -> Peaks:
    return Peaks.at(points, values, _FIRST_STRIDE * explorer.density.basis)


class Starts:
    """The draws that climbs may start from, and the rows of those that have been `used`."""

    def __init__(self, explorer: Explorer, survey: Survey, climber: Climber) -> None:
        self._explorer, self._survey, self._climber = explorer, survey, climber
        self._inner = survey.points[:0], survey.values[:0]
        self.used = np.empty(0, dtype=np.intp)

    def look_inward(self, n: int, rng: np.random.Generator) -> None:
        self._inner = self._explorer.look_inward(n, 0.8, self._explorer.remaining / 4, rng)

    def candidates(self) -> tuple[Array, Array]:
        (points, values), survey = self._inner, self._survey
        return np.vstack([points, survey.points]), np.r_[values, survey.values]

    def choose(self, n: int, rng: np.random.Generator) -> Peaks:
        """Draws that lie above the trend, and MED points of the heated survey."""
        survey, density = self._survey, self._explorer.density
        if not len(survey.values):
            return self._climber.ends[:0]
        log_reference = density.reference.log_pdf(survey.points)
        gain = survey.values - log_reference
        gain = np.where(np.isfinite(gain), gain, gain[np.isfinite(gain)].min(initial=0))
        power = largest_power(np.zeros(len(gain)), gain, 0.2, 1.0)
        heated = power * (gain - gain.max()) + np.maximum(log_reference, -1e6)
        n_inner = len(self._inner[1])
        points, values = self.candidates()
        heated = np.r_[np.full(n_inner, -np.inf), heated]
        surprise = _surprise(density.space, points, values)
        heated[self.used] = surprise[self.used] = -np.inf
        odd = np.argsort(-surprise, kind="stable")[: n // 4]
        odd = odd[surprise[odd] > 1]
        heated[odd] = -np.inf
        rows = np.r_[odd, med_rows(whitened(points), heated, n - len(odd), rng)]
        self.used = np.r_[self.used, rows]
        return starts_at(self._explorer, points[rows], values[rows])

    def later(self, n: int, rng: np.random.Generator) -> Peaks:
        # When one peak among many holds the mass, its basin is small: look more closely.
        needle = self._climber.modes.rugged and self._climber.modes.n_important <= 3
        focused = self._focused(n // 2, rng) if needle else self._climber.ends[:0]
        self._survey.grow_to((64 if needle and not len(focused) else 8) * n, rng)
        return focused + self.choose(n - len(focused), rng)

    def _focused(self, n: int, rng: np.random.Generator) -> Peaks:
        """The highest of many draws that vary only the coordinates on which climbs disagree.

        The others, such as an offset beside an unknown period, are held at the best peak. Left
        free, they would decide each draw's height and say nothing of its basin.
        """
        explorer, peaks = self._explorer, self._climber.modes.peaks
        if not len(peaks) or not len(self._survey.values):
            return peaks[:0]
        agreed = iqr(self._climber.ends.points, axis=0) < 0.3 * iqr(self._survey.points, axis=0)
        if agreed.all() or not agreed.any():
            return peaks[:0]
        points = explorer.density.reference.draw(rng, _DRAWS_PER_FOCUSED_START * n)
        points[:, agreed] = peaks.points[self._climber.modes.shares.argmax(), agreed]
        values = explorer.at_draws(points)
        rows = np.argsort(-values, kind="stable")[: min(n, np.isfinite(values).sum())]
        return self._climber.modes.starts_like_the_best(points[rows], values[rows])


def _surprise(space: Space, points: Array, values: Array) -> Array:
    """How far each draw lies above the quadratic trend of them all.

    A point well above the trend is on the flank of some other mode, however low it is itself.
    """
    dim = space.dim
    # On an interval the trend is in the user's coordinate, which the internal one distorts.
    x = np.where(space.is_interval, space.to_user(points)[:, space.free], points)
    values = values + space.interval_drop(points)
    first, second = np.triu_indices(dim)
    if len(x) < 4 * len(first) or dim > 40:
        first = second = np.arange(dim)
    if len(x) < 8 * (dim + 1):
        return np.zeros(len(x))
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
    x = np.clip((x - middle) / np.maximum(high - low, 1e-300), -10, 10)
    terms = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    values = values - np.median(values)
    residuals = np.minimum(values, 0)
    for _ in range(2):
        rows = np.flatnonzero(np.abs(residuals) <= np.quantile(np.abs(residuals), 0.9))[:4096]
        gram = terms[rows].T @ terms[rows] + 1e-9 * np.eye(terms.shape[1])
        residuals = values - terms @ np.linalg.solve(gram, terms[rows].T @ values[rows])
    return residuals

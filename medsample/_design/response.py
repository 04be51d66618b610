"""Sequential minimum energy designs for any response (Joseph et al. 2015, section 4.2).

The response is to be made large. Its kriging, less a base level, plays the part of the density.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from medsample._core.sobol import sobol_levels
from medsample._core.types import Array, Indices
from medsample._design.energy_rule import (
    log_separation,
    only_new,
    random_search,
    reflect,
    repelling,
)
from medsample._execution.evaluations import Evaluations
from medsample._surrogate.model.support import Support
from medsample._target.parameters import Parameters
from medsample._target.space import default_space
from medsample.doe._augment import fit_copy
from medsample.doe._fit import TooFewPoints
from medsample.doe._kriging import Kriging

_NEAREST = 1e-3  # to an earlier run, where each range is 2 wide
_CLIMB_EVERY = 4  # runs; more often would turn the design into a mere optimiser
_UNIT = 0.5  # about the deviation of a point in a range 2 wide
_STEP = 1e-5  # of the differences that give the kriging's gradient
# The gains that make the predicted optimum worth a run, over the best run's lead on the median.
_EARLY_GAIN, _LATE_GAIN = 0.05, 0.002


@dataclass(frozen=True)
class _Softener:
    """Compresses poor responses, so that a few terrible runs do not swamp the good ones."""

    level: float
    scale: float

    def __call__(self, y: Array) -> Array:
        shortfall = np.maximum(self.level - y, 0)
        return np.maximum(y, self.level) - self.scale * np.log1p(shortfall / self.scale)


def responses(done: Evaluations) -> Array:
    """The response of each run: NaN if it failed."""
    return np.where(np.isfinite(done.values), done.values, np.nan)


class ResponseLearner:
    """The strategy for a response: it kriges the runs so far, and places the next ones.

    It works in linear coordinates, in which each range is (-1, 1). A negative `sign` makes small
    responses good.
    """

    def __init__(
        self,
        parameters: Parameters,
        sign: float,
        rule: str,
        n_initial: int,
        batch_size: int,
        template: Kriging | None,
        rng: np.random.Generator,
    ) -> None:
        self._space = default_space(parameters)
        self._sign, self._adaptive, self._n_initial = sign, rule == "adaptive", n_initial
        self._batch_size, self._template, self._rng = batch_size, template, rng
        self._model: Kriging | None = None
        self._softener: _Softener | None = None
        self._fitted_at = self._seen = 0
        self._climbed_at = -_CLIMB_EVERY

    def to_user(self, u: Array) -> Array:
        return self._space.to_user(self._space.from_linear(u))

    def _to_linear(self, x: Array) -> Array:
        return self._space.to_linear(self._space.to_internal(x))

    def learn(self, done: Evaluations) -> None:
        x, self._points = done.points, self._to_linear(done.points)
        self._y = y = self._sign * responses(done)
        good = ~np.isnan(y)
        self._support = Support(self._points / _UNIT, good)
        if self._model is None or len(y) > 1.05 * self._fitted_at:
            self._refit(x[good], y[good])
            self._fitted_at = len(y)
        elif (new := good & (np.arange(len(y)) >= self._seen)).any():
            self._model.update(x[new], self._soften(y[new]))
        self._seen = len(y)

    def _soften(self, y: Array) -> Array:
        return y if self._softener is None else self._softener(y)

    def _refit(self, x: Array, y: Array) -> None:
        try:
            self._model, self._softener = fit_copy(self._template, x, y), None
        except TooFewPoints:
            return
        level = float(np.median(y))
        if self._adaptive and level - y.min() > 3 * (y.max() - level) > 0:
            softener = _Softener(level, y.max() - level)
            soft = fit_copy(self._template, x, softener(y))
            errors = [np.abs(m.leave_one_out()[y > level]).mean() for m in (soft, self._model)]
            if errors[0] < errors[1]:
                self._model, self._softener = soft, softener

    def _predict(self, u: Array, optimism: bool = False) -> Array:
        assert self._model is not None
        if not optimism:
            return self._model.predict(self.to_user(u))
        fit = self._model._fitted()  # its own error is far quicker than that of `predict`
        mean, variance = fit.predict(fit.to_unit(self.to_user(u)), with_variance=True)
        return fit.offset + fit.scale * (mean + np.sqrt(variance))

    def _candidates(self) -> Array:
        return 2 * sobol_levels(self._rng, 512, self._space.dim) - 1

    def _extreme(self, sign: float) -> tuple[Array, float]:
        """The kriging's highest point, or with a negative `sign` its lowest, and the value."""
        size = float(np.nanstd(self._soften(self._y))) or 1.0
        centre = float(np.nanmedian(self._y))

        def score(u: Array) -> Array:
            outside = np.minimum(self._support.margin(u / _UNIT) - 0.5, 0)
            return sign * (self._predict(u) - centre) / size - 10 * outside**2

        def loss(u: Array) -> tuple[float, Array]:
            steps = np.where(u > 0, -_STEP, _STEP)
            values = -score(np.vstack([u, u + np.diag(steps)]))
            return values[0], (values[1:] - values[0]) / steps

        starts = np.vstack([self._points[~np.isnan(self._y)], self._candidates()])
        start = starts[score(starts).argmax()]
        point = optimize.minimize(loss, start, jac=True, bounds=[(-1, 1)] * len(start)).x
        return point, float(self._predict(point[None])[0])

    def predicted_optimum(self) -> Array | None:
        """The kriging's highest point, in the user's coordinates."""
        return None if self._model is None else self.to_user(self._extreme(1)[0][None])[0]

    def propose(self, most: int, pending: Array) -> Array:
        """Each point is placed as if those pending or before it had come out as predicted."""
        size, budget = min(self._batch_size, most), len(self._y) + len(pending) + most
        y, chosen = self._soften(self._y), self._to_linear(pending)
        flat = self._model is None or np.nanmax(y) == np.nanmin(y)
        if flat:
            base, y = 0.0, np.ones(len(y))
        elif self._adaptive:
            base = float(np.nanmedian(y) if np.nanmedian(y) < np.nanmax(y) else np.nanmean(y))
            if (peak := self._peak_worth_a_run(size, budget)) is not None:
                chosen = np.vstack([chosen, peak])
        else:
            base = min(self._extreme(-1)[1], np.nanmin(y))
        if len(chosen):
            y = np.r_[y, np.ones(len(chosen)) if flat else self._predict(chosen)]
        while len(chosen) < len(pending) + size:
            points = np.vstack([self._points, chosen])
            point = self._by_energy(points, y - base, None if flat else base)
            chosen = np.vstack([chosen, point])
            y = np.r_[y, 1.0 if flat else self._predict(point[None], self._adaptive)]
        return self.to_user(chosen[len(pending) :])

    def _peak_worth_a_run(self, size: int, budget: int) -> Array | None:
        n, best = len(self._y), np.nanmax(self._y)
        is_late = budget - n - size < max(2, (budget - self._n_initial) / 4)
        if not is_late and n < self._climbed_at + _CLIMB_EVERY:
            return None
        peak, value = self._extreme(1)
        needed = (_LATE_GAIN if is_late else _EARLY_GAIN) * (best - np.nanmedian(self._y))
        if value - best <= needed or cdist(peak[None], self._points).min() <= _NEAREST:
            return None
        self._climbed_at = n
        return peak

    def _by_energy(self, points: Array, heights: Array, base: float | None) -> Array:
        """Equation (11), where `heights` are the responses at `points` less `base`.

        With no `base` there is nothing to aim at yet, and the runs fill the space.
        """
        tiny = 1e-100 * np.nanmax(heights)
        # A failed run repels like a typical good one, so that its neighbourhood is not tried again.
        log_f = np.log(np.maximum(np.nan_to_num(heights, nan=np.nanmax(heights) / 4), tiny))
        kept = repelling(log_f, self._n_initial, self._space.dim)

        def score(u: Array) -> Array:
            new = np.ones(len(u)) if base is None else self._predict(u, self._adaptive) - base
            new = np.where(self._support.margin(u / _UNIT) > 0, np.maximum(new, tiny), tiny)
            return log_separation(u, np.log(new), points[kept], log_f[kept])

        d, leaders = self._space.dim, points[np.argsort(-log_f, kind="stable")[:8]]
        steps = self._rng.uniform(0, 0.5, (32, 1, 1)) * self._rng.standard_normal((32, 1, d))
        candidates = np.vstack([self._candidates(), *reflect(leaders + steps)])
        fresh = only_new(score, points, 1.0, _NEAREST)
        return random_search(fresh, candidates, np.eye(d) * _UNIT / 2, reflect, self._rng, 4)

    def alternatives(self) -> Indices:
        """Good runs that lie apart from every better one, best first, without the best itself.

        Good means within the best quarter of the space-filling runs.
        """
        points, y, first = self._points, self._y, self._y[: self._n_initial]
        order = np.argsort(-y, kind="stable")[: np.isfinite(y).sum()]
        gap = 0.5 * len(y) ** (-1 / self._space.dim)  # a quarter of the spacing of a grid
        chosen = [order[0]]
        for row in order[
            y[order] >= np.nanquantile(first if np.isfinite(first).any() else y, 0.75)
        ]:
            if cdist(points[[row]], points[chosen]).min() > gap:
                chosen.append(row)
        return np.array(chosen[1:], dtype=np.intp)

"""Keep the surrogate in step with the evaluations, cooling it as it becomes accurate."""

import numpy as np

from medsample._core.types import Array
from medsample._med.smed.walkers import renew, wander
from medsample._med.surrogate.fitter import Fitter
from medsample._med.surrogate.frame import Frame
from medsample._med.surrogate.model import Model, Runs

_N_DRAWS = 2000
_FORESEEN = 0.01  # a relative error in predicting a new run that gives no cause to refit


class Learner:
    """Holds the `model`, its `walkers`, and `leads`: unvisited places where a mode may be."""

    def __init__(self, runs: Runs, rng: np.random.Generator) -> None:
        self._rng, self._fitter = rng, Fitter(rng)
        self._size = 120 + 20 * runs.chart.dim
        self.walkers = runs.points[runs.depths < np.inf]
        spread = self._spread = np.maximum(runs.points.std(axis=0), 1e-6)
        frame = Frame(self.walkers.mean(axis=0), spread, np.diag(spread))
        self._refit(runs, frame, self._hottest(runs))

    @staticmethod
    def _hottest(runs: Runs) -> float:
        """The temperature at which the best runs are as deep as draws would be."""
        return max(1.0, runs.leaders_depth / (2 + runs.chart.dim / 2))

    def _refit(self, runs: Runs, frame: Frame, heat: float, thorough: bool = False) -> None:
        self.model = Model(self._fitter.fit(runs, self.walkers, frame, heat, thorough), runs)
        self._move(heat, 6)
        self._fitted_at, self._is_surprised = len(runs), False
        self.leads = self._fitter.leads(runs, self._spread)

    def _move(self, heat: float, steps: int) -> None:
        starts = renew(self.model, self.walkers, self._size, heat, self._rng)
        self.walkers = wander(self.model, starts, heat, steps, self._rng)

    def _frame_at(self, heat: float, steps: int) -> Frame:
        self._move(heat, steps)
        return Frame.of(self.walkers, self.model.frame.spread / 10)

    def update(self, runs: Runs) -> None:
        """Take in new runs. The form is estimated again whenever they have grown enough."""
        heat, risen = self.model.form.heat, runs.top - self.model.runs.top
        new = runs.usable & (np.arange(len(runs)) >= len(self.model.runs))
        misses = np.abs(self.model.forecast(runs.points[new]).mean - runs.log_density[new])
        missed = (misses > _FORESEEN * (1 + runs.depths[new])).any()
        self._is_surprised |= bool(missed or not new.any())
        self.model = Model(self.model.form, runs)
        growth = 1.05 if heat > 1 and len(runs) < 200 else 1.1 if self._is_surprised else 1.35
        if len(runs) < max(growth * self._fitted_at, self._fitted_at + 2) and risen < 10 * heat:
            return
        # Cool as fast as the model's own accuracy allows.
        error = np.median(self.model.forecast(self.walkers).sd)
        heat = max(1.0, min(self._hottest(runs), max(heat / 10, 2 * error)))
        self._refit(runs, self._frame_at(heat, 12), heat)

    def finish(self, runs: Runs) -> Array:
        """Fit the final model, and draw from it."""
        self.model = Model(self.model.form, runs)
        while (heat := self.model.form.heat / 10) > 1:
            self._refit(runs, self._frame_at(heat, 12), heat)
        self._refit(runs, self._frame_at(1.0, 20), 1.0, thorough=True)
        starts = renew(self.model, self.walkers, _N_DRAWS // 4, 1.0, self._rng)
        rounds = [wander(self.model, starts, 1.0, 30, self._rng)]
        for _ in range(3):
            rounds.append(wander(self.model, rounds[-1], 1.0, 15, self._rng))
        return np.vstack(rounds)

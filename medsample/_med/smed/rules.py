"""Where the next evaluation of a log-density goes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._med.smed.scout import scout
from medsample._med.smed.search import Score, ascend, log_separation, maximise, only_new, repelling
from medsample._med.smed.start import StartRegion
from medsample._med.surrogate.fitter import Lead
from medsample._med.surrogate.model import Model, Runs

_ACCURATE = 0.01  # an error in the log-density that is not worth an evaluation
_FAIR = 0.15  # an error above which scouting is halved
# Of every ten runs, two look for other modes, and two test the kriging where it has no run near.
_CYCLE, _SCOUTING_TURNS, _ENERGY_TURNS = 10, (3, 8), (1, 6)
_FOCUS = 0.7  # over √d, the power of the density that weights the kriging error
_HOT_FOCUS = 3.0  # over the temperature, the same power while the peak is still being sought
_LONGEST_LEAP = 30.0  # in whitened units


@dataclass
class Placer:
    """Chooses points one at a time, by the given rule."""

    region: StartRegion
    rule: str
    n_initial: int
    k: float | None
    rng: np.random.Generator
    _climbed_at: int = -1
    _led_at: int = -1
    _wait: int = 0
    _last_lead: Lead | None = None

    def __post_init__(self) -> None:
        self._chart = self.region.chart
        self._spread = self._scatter(256).std(axis=0)

    def place(self, model: Model, walkers: Array, leads: list[Lead]) -> Array:
        """The next point, given rough draws from the model. It removes the `leads` it uses."""
        if self.rule != "adaptive":
            return self._by_energy(model, walkers, np.diag(1 / self._spread))
        n, heat = len(model.runs), model.form.heat
        if heat == 1 and (lead := self._follow(model.runs, leads)) is not None:
            return lead
        turn = (n - self.n_initial) % _CYCLE
        forecast = model.forecast(walkers)
        has_time = heat == 1 and forecast.sd.mean() < _FAIR
        if turn in (_SCOUTING_TURNS if has_time else _SCOUTING_TURNS[1:]):
            return self._scout(model, walkers)
        if n > self._climbed_at + 2 and (heat > 1 or forecast.mean.max() > model.runs.top + 0.5):
            self._climbed_at = n
            if (peak := self._peak(model, walkers[forecast.supported.argmax()])) is not None:
                return peak
        is_accurate = forecast.sd.mean() + np.mean(forecast.margin < 1) < _ACCURATE
        if heat == 1 and (is_accurate or turn in _ENERGY_TURNS):
            return self._by_energy(model, walkers, model.frame.whitener)
        return self._by_doubt(model, walkers)

    def review(self, runs: Runs) -> None:
        """Judge the last lead by real runs. Each that disappoints doubles the wait for the next.

        The model that `place` is given will not do: within a batch, its last runs are predictions.
        """
        if self._last_lead is not None and len(runs) > self._led_at:
            disappoints = runs.log_density[self._led_at] < self._last_lead.known
            self._wait, self._last_lead = 2 * self._wait + 2 if disappoints else 0, None

    def _follow(self, runs: Runs, leads: list[Lead]) -> Array | None:
        """A lead's point, once the last lead has been judged and its wait is over."""
        while leads and self._last_lead is None and len(runs) > self._led_at + self._wait:
            lead = leads.pop()
            if np.linalg.norm((runs.points - lead.point) / self._spread, axis=1).min() > 0.02:
                self._last_lead, self._led_at = lead, len(runs)
                return lead.point
        return None

    def _scout(self, model: Model, walkers: Array) -> Array:
        return scout(model, walkers, self._scatter(384), self._spread, self.rng)

    def _scatter(self, n: int) -> Array:
        levels = self.rng.uniform(0.01, 0.99, (n, self._chart.dim))
        return self._chart.from_user(self.region.at_levels(levels))

    def _peak(self, model: Model, start: Array) -> Array | None:
        """The surrogate's highest point, if that promises a gain."""
        heat = model.form.heat

        def score(u: Array) -> Array:
            forecast = model.forecast(u)
            beyond = np.maximum(model.remoteness(u) - _LONGEST_LEAP, 0)
            outside = np.maximum(1 - forecast.margin, 0)
            doubt = (forecast.sd / heat) ** 2 / 4 + beyond**2 + 10 * outside**2
            return (forecast.mean - model.runs.top) / heat - doubt

        edge = np.where(self._chart.space.is_interval, 1 - 1e-9, np.inf)
        peak = ascend(score, start, model.frame.root, (-edge, edge))
        is_gain = self._only_new(score, model)(peak[None])[0] > 0.1
        return peak if is_gain else None

    def _by_energy(self, model: Model, walkers: Array, metric: Array) -> Array:
        """Equation (11), with distances measured after multiplying by `metric`."""
        runs = model.runs
        log_f = -runs.depths
        kept = repelling(log_f, self.n_initial, self._chart.dim)
        old = runs.points[kept] @ metric

        def score(u: Array) -> Array:
            new_log_f = model.forecast(u).supported - runs.top
            return log_separation(u @ metric, new_log_f, old, log_f[kept], self.k)

        return self._search(score, model, walkers)

    def _by_doubt(self, model: Model, walkers: Array) -> Array:
        """Like (11), with the kriging error in place of the distance to the other runs."""
        heat, d = model.form.heat, self._chart.dim
        white = model.frame.whiten(model.runs.points)
        power = _FOCUS / np.sqrt(d) if heat == 1 else min(_HOT_FOCUS / heat, 1.0)

        def score(u: Array) -> Array:
            forecast = model.forecast(u)
            error = np.minimum(forecast.sd / heat, 2.0)
            if np.isfinite(forecast.margin[0]):
                gaps = cdist(model.frame.whiten(u), white).min(axis=1)
                on_edge = np.maximum(1 - np.abs(forecast.margin), 0)
                error = error * (forecast.margin > 0) + on_edge * np.minimum(gaps, 1) / 2
            with np.errstate(divide="ignore"):
                return power * forecast.log_density + np.log(error)

        return self._search(score, model, walkers)

    def _only_new(self, score: Score, model: Model) -> Score:
        return only_new(score, model.runs.points, model.frame.whiten, 1e-3)

    def _search(self, score: Score, model: Model, walkers: Array) -> Array:
        noise = self.rng.standard_normal(walkers.shape) @ model.frame.root
        lengths = np.exp(self.rng.normal(-0.7, 0.7, (len(walkers), 1)))
        candidates = np.vstack([self._chart.fold(walkers + lengths * noise), self._scatter(64)])
        score = self._only_new(score, model)
        point, value = maximise(score, candidates, model.frame.root, self._chart.fold, self.rng)
        return point if value > -np.inf else self._scout(model, walkers)

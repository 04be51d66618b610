"""Choose the form of the kriging by its marginal likelihood."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from medsample._core.types import Array
from medsample._med.surrogate.frame import Frame, Lens
from medsample._med.surrogate.model import Runs
from medsample._med.surrogate.process import Form, Process, Sample, default_settings
from medsample._med.surrogate.trend import Bumps, BumpSearch

_LOGITS = 0  # the key of the quadratic in logits; other forms go by their number of bumps
_CHOICE_COST = 4.0  # in deviance, for logits and for each bump after the first
_HOPELESS = 60.0  # a form this far behind in deviance is not worth a thorough fit
_EXACT = 1e-3  # a relative error that leaves nothing for another form to explain

_Found: TypeAlias = dict[int, tuple[float, Form]]  # each form's cost and fit, by its key


@dataclass(frozen=True)
class Lead:
    """An unvisited place where a mode may be."""

    point: Array
    known: float  # the highest log-density seen so far on its slope


class Fitter:
    """Estimates the form again as evaluations arrive, starting each time from its last answers."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._ladder: list[Bumps] = []
        self._settings: dict[int, Array] = {}
        self._chosen, self._fits, self._is_exact = 1, 0, False

    def fit(
        self, runs: Runs, walkers: Array, frame: Frame, heat: float, thorough: bool = False
    ) -> Form:
        """The likeliest form. Only a `thorough` fit tries a rougher correlation."""
        sample = runs.sample()
        self._fits += 1
        # Rivals take turns to challenge the form in use, and rest while it is exact.
        contested = thorough or not self._is_exact
        plain = Lens(np.zeros(runs.chart.dim, dtype=bool), frame)
        choices: dict[int, tuple[Lens, Bumps | None]] = {}
        if contested or self._chosen > 1:
            choices = {len(b): (plain, b) for b in self._bumps(sample, frame, heat, contested)}
        rivals = {1, _LOGITS} if thorough else {self._fits % 2} if contested else set()
        intervals = runs.chart.space.is_interval
        if intervals.any() and _LOGITS in {self._chosen, *rivals}:
            choices[_LOGITS] = Lens.of(intervals, walkers, frame), None
        if 1 in {self._chosen, *rivals} or self._chosen not in choices:
            choices[1] = plain, None

        fresh, found = default_settings(runs.chart.dim), {}
        for key, (lens, bumps) in choices.items():
            form = Form(frame, lens, heat, bumps, "gaussian", self._settings.get(key, fresh))
            starts = [form]
            if bumps is None and contested and (key != self._chosen or self._fits % 3 == 0):
                # The likelihood has one peak where deep values are noise, and one where they fit.
                smooth = Process(form, sample).smooth_settings()
                starts.append(replace(form, settings=smooth if self._fits % 4 < 2 else fresh))
            found[key] = _best_of(starts, sample, 12)
        return self._choose(_polished(found, sample) if thorough else found, sample)

    def _choose(self, found: _Found, sample: Sample) -> Form:
        """The best form for its size. All are remembered, as starts for the next fit."""
        self._settings.update({key: form.settings for key, (_, form) in found.items()})
        self._chosen = min(found, key=lambda key: found[key][0] + _CHOICE_COST * abs(key - 1))
        best = found[self._chosen][1]
        misses = np.abs(Process(best, sample).leave_one_out())
        depths = sample.relative_depths * sample.bulk_depth
        self._is_exact = bool((misses < _EXACT * (1 + depths)).all())
        return best

    def leads(self, runs: Runs, spread: Array) -> list[Lead]:
        """Where a sum of bumps, chosen or not, expects to rise well above its best run."""
        if self._is_exact and self._chosen <= 1:
            return []
        chart = runs.chart
        for bumps in self._ladder[max(self._chosen, 2) - 1 :][:2]:
            peaks = bumps.peaks(spread)
            peaks = np.where(chart.space.is_interval, np.clip(peaks, -0.98, 0.98), peaks)
            promised = bumps.logs(peaks).diagonal() + chart.offset(peaks)
            known = bumps.heights + chart.offset(bumps.centres)
            is_lead = runs.top - promised < 0.6 * (runs.top - known) - 1
            if found := list(map(Lead, peaks[is_lead], known[is_lead])):
                return found[:2]
        return []

    def _bumps(self, sample: Sample, frame: Frame, heat: float, contested: bool) -> list[Bumps]:
        """The sum of bumps in use, and the most promising one."""
        if not contested:
            return self._ladder[self._chosen - 1 : self._chosen]
        depths = sample.relative_depths
        weights = 1 / (sample.bulk_depth * (0.2 + depths + 0.1 * depths**2))
        search = BumpSearch(frame, sample.points, sample.values, weights, heat)
        with np.errstate(over="ignore", invalid="ignore"):
            fits = search.improve(self._ladder, max(self._chosen, 1) + 2, self._rng)
        self._ladder = [fit.bumps for fit in fits]
        n, d = sample.points.shape
        settled = [fit for fit in fits[1:] if len(fit.bumps) * (d + 1) * (d + 2) / 2 < 0.8 * n]
        ranked = sorted(settled, key=lambda fit: fit.information(n))
        return [fit.bumps for fit in ranked if fit is ranked[0] or len(fit.bumps) == self._chosen]


def _polished(found: _Found, sample: Sample) -> _Found:
    """A longer search for each form that has a chance, with a rougher correlation too."""
    lowest, polished = min(cost for cost, _ in found.values()), dict(found)
    for key, (cost, form) in found.items():
        if cost < lowest + _HOPELESS:
            restart = replace(form, settings=Process(form, sample).smooth_settings())
            polished[key] = _best_of([form, restart, replace(form, kind="matern52")], sample, 40)
    return polished


def _best_of(starts: list[Form], sample: Sample, steps: int) -> tuple[float, Form]:
    found = []
    for start in starts:
        settings, cost = Process(start, sample).best_settings(steps)
        found.append((cost, replace(start, settings=settings)))
    return min(found, key=lambda entry: entry[0])

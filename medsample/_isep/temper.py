"""Cool a population from the reference to the target, selecting MED points on the way."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array
from medsample._core.weights import (
    effective_size,
    largest_power,
    normalise,
    resample,
    training_weights,
)
from medsample._isep.options import SampleOptions
from medsample._isep.selection import med_rows, whitened
from medsample._isep.survey import Explorer
from medsample._isep.walkers import Walkers
from medsample._mixture.choose import TransformTrials, fit_proposal
from medsample._mixture.proposal import Proposal
from medsample._target.parameters import Distribution

_KEPT_ESS = 0.35
_MAX_STAGES = 250
_EQUAL_SHARE = 0.3  # of the walkers, spread equally over the MED points
_RENEWED = 0.75


@dataclass(frozen=True)
class Stage:
    """One rung of the ladder, kept to plot the course of a run."""

    temperature: float
    n_evals: int
    acceptance: float
    n_components: int
    med_points: Array


class Tempering:
    """Samples reference^(1 - power) * target^power, for powers rising to 1."""

    def __init__(
        self, explorer: Explorer, reference: Distribution, size: int, options: SampleOptions
    ) -> None:
        self._explorer, self._reference, self._size = explorer, reference, size
        self._options = options
        self._ladder = sorted({1 / temperature for temperature in options.temperatures or ()})
        self._power, self._step_size = 0.0, 0.5
        self.stages: list[Stage] = []
        self._warp_trials = TransformTrials()
        self.proposal: Proposal | None = None
        self.walkers: Walkers | None = None  # set once they sample the target itself

    def run(self, points: Array, values: Array, rng: np.random.Generator) -> None:
        """Start from reference draws `points` and the target's `values` there."""
        log_reference = self._reference.log_pdf(points)
        usable = np.isfinite(log_reference)
        points, gain = points[usable], (values - log_reference)[usable]
        pool = Walkers(points, log_reference[usable], np.ones(len(points)))
        while self._power < 1:
            pool = self._cool(pool, gain)
            self._explorer.progress.stage(
                f"Cooling, temperature {1 / self._power:.3g}", 3 * self._size
            )
            proposal = self._refit(pool, rng)
            walkers, med_points = self._select(pool, len(proposal.mixture), rng)
            pool, acceptance = self._explore(walkers, proposal, rng)
            gain = (pool.values - self._reference.log_pdf(pool.points)) / self._power
            spent, size = self._explorer.spent, len(proposal.mixture)
            self.stages.append(Stage(1 / self._power, spent, acceptance, size, med_points))
        self._refit(pool, rng)
        self.walkers = walkers

    def _refit(self, pool: Walkers, rng: np.random.Generator) -> Proposal:
        """Fit the pool. Other coordinates are tried only if the fit is poor or intricate."""
        before = self.proposal
        try_transform = (
            before is not None
            and self._warp_trials.due(len(self.stages), before)
            and (self.stages[-1].acceptance < 0.65 or len(before.mixture) > before.dim / 2 + 2)
        )
        self.proposal = fit_proposal(
            pool.points,
            rng,
            pool.weights,
            before,
            passes=2 if before else 4,
            try_transform=try_transform,
            intervals=self._explorer.density.space.is_interval,
        )
        if try_transform and before:
            self._warp_trials.record(
                len(self.stages), self.proposal.transform is not before.transform
            )
        return self.proposal

    def _cool(self, pool: Walkers, gain: Array) -> Walkers:
        log_weights, left = np.log(pool.weights), 1 - self._power
        if self._ladder:
            rise = self._ladder.pop(0) - self._power
        elif len(self.stages) == _MAX_STAGES:
            rise = left
        else:
            rise = largest_power(log_weights, gain, _KEPT_ESS, left)
        self._power = 1.0 if rise >= left * (1 - 1e-12) else self._power + rise
        weights = normalise(log_weights + rise * (gain - gain.max()))
        return Walkers(pool.points, pool.values + rise * gain, weights)

    def _select(
        self, pool: Walkers, n_components: int, rng: np.random.Generator
    ) -> tuple[Walkers, Array]:
        """Resample, but give each MED point's neighbourhood some walkers whatever its weight.

        A mode that is light at this temperature may be heavy at the next, and plain resampling
        would lose it. The walkers' weights undo the favour.
        """
        n_med = self._options.med_points or min(10 + 2 * n_components, self._size // 10)
        white = whitened(pool.points, pool.weights)
        centres = med_rows(white, np.where(pool.weights > 0, pool.values, -np.inf), n_med, rng)
        closeness = white @ white[centres].T - np.square(white[centres]).sum(axis=1) / 2
        cells = closeness.argmax(axis=1)
        masses = np.bincount(cells, pool.weights)[cells]
        favour = 1 - _EQUAL_SHARE + _EQUAL_SHARE / len(centres) / np.maximum(masses, 1e-6)
        rows = resample(pool.weights * favour, self._size, rng)
        return pool.take(rows, 1 / favour[rows]), pool.points[centres]

    def _heated(self, points: Array) -> Array:
        values = self._explorer.at_draws(points)
        if self._power == 1:
            return values
        return self._power * values + (1 - self._power) * self._reference.log_pdf(points)

    def _explore(
        self, walkers: Walkers, fitted: Proposal, rng: np.random.Generator
    ) -> tuple[Walkers, float]:
        """Run short chains until most walkers are renewed. Returns what they saw, weighted."""
        proposal = Proposal(fitted.mixture.flattened(0.2), fitted.transform, tail_weight=0.2)
        length = self._options.walk_length
        staleness = np.ones(len(walkers))
        drawn = []
        rates: list[float] = []
        for step in range(length or 6 + self._explorer.dim // 2):
            if step % 3 == 0 or rates[-1] > 0.3:
                points = proposal.draw(rng, len(walkers))
                values, log_q = self._heated(points), proposal.log_pdf(points)
                moved = walkers.offer(points, values, proposal.log_pdf(walkers.points) - log_q, rng)
                staleness[moved] = 0
                drawn.append((points, values, values - log_q))
                rates.append(len(moved) / len(walkers))
            else:
                size = self._step_size
                moved, self._step_size = walkers.step_locally(self._heated, proposal, size, rng)
                staleness[moved] *= 1 - min(size, 0.9) ** 2
            if not length and step and staleness.mean() < 1 - _RENEWED:
                break
        return _pooled(walkers, *map(np.concatenate, zip(*drawn, strict=True))), float(
            np.mean(rates)
        )


def _pooled(walkers: Walkers, points: Array, values: Array, log_weights: Array) -> Walkers:
    """The walkers with the importance-weighted proposals, which show where walkers lag behind.

    Each distinct point stands once, with its total weight.
    """
    weights = np.zeros(len(values))
    if (values > -np.inf).any():
        weights = training_weights(log_weights)
    weights = np.r_[0.5 * effective_size(walkers.weights) * walkers.weights, weights]
    used = weights > 1e-6 * weights.max()
    points, values = np.vstack([walkers.points, points])[used], np.r_[walkers.values, values][used]
    tags = points @ np.sqrt(np.arange(2, points.shape[1] + 2))
    _, rows, inverse = np.unique(tags, return_index=True, return_inverse=True)
    return Walkers(points[rows], values[rows], np.bincount(inverse, weights[used]).astype(float))

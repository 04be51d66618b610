"""Improve the proposal by rounds of importance sampling, for as long as that pays."""

from dataclasses import replace

import numpy as np

from medsample._core.weights import effective_size, normalise, prune, resample, training_weights
from medsample._isep.leap import bent_normal
from medsample._isep.refit import FEW_COMPONENTS, next_proposal
from medsample._isep.rounds import Round
from medsample._isep.survey import Explorer
from medsample._isep.walkers import Walkers
from medsample._mixture.choose import TransformTrials
from medsample._mixture.fit import parameters_per_component
from medsample._mixture.proposal import Proposal

_GOOD_ACCEPTANCE = 0.8
_MAX_LEAPS = 4
_MAX_ROUNDS = 25
_MAX_EVALS = 600_000
_MAX_TRAINING_POINTS = 120_000
_MAX_HELD = 300_000
NOMINAL_DRAWS = 10_000  # not the user's `draws`, so that asking for more repeats this stage


class Refinement:
    """Holds the latest proposal, so that it outlives an exhausted budget."""

    def __init__(self, explorer: Explorer, proposal: Proposal, effort: float) -> None:
        self._explorer, self._effort = explorer, effort
        self.proposal = proposal
        self.walkers: Walkers | None = None
        self.rounds: list[Round] = []
        self._warp_trials = TransformTrials()
        self._step_size = 0.5
        self._leaps_left = _MAX_LEAPS
        self._leapt = 0  # the rounds before the last leap, which are no guide to later ones
        self._deadline = explorer.spent + effort * _MAX_EVALS

    @property
    def spent_out(self) -> bool:
        too_costly = self._explorer.spent + self._round_size() > self._deadline
        return too_costly or len(self.rounds) >= _MAX_ROUNDS

    def probe(self, rng: np.random.Generator) -> Round:
        """Draw one round from the current proposal."""
        n = int(min(self._round_size(), max(self._explorer.remaining, 64)))
        self._explorer.progress.stage(f"Fitting the proposal, round {len(self.rounds) + 1}", n)
        points = self.proposal.draw(rng, n)
        values = self._explorer.at_draws(points)
        self.rounds.append(Round.measured(self.proposal, points, values, self._explorer.spent))
        held = np.cumsum([len(old.values) for old in reversed(self.rounds)])[::-1]
        for number in np.flatnonzero(held[:-1] > _MAX_HELD):  # the oldest are worth least
            self.rounds[number] = self.rounds[number].emptied()
        return self.rounds[-1]

    def run(self, rng: np.random.Generator) -> None:
        """Refit and probe in turn, starting from a round that has been drawn."""
        while True:
            self._move_walkers(rng)
            if self.spent_out or not self.leap(rng):
                self._refit(rng)
                if self._finished() or self.spent_out:
                    return
            self.probe(rng)

    def leap(self, rng: np.random.Generator) -> bool:
        """Go straight to one bent normal, if the last round's values show that it fits."""
        last = self.rounds[-1]
        if not self._leaps_left or min(last.acceptance, last.efficiency) > 0.7:
            return False
        found = bent_normal(last, self._explorer.density.space.is_interval, rng)
        # A failure on a well-spread round would only be repeated.
        conclusive = found is None and last.efficiency > 0.2
        self._leaps_left = 0 if conclusive else self._leaps_left - 1
        self._leapt = len(self.rounds) if found else self._leapt
        self.proposal = found or self.proposal
        return found is not None

    def _round_size(self) -> int:
        mixture = self.proposal.mixture
        n: float = max(1500, min(3 * len(mixture) * parameters_per_component(mixture.dim), 40_000))
        if len(self.rounds) > self._leapt:
            last = self.rounds[-1]
            wanted = n / max(last.acceptance, 0.1)
            if len(self.rounds) >= 2 and not last.calm:  # only a larger round can see thin places
                wanted = max(wanted, 12_000)
            n = max(n, min(wanted, 2 * len(last.values) / self._effort, 60_000))
        return max(100, int(self._effort * n))

    def _gaining(self) -> bool:
        """Whether the rounds still find more mass, as they do while they creep down a funnel."""
        recent = self.rounds[self._leapt :][-3:]
        if len(recent) < 2 or not all(drawn.informative for drawn in recent):
            return False
        first, last = recent[0], recent[-1]
        return bool(last.log_z - first.log_z > 0.01 + 2 * np.hypot(first.se, last.se))

    def _finished(self) -> bool:
        """Whether another round would cost more than it saves, and no weight stands out."""
        if self._gaining():
            return False
        last, rates = self.rounds[-1], [r.acceptance for r in self.rounds[self._leapt :]]
        if last.acceptance > _GOOD_ACCEPTANCE and last.efficiency > 0.9 * last.acceptance:
            return True
        # With no walkers, tempering is still to come, and is the better cure for a bad start.
        if self.walkers is None and len(rates) >= 4 and max(rates) < 0.2:
            return True
        if len(rates) < 3:
            return False
        growth = np.sqrt(rates[-1] / max(rates[-3], 1e-9)) - 1
        chain_cost = self._effort * NOMINAL_DRAWS / max(rates[-1], 1e-3)
        worthwhile = growth * chain_cost > 0.5 * self._round_size()
        return not worthwhile and (last.calm or len(rates) >= 10)

    def _move_walkers(self, rng: np.random.Generator) -> None:
        """Offer the latest draws to the walkers, which costs nothing and keeps them current."""
        walkers, last = self.walkers, self.rounds[-1]
        if walkers is None:
            return
        log_q = last.proposal.log_pdf(walkers.points)
        for start in range(0, len(last.values) - len(walkers) + 1, len(walkers)):
            rows = slice(start, start + len(walkers))
            with np.errstate(invalid="ignore"):
                offered = last.values[rows] - last.log_weights[rows]
            moved = walkers.offer(last.points[rows], last.values[rows], log_q - offered, rng)
            log_q[moved] = offered[moved]
        for _ in range(2 if last.acceptance < 0.2 else 0):
            _, self._step_size = walkers.step_locally(
                self._explorer.at_draws, last.proposal, self._step_size, rng
            )

    def _refit(self, rng: np.random.Generator) -> None:
        last, number, mixture = self.rounds[-1], len(self.rounds), self.proposal.mixture
        training = self._training_set(rng)
        if training is None:  # the support is smaller than the proposal thinks
            self.proposal = Proposal(replace(mixture, cholesky=mixture.cholesky / 3))
            return
        # Where a transport helps at all, a new one can follow the draws further than the old.
        try_transform = not (last.calm and last.acceptance > 0.75) and (
            (last.proposal.transform.transport is not None and len(mixture) < FEW_COMPONENTS)
            or self._warp_trials.due(number, last.proposal)
        )
        self.proposal = next_proposal(
            last, training, self._explorer.density.space, try_transform, rng
        )
        transport = self.proposal.transform.transport
        if (
            transport is not None
            and transport.conditionals
            and transport is not last.proposal.transform.transport
        ):
            self._leaps_left = max(self._leaps_left, 1)  # better draws may show an exact one
        if (
            try_transform and training.weights.sum() > 20 * self._explorer.dim
        ):  # or it shows nothing
            self._warp_trials.record(number, self.proposal.transform is not last.proposal.transform)

    def _training_set(self, rng: np.random.Generator) -> Walkers | None:
        """All rounds and the walkers, each weighted by the information that it holds."""
        walkers, mixture = self.walkers, self.proposal.mixture
        sets = [
            (drawn.points, drawn.values, training_weights(drawn.log_weights))
            for drawn in self.rounds
            if drawn.informative
        ]
        if walkers is not None:
            worth = 0.5 * effective_size(walkers.weights) * walkers.weights
            sets.append((walkers.points, walkers.values, worth))
        if not sets:
            return None
        points, values, weights = map(np.concatenate, zip(*sets, strict=True))
        enough = max(6000, 15 * (len(mixture) + 2) * parameters_per_component(mixture.dim))
        floor = min(0.3, 0.1 * weights.max())
        floor = max(floor, weights.sum() / min(enough, _MAX_TRAINING_POINTS))
        rows, weights = prune(weights, floor, rng)
        return Walkers(points[rows], values[rows], weights)

    def particles(self, n: int, rng: np.random.Generator) -> Walkers | None:
        """About `n` points spread like the target, or None if nothing is known of it."""
        if self.walkers is not None:
            return self.walkers.take(resample(self.walkers.weights, n, rng))
        for drawn in reversed(self.rounds):
            if drawn.informative:
                pool = Walkers(drawn.points, drawn.values, normalise(drawn.log_weights))
                return pool.take(resample(pool.weights, n, rng))
        return None

"""Fit, acquire, evaluate."""

from typing import Protocol

from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator

# Rounds in a row that cost nothing. Few distinct points may exist, or many may round onto a bound.
_MAX_IDLE_ROUNDS = 16


class Strategy(Protocol):
    """A model of the evaluations so far, with a rule for the next ones."""

    def learn(self) -> None:
        """Take in what the evaluator remembers."""

    def propose(self, most: int) -> Array:
        """At most `most` points in the user's coordinates; none if more would buy nothing."""

    def evaluate(self, points: Array) -> object:
        """Pay for them."""


def run_rounds(strategy: Strategy, evaluator: Evaluator, budget: float) -> None:
    """Spend at most `budget` more evaluations. `strategy` ends up having learnt from them all."""
    last, idle = evaluator.n_evals + min(budget, evaluator.remaining), 0
    while True:
        with one_thread():
            strategy.learn()
            if (before := evaluator.n_evals) >= last or idle == _MAX_IDLE_ROUNDS:
                return
            batch = strategy.propose(int(last - before))
        if not len(batch):
            return
        strategy.evaluate(batch)
        idle = idle + 1 if evaluator.n_evals == before else 0

"""How a budget is spread: the initial design, the rounds and the cooling."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array

USUAL_EVALS = 150  # a parameter: enough for most smooth posteriors
_FILLING = 25  # evaluations in each orthant, which fill a space well enough to anneal on
_MAX_ANNEALING = 600  # evaluations; more would crowd the cold ones out of the training set
_CLIMBING_ROUNDS = 3 / 4  # the share of the rounds that may be small ones
_ANNEALING_SHARE = 0.55  # of the budget, at most; the rest must learn the modes' shapes


@dataclass(frozen=True)
class Plan:
    """How to spend the evaluations."""

    budget: int  # in all, with those already made
    batch_size: int | None = None
    n_initial: int | None = None
    rounds: int | None = 48  # that the budget is spread over. None asks for the smallest batches
    accuracy: float = 0.01  # the mean error in the log-density at which more would buy nothing

    def initial_size(self, dim: int) -> int:
        """Ten points a parameter is the usual rule; a larger budget affords a closer look."""
        size = max(dim + 2, min(10 * dim + 10, self.budget // 6), min(self.budget // 10, 40 * dim))
        if self.batch_size:
            size = -(-size // self.batch_size) * self.batch_size
        return min(self.n_initial or size, max(self.budget, 1))

    def round_size(self, n_evals: int, dim: int) -> int:
        """A large budget grows its batches as it goes, since it may well not be needed."""
        if self.batch_size or self.rounds is None:
            return self.batch_size or 1 + n_evals // 100  # a fit costs the cube of its points
        even = -(-self.budget // self.rounds)
        return min(even, max(USUAL_EVALS * dim // self.rounds, n_evals // 8))

    def paced_size(self, n_evals: int, dim: int, n_rounds: int, is_climbing: bool) -> int:
        """The next round's size, after `n_rounds`.

        A climb gains more from a further round than from a larger one. Later rounds catch up.
        """
        size = self.round_size(n_evals, dim)
        if self.batch_size or self.rounds is None:
            return size
        if is_climbing and n_rounds < _CLIMBING_ROUNDS * self.rounds:
            return max((size + 1) // 2, min(size, 2))
        left = min(self.budget, USUAL_EVALS * dim) - n_evals
        return max(size, -(-left // max(self.rounds - n_rounds, 1)))

    def coldest(self, values: Array, dim: int) -> float:
        """The temperature after these values, on a schedule slow enough to meet every mode.

        It is 1 where the budget cannot fill the space, as then only climbs can find a mode.
        """
        length = min(_ANNEALING_SHARE * self.budget, 3 * _FILLING * 2**dim, _MAX_ANNEALING)
        first = values[: self.initial_size(dim)]
        if length < _FILLING * 2**dim or first.max() == -np.inf:
            return 1.0
        hottest = max((values.max() - np.median(first[first > -np.inf])) / 2, 1.0)
        return float(hottest ** max(1 - (len(values) / length) ** 2, 0))

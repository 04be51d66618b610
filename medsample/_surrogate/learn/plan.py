"""How a budget is spread: the initial design, the rounds and the cooling."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array

USUAL_EVALS = 150  # a parameter: enough for most smooth posteriors
_FILLING = 25  # evaluations in each orthant, which fill a space well enough to anneal on
_MAX_ANNEALING = 600  # evaluations; more would crowd the cold ones out of the training set
_CLIMBING_ROUNDS = 3 / 4  # the share of the rounds that may be small ones
_ANNEALING_SHARE = 0.55  # of the budget, at most; the rest must learn the modes' shapes
_ROUNDS = 48  # with the initial design and the test, under sixty waits for a pool
_ACCURACY = 0.01  # a mean error in the log-density that 10,000 draws could not show
# The initial design, as points a parameter and the parts of the budget of which it may take one.
_USUAL_DESIGN, _USUAL_PARTS = 10, 6  # the rule of Loeppky, Sacks and Welch (2009)
_CLOSE_DESIGN, _CLOSE_PARTS = 40, 10  # a closer look, which a larger budget affords
_RUNS_PER_ADDED = 100  # in the smallest batches, as a fit costs the cube of its points
_RUNS_PER_GROWN = 8  # in a large budget's batches: twenty rounds then multiply the runs by ten


def in_batches(count: int, batch_size: int | None) -> int:
    """`count`, rounded up to whole batches."""
    return count if batch_size is None else -(-count // batch_size) * batch_size


@dataclass(frozen=True)
class Plan:
    """How to spend the evaluations."""

    budget: int  # in all, with those already made
    batch_size: int | None = None
    n_initial: int | None = None
    rounds: int | None = (
        _ROUNDS  # that the budget is spread over. None asks for the smallest batches
    )
    accuracy: float = _ACCURACY  # the error at which more would buy nothing

    def initial_size(self, dim: int) -> int:
        usual = min(_USUAL_DESIGN * (dim + 1), self.budget // _USUAL_PARTS)
        size = max(dim + 2, usual, min(_CLOSE_DESIGN * dim, self.budget // _CLOSE_PARTS))
        return min(self.n_initial or in_batches(size, self.batch_size), max(self.budget, 1))

    def round_size(self, n_evals: int, dim: int) -> int:
        """A large budget grows its batches as it goes, since it may well not be needed."""
        if self.batch_size or self.rounds is None:
            return self.batch_size or 1 + n_evals // _RUNS_PER_ADDED
        even = -(-self.budget // self.rounds)
        return min(even, max(USUAL_EVALS * dim // self.rounds, n_evals // _RUNS_PER_GROWN))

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

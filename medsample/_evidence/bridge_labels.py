"""Find the relabellings of a mode that the draws did not visit, so that their mass is counted.

If a group of swaps and sign flips leaves the target as it is, the target's integral is the group's
size times that over the points which are nearer to one mode than any of their images.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from medsample._core.doubts import Doubt
from medsample._core.types import Array, Mask
from medsample._evidence.relabellings import Move, guess_relabellings
from medsample._execution.evaluator import Evaluator
from medsample._mixture.symmetry import NaturalCoordinates, Symmetry
from medsample._modes.symmetry import generated_group
from medsample._target.density import log_posterior
from medsample._target.space import Space

_GUESSES = (100, 1000)  # the fewest and most; between them, one for every five draws
_MAX_CONSIDERED = 3000  # guesses, of which many cost no evaluation; about a second of work
_BUDGET_SHARE = 0.1  # of `max_evals`, for the guesses, and as much again to confirm them
_N_TESTS = 6  # draws at which a move must hold
_EXACT = 0.02  # in the log-density: above single precision's rounding, and about log Z's error
_LIGHT = -3.0  # in the log-density: an image so much lower holds a twentieth of the mass
_APART = 2.0  # standard deviations; a chain crosses freely to an image that is nearer
_PROBED = (16, 100)  # chains, and draws of each, that show where the draws lie
_MAX_UNMOVABLE = 0.005  # of the draws, whose images leave the bounds; log Z errs by as much

_Trial = tuple[NaturalCoordinates, Move]


class Folded(NamedTuple):
    """The draws, each moved to its image nearest one mode if the target has a `symmetry`."""

    chains: Array
    symmetry: Symmetry | None = None
    doubts: tuple[Doubt, ...] = ()
    n_raised: int = 0  # calls that the evaluator did not count

    def log_copies(self, z: Array) -> Array:
        """How many points each of `z` stands for: all its images if it is the nearest, else 0."""
        if self.symmetry is None:
            return np.zeros(len(z))
        is_nearest = (_fold(self.symmetry, z) == z).all(axis=1)
        return np.where(is_nearest, np.log(len(self.symmetry)), -np.inf)


def fold_labels(evaluator: Evaluator, space: Space, chains: Array) -> Folded:
    """Try relabellings on internal draws of shape (chain, draw, d), for one evaluation each."""
    rows, allowed = chains.reshape(-1, space.dim), _BUDGET_SHARE * evaluator.remaining
    count = int(min(np.clip(len(rows) // 5, *_GUESSES), allowed - _N_TESTS))
    if not (guesses := list(islice(_unvisited(space, chains), max(count, 0)))):
        return Folded(chains)
    tests = rows[np.linspace(0, len(rows), _N_TESTS + 2, dtype=int)[1:-1]]
    tester = _Tester(evaluator, space, tests, log_posterior(evaluator, space, tests))
    changes, images = (part[:, 0] for part in tester.changes([own[0] for own in guesses], 1))
    # One draw can make an image look twice as light as it is.
    holds = (np.abs(changes) < _EXACT) | (_is_outside(images, rows) & (changes > 2 * _LIGHT))
    ranked = np.argsort(np.maximum(np.abs(changes), _EXACT), kind="stable")
    trials = [trial for i in ranked[holds[ranked]] for trial in guesses[i]][: count // _N_TESTS + 1]
    changes, images = tester.changes(trials, _N_TESTS)
    is_exact = (np.abs(changes) < _EXACT).all(axis=1)
    symmetry = _largest_group([trials[i] for i in np.flatnonzero(is_exact)], rows)
    if symmetry is not None:
        rows = _fold(symmetry, rows)
        images = _fold(symmetry, images.reshape(-1, space.dim)).reshape(images.shape)
    is_missed = _is_outside(images, rows) & (changes > _LIGHT)
    doubts = [_doubt(space, trials[i][1]) for i in np.flatnonzero(is_missed.mean(axis=1) > 0.5)]
    return Folded(rows.reshape(chains.shape), symmetry, tuple(doubts[:1]), tester.n_raised)


def _is_outside(points: Array, rows: Array) -> Mask:
    return np.asarray(((points < rows.min(axis=0)) | (points > rows.max(axis=0))).any(axis=-1))


def _unvisited(space: Space, chains: Array) -> Iterator[list[_Trial]]:
    """Each guess that takes some chain far from where it is, with such a move first."""
    probed = chains[:: -(-len(chains) // _PROBED[0]), :: -(-chains.shape[1] // _PROBED[1])]
    x, seen, moments = space.to_user(probed.reshape(-1, space.dim))[:, space.free], set(), {}
    for coordinates, moves in islice(guess_relabellings(space), _MAX_CONSIDERED):
        if (system := (id(coordinates.chart), coordinates.simplex)) not in moments:
            y = coordinates.of_user(x).reshape(*probed.shape[:2], -1)
            moments[system] = y.mean(axis=1), y.std(axis=1)
        (means, sds), (low, high) = moments[system], coordinates.bounds
        for i, move in enumerate(moves):
            order, signs = move.as_map(coordinates)
            moved = means[:, order] * signs
            is_far = np.abs(moved - means) > _APART * np.minimum(sds, sds[:, order])
            if is_far[:, : len(coordinates.plain)].any() and ((low < moved) & (moved < high)).all():
                if (key := (system, len(moves), order.tobytes(), signs.tobytes())) not in seen:
                    seen.add(key)
                    yield [(coordinates, move) for move in moves[i:] + moves[:i]]
                break


@dataclass
class _Tester:
    evaluator: Evaluator
    space: Space
    tests: Array
    values: Array
    n_raised: int = 0

    def changes(self, trials: list[_Trial], count: int) -> tuple[Array, Array]:
        """What each move adds to the log-density at the first tests, and their images."""
        tests, shape = self.tests[:count], (len(trials), count)
        images, changes = np.empty((*shape, self.space.dim)), np.empty(shape)
        for i, (coordinates, move) in enumerate(trials):
            pair = _symmetry(coordinates, [move])
            assert pair is not None
            images[i], changes[i] = pair.apply(tests, np.ones(count, dtype=np.intp))
        changes[(images == tests).all(axis=2) | (self.values[:count] == -np.inf)] = -np.inf
        live = changes > -np.inf
        changes[live] += self._evaluate(images[live]) - self.values[np.nonzero(live)[1]]
        return changes, images

    def _evaluate(self, z: Array) -> Array:
        """The function need not work so far from the draws, so a failure only refutes a guess."""
        values = np.full(len(z), -np.inf)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            if not self._fill(values, z, slice(None)):
                for i in range(len(z)):
                    self._fill(values, z, slice(i, i + 1))
        self.evaluator.failures.take_reports()
        return values

    def _fill(self, values: Array, z: Array, rows: slice) -> bool:
        with suppress(Exception):
            values[rows] = log_posterior(self.evaluator, self.space, z[rows])
            return True
        self.evaluator.check_time()
        self.n_raised += 1
        return False


def _symmetry(coordinates: NaturalCoordinates, moves: list[Move]) -> Symmetry | None:
    group = generated_group([move.as_map(coordinates) for move in moves])
    return group and Symmetry(coordinates, *group, np.zeros(group[0].shape[1]))


def _largest_group(exact: list[_Trial], rows: Array) -> Symmetry | None:
    """What the moves generate, with its anchor in one of the draws' modes."""
    best = None
    for system in {(id(c.chart), c.simplex): c for c, _ in exact}.values():
        moves = [
            move
            for own, move in exact
            if (own.chart, own.simplex) == (system.chart, system.simplex)
            or (own.chart is None and move.leaves(system.simplex))
        ]
        group = _symmetry(system, moves)
        if group is not None and len(group) > (len(best) if best else 1):
            stayed = (group.apply(rows, np.ones(len(rows), dtype=np.intp))[0] == rows).all(axis=1)
            best = best if stayed.mean() > _MAX_UNMOVABLE else group
    if best is None:
        return None
    y = best.coordinates.forward(rows)[0]
    centre = y[len(y) // 2]
    for _ in range(3):  # from one draw, then from the middle of the draws that it gathers
        offset = centre - (centre[best.orders] * best.signs).mean(axis=0)
        best = replace(best, anchor=offset / y.var(axis=0)[best.orders].mean(axis=0))
        y = best.coordinates.forward(_fold(best, rows))[0]
        centre = y.mean(axis=0)
    return best


def _fold(symmetry: Symmetry, z: Array) -> Array:
    return symmetry.apply(z, symmetry.nearest(z))[0]


def _doubt(space: Space, move: Move) -> Doubt:
    def named(columns: Sequence[int]) -> str:
        return ", ".join(space.parameters.labels[space.free[column]] for column in columns[:3])

    how = f"Exchanging {named(move.one)} with {named(move.other)}"
    return Doubt(
        "unvisited_mass",
        "modes",
        f"{how if len(move.one) else f'Reflecting {named(move.negated)}'} leads to mass where "
        "there are no draws, so they miss a mode. Draw with `ms.sample`, which searches for modes.",
    )

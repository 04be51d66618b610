"""Exact Metropolis-Hastings chains under a frozen proposal."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from medsample._core.errors import BudgetExhausted
from medsample._core.jit import kernel as compiled
from medsample._core.types import Array, Indices
from medsample._isep.kernel import Kernel, accepts
from medsample._mixture.proposal import Proposal
from medsample._target.density import Density

_BLOCK = 2048  # proposals come in blocks of a fixed size, so a longer run begins like a shorter
_FIRST_BATCH = 1024  # small, so that a time limit leaves some draws
_LARGEST_BATCH = 2**15  # a larger one saves no time, and costs the user's function memory


_compiled_accepts = compiled(accepts)


@compiled
def scan(
    log_weights: Array,
    log_uniforms: Array,
    triggers: Array,
    first: int,
    current: float,
    held: int,
    states: Indices,
    rates: Array,
) -> int:
    """Run one independence chain from draw `first` through proposals of shape (draws, steps).

    The chain starts at log weight `current`, in the state numbered `held`; proposals are
    numbered in order from 0. Each draw's state and acceptance rate go in `states` and `rates`.
    It stops after a draw whose log weight exceeds its trigger, and returns that draw's index,
    or else the number of draws.
    """
    draws, steps = log_weights.shape
    for draw in range(first, draws):
        accepted = 0
        for step in range(steps):
            if _compiled_accepts(log_weights[draw, step] - current, log_uniforms[draw, step]):
                held, current = draw * steps + step, log_weights[draw, step]
                accepted += 1
        states[draw], rates[draw] = held, accepted / steps
        if current > triggers[draw]:
            return draw
    return draws


@dataclass(frozen=True)
class Chains:
    """The draws, and all the independent proposals that were evaluated to get them."""

    points: Array  # (chain, draw, dim)
    values: Array  # (chain, draw)
    log_weights: Array  # (chain, draw): log(target / proposal) at the draws
    acceptance: Array  # (chain, draw): the share of a draw's independence moves accepted
    proposed_log_weights: Array  # (n,)
    proposed_points: Array  # (m, dim): the first m of the n
    stopped: str  # why there are fewer draws than planned, if there are
    moved_locally: bool


class _Proposals:
    """An endless stream of independent proposals, with their log-densities and uniforms."""

    def __init__(self, proposal: Proposal, rng: np.random.Generator) -> None:
        self._proposal, self._rng = proposal, rng
        self._left = np.empty((0, proposal.dim + 2))

    def take(self, n: int) -> tuple[Array, Array, Array]:
        blocks = [self._left]
        for _ in range(-((len(self._left) - n) // _BLOCK)):
            points = self._proposal.draw(self._rng, _BLOCK)
            log_uniforms = -self._rng.standard_exponential(_BLOCK)
            blocks.append(np.column_stack([points, self._proposal.log_pdf(points), log_uniforms]))
        rows, self._left = np.split(np.vstack(blocks), [n])
        return rows[:, :-2].copy(), rows[:, -2].copy(), rows[:, -1].copy()


class _Runner:
    """Advances the chains. A state is a row: the point, its value and its log weight."""

    def __init__(
        self, density: Density, proposal: Proposal, kernel: Kernel, rng: np.random.Generator
    ) -> None:
        self._density, self._proposal, self._kernel = density, proposal, kernel
        # Streams of their own, so that local moves never shift the independent proposals.
        self._trigger_rng, self._local_rng = rng.spawn(2)

    def states(self, points: Array, values: Array) -> Array:
        return np.column_stack([points, values, values - self._proposal.log_pdf(points)])

    def advance(self, current: Array, offers: Array, log_uniforms: Array) -> Array:
        """Take the `current` states, in place, through `offers` of shape (chains, moves, ...).

        Returns each draw's state with its acceptance rate, shape (chains, draws, dim + 3).
        """
        chains, moves = log_uniforms.shape
        shape = chains, moves // self._kernel.jumps, self._kernel.jumps
        log_weights = np.ascontiguousarray(offers[:, :, -1]).reshape(shape)
        log_uniforms = np.ascontiguousarray(log_uniforms).reshape(shape)
        triggers = self._kernel.triggers(self._trigger_rng.random(shape[1::-1]).T.copy())
        table = np.empty((*shape[:2], current.shape[1] + 1))
        held, rates = np.empty(shape[1], dtype=np.intp), np.empty(shape[1])
        positions, due = np.zeros(chains, dtype=int), np.arange(chains)
        while len(due):
            # Each chain runs on to its own next local move, so that those share one batch.
            for chain in due:
                first, inputs = positions[chain], (log_weights[chain], log_uniforms[chain])
                last = scan(*inputs, triggers[chain], first, current[chain, -1], -1, held, rates)
                span, positions[chain] = slice(first, last + 1), last + 1
                reached = np.where(held[span, None] < 0, current[chain], offers[chain, held[span]])
                table[chain, span, :-1], table[chain, span, -1] = reached, rates[span]
                current[chain] = reached[-1] if len(reached) else current[chain]
            due = due[positions[due] <= shape[1]]
            for _ in range(self._kernel.local_steps if len(due) else 0):
                current[due] = self._step_locally(current[due])
        return table

    def _step_locally(self, old: Array) -> Array:
        rng = self._local_rng
        points, log_hastings = self._proposal.local_step(rng, old[:, :-2])
        new = self.states(points, self._density.at_draws(points))
        log_ratio = self._kernel.local_log_ratio(
            (old[:, -2], old[:, -1]), (new[:, -2], new[:, -1]), log_hastings
        )
        moved = accepts(log_ratio, -rng.standard_exponential(len(old)))
        return np.where(moved[:, None], new, old)


def _batch_sizes(n_draws: int, evals_per_draw: int) -> Iterator[int]:
    """Draws in each batch."""
    left, points = n_draws, _FIRST_BATCH
    while left > 0:
        draws = min(left, max(1, points // evals_per_draw))
        yield draws
        left, points = left - draws, min(2 * points, _LARGEST_BATCH)


def run_chains(
    density: Density,
    proposal: Proposal,
    kernel: Kernel,
    starts: tuple[Array, Array],
    warmup: int,
    n_draws: int,
    rng: np.random.Generator,
    keep: int,
) -> Chains:
    """Run a chain from each start, given with its value. The first `keep` proposals are kept."""
    chains, dim = starts[0].shape
    runner, stream = _Runner(density, proposal, kernel, rng), _Proposals(proposal, rng)
    current = runner.states(*starts)
    tables, proposed, kept = [np.empty((chains, 0, dim + 3))], [np.empty(0)], [np.empty((0, dim))]
    stopped = ""
    try:
        for draws in _batch_sizes(warmup + n_draws, kernel.jumps * chains):
            points, log_q, log_uniforms = stream.take(draws * kernel.jumps * chains)
            values = density.at_draws(points)
            proposed.append(values - log_q)
            kept.append(points[: max(keep, 0)].copy())
            keep -= len(points)
            offers = np.column_stack([points, values, proposed[-1]]).reshape(-1, chains, dim + 2)
            log_uniforms = log_uniforms.reshape(-1, chains).T
            tables.append(runner.advance(current, offers.swapaxes(0, 1), log_uniforms))
    except BudgetExhausted as error:
        stopped = str(error)
    table = np.concatenate(tables, axis=1)[:, warmup:]
    values, log_weights, acceptance = np.moveaxis(table[:, :, dim:], 2, 0).copy()
    points, weights = table[:, :, :dim].copy(), np.concatenate(proposed)
    return Chains(
        points,
        values,
        log_weights,
        acceptance,
        weights,
        np.vstack(kept),
        stopped,
        kernel.local_above < np.inf,
    )

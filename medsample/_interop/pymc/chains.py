"""How one chain of the PyMC step moves: alone under a fixed target, or beside other steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array
from medsample._mixture.choose import fit_proposal
from medsample._mixture.fit import fit_mixture
from medsample._mixture.mixture import Mixture
from medsample._routes.exact.hosted import FrozenSampler, MappedProposal
from medsample._routes.exact.kernel import accepts, rotate

_BLOCK = 256  # proposals drawn at once; more save no time
_COSTLY_BLOCK = 16  # what is left of a chain's last block is wasted
_FIRST_WINDOW = 100  # tuning draws; by then the other steps have left their starting values
_MAX_HISTORY = 2000
_MIN_WALK_SHARE = 0.2


@dataclass(frozen=True)
class Target:
    """The log-density of the step's variables, given the present values of the others."""

    rows: Callable[[Array], Array]
    point: Callable[[Array], float]
    wrap: Callable[[Array], Array] | None  # brings angles back within their range
    is_costly: bool


@dataclass(slots=True)
class Draw:
    """A chain's new point, and how its moves fared."""

    x: Array
    jumps: int
    accepted: float  # of the jumps; in a ring, the number that the Metropolis rule would take
    local_accepted: float  # NaN if no local move was tried
    diverged: bool = False
    is_held: bool = False  # in a ring, where `accepted` is never quite 0


class WholeChain:
    """A chain over every variable of the model. Its target is fixed, so jumps come in batches."""

    def __init__(
        self, target: Target, frozen: FrozenSampler, jumps: int, rng: np.random.Generator
    ) -> None:
        self._target, self._frozen, self._jumps, self._rng = target, frozen, jumps, rng
        n_proposals = _COSTLY_BLOCK if target.is_costly else _BLOCK
        self._ring_draws = max(1, n_proposals // jumps) if frozen.kernel.ring_draws > 1 else 1
        self._position = 0.0
        self.forget()

    def forget(self) -> None:
        """Drop every value of the target, which has changed."""
        self._at, self._draws_left = b"", 0

    def advance(self, x: Array, tuning: bool) -> Draw:
        if x.tobytes() != self._at:  # the start, or another step has moved the same variables
            self._state = self._weigh(x)
        local = np.nan
        kernel = self._frozen.kernel
        if self._rng.random() < kernel.local_chance(self._state[1]):
            [new], [log_hastings] = self._frozen.proposal.local_step(self._rng, x[None])
            state = self._weigh(new)
            log_ratio = kernel.local_log_ratio(self._state, state, log_hastings)
            if local := float(accepts(log_ratio, -self._rng.standard_exponential())):
                x, self._state = new, state
        if not self._draws_left:
            self._new_ring(len(x))
        self._draws_left -= 1
        old = int(self._position)
        self._points[old], (self._values[old], self._log_weights[old]) = x, self._state
        self._position, rate = rotate(self._log_weights, self._position, self._ring_draws)
        held = int(self._position)
        x, self._state = self._points[held].copy(), (self._values[held], self._log_weights[held])
        self._at = x.tobytes()
        return Draw(x, self._jumps, rate * self._jumps, local, is_held=held == old)

    def _weigh(self, x: Array) -> tuple[float, float]:
        """The log-density and the log importance weight."""
        value = self._target.point(x)
        return value, value - float(self._frozen.proposal.log_pdf(x[None])[0])

    def _new_ring(self, dim: int) -> None:
        """Evaluate new proposals, and leave the first row for the chain's own state."""
        points, log_q = self._frozen.proposal.draw(self._rng, self._ring_draws * self._jumps)
        values = self._target.rows(points)
        values[~np.isfinite(values)] = -np.inf
        self._points = np.vstack([np.zeros(dim), points])
        self._values, self._log_weights = np.r_[0, values], np.r_[0, values - log_q]
        self._position, self._draws_left = self._rng.random(), self._ring_draws


class _Jumper:
    """One proposal's stream of jumps, and its record. The proposal itself never changes."""

    def __init__(self, proposal: MappedProposal, rng: np.random.Generator) -> None:
        self.proposal, self._rng = proposal, rng
        self.tried = self.accepted = 0
        self._waiting: Iterator[tuple[Array, float, float]] = iter(())
        self._at, self._log_q = b"", 0.0
        log_q = proposal.draw(rng, _BLOCK)[1]
        self._cap = float(log_q[np.isfinite(log_q)].max())

    @property
    def rate(self) -> float:
        return self.accepted / max(self.tried, 1)

    def jump(self, x: Array, value: float, target: Target) -> Array | None:
        """The new point, or None if it is refused.

        The proposal's density at `x` is the costly part of a draw. So the ratio is judged in two
        factors, as in delayed acceptance: one with the density capped, which refuses most
        hopeless jumps without that value, and one for any excess over the cap, which is rare.
        """
        new, log_q, log_uniform = next(self._waiting, None) or self._refill()
        self.tried += 1
        cap = self._cap
        gain = target.point(new) - value - min(log_q, cap)
        if not accepts(gain + cap, log_uniform):
            return None
        if x.tobytes() != self._at:
            self._at, self._log_q = x.tobytes(), float(self.proposal.log_pdf(x[None])[0])
        capped = gain + min(self._log_q, cap)
        excess = max(self._log_q, cap) - max(log_q, cap)
        if not accepts(min(capped, 0.0) + min(excess, 0.0), log_uniform):
            return None
        self.accepted += 1
        self._at, self._log_q = new.tobytes(), log_q
        return new

    def _refill(self) -> tuple[Array, float, float]:
        points, log_q = self.proposal.draw(self._rng, _BLOCK)
        log_uniforms = -self._rng.standard_exponential(_BLOCK)
        self._waiting = zip(points, log_q.tolist(), log_uniforms.tolist(), strict=True)
        return next(self._waiting)


class _RandomWalk:
    """Symmetric steps shaped like the target's modes, which work wherever the target has moved."""

    def __init__(self, particles: Array, rng: np.random.Generator) -> None:
        self._shapes: Mixture = fit_mixture(particles, rng, passes=4)
        self._rng = rng
        self._size = 2.4 / np.sqrt(self._shapes.dim)
        self._aim = 0.25 + 0.19 / self._shapes.dim  # the best acceptance for a normal target
        self._tuned = 0
        self._waiting: Iterator[tuple[Array, float]] = iter(())

    def propose(self, x: Array) -> tuple[Array, float]:
        """A point near `x`, and the log of a uniform to judge it by."""
        offset, log_uniform = next(self._waiting, None) or self._refill()
        return x + self._size * offset, log_uniform

    def tune(self, accepted: float) -> None:
        self._tuned += 1
        self._size *= np.exp((accepted - self._aim) / (1 + self._tuned / 20) ** 0.7)

    def _refill(self) -> tuple[Array, float]:
        shapes, rng = self._shapes, self._rng
        white = rng.standard_normal((_BLOCK, shapes.dim)) * rng.lognormal(0, 0.3, (_BLOCK, 1))
        offsets = shapes.colour(shapes.labels_at(rng.random(_BLOCK)), white)
        self._waiting = zip(offsets, (-rng.standard_exponential(_BLOCK)).tolist(), strict=True)
        return next(self._waiting)


class ConditionalChain:
    """A chain over some variables. Other steps move its target, so it keeps no value of it.

    Each draw is a jump, after a random-walk step about as often as jumps fail. While tuning, the
    chain explores its target once more, and then lets fits to its history challenge that proposal.
    """

    def __init__(
        self,
        target: Target,
        frozen: FrozenSampler,
        explore: Callable[[np.random.Generator, Array], FrozenSampler],
        rng: np.random.Generator,
    ) -> None:
        self._target, self._explore, self._rng = target, explore, rng
        self._particles = [frozen.particles]
        self._jumpers = [_Jumper(frozen.proposal, rng)]
        self._walk = _RandomWalk(frozen.particles, rng)
        self._history: list[Array] = []
        self._window_end = _FIRST_WINDOW
        self._walk_share: float | None = None  # of the draws; fixed when tuning ends

    def forget(self) -> None:
        """There is nothing to drop when the target changes."""

    def advance(self, x: Array, tuning: bool) -> Draw:
        if tuning:
            self._adapt(x)
        elif self._walk_share is None:
            self._keep_the_best()
            self._walk_share = max(1 - self._jumpers[0].rate, _MIN_WALK_SHARE)
        target, walked = self._target, math.nan
        value = target.point(x)
        if self._walk_share is None or self._rng.random() < self._walk_share:
            new, log_uniform = self._walk.propose(x)
            new = target.wrap(new) if target.wrap else new
            new_value = target.point(new)
            if walked := accepts(new_value - value, log_uniform):
                x, value = new, new_value
            if tuning:
                self._walk.tune(walked)
        jumper = self._jumpers[len(self._history) % len(self._jumpers)]
        landed = jumper.jump(x, value, target)
        return Draw(x if landed is None else landed, 1, int(landed is not None), float(walked))

    def _adapt(self, x: Array) -> None:
        self._history.append(x)
        if len(self._history) < self._window_end:
            return
        if self._window_end == _FIRST_WINDOW:
            # The first exploration saw the others at their starting values, which may hide modes.
            frozen = self._explore(self._rng, x)
            self._particles.append(frozen.particles)
            self._walk = _RandomWalk(frozen.particles, self._rng)
            best = frozen.proposal
        else:
            best = self._keep_the_best()
        self._jumpers = [_Jumper(proposal, self._rng) for proposal in (best, self._refit(best))]
        self._window_end *= 2

    def _keep_the_best(self) -> MappedProposal:
        champion, challenger = self._jumpers[0], self._jumpers[-1]
        wins = challenger.tried >= 20 and challenger.rate > champion.rate
        self._jumpers = [challenger if wins else champion]
        return self._jumpers[0].proposal

    def _refit(self, best: MappedProposal) -> MappedProposal:
        """Fit the chain's history, with the particles, so that no unvisited mode is dropped."""
        history = self._history[len(self._history) // 4 :]
        sets = [*self._particles, np.array(history[:: 1 + len(history) // _MAX_HISTORY])]
        shares = zip((0.1, 0.3, 0.6), sets, strict=True)
        weights = np.concatenate([np.full(len(s), share / len(s)) for share, s in shares])
        z = best.space.to_internal(np.vstack(sets))
        return MappedProposal(fit_proposal(z, self._rng, weights, try_transform=False), best.space)

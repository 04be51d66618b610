"""The one frozen Markov kernel, which the sampler, the PyMC step and the emcee move all run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.jit import kernel as compiled
from medsample._core.types import Array
from medsample._routes.exact import acceptance

NOMINAL_DRAWS = 10_000  # not the user's `draws`, so that asking for more repeats the exploration
RING_DRAWS = 25  # gets all but a few percent of the ESS that an endless ring would give
_AUTOCORRELATION_TIME = 2.0  # the aim, in stored draws
_MAX_JUMPS = 60  # more than an unusable proposal needs to reach that aim
_ONE_JUMP_ENOUGH = 0.75  # of the draws are then effective, so a second jump can add but a third
_MAX_LOCAL_STEPS = 8  # each costs a sequential round
_LONG_WAIT = 4  # draws; a state that would be held longer is left by local moves
# Where local moves cost no extra round, they are made this often wherever the chain is.
_HOSTED_LOCAL_SHARES = {"poor": 0.5, "otherwise": 0.05}
_ARC_END = 1 - 1e-9  # so that rounding cannot carry a position on to the next state


def accepts(log_ratio: Any, log_uniform: Any) -> Any:
    """The Metropolis rule, for scalars or arrays. A NaN ratio is refused."""
    return log_uniform < log_ratio


@compiled
def rotate(log_weights: Array, position: float, n_draws: int) -> tuple[float, float]:
    """Make one of `n_draws` independence moves round a ring of states: systematic resampling.

    The ring holds the chain's state and independent proposals, each on an arc as long as its
    importance weight. A `position` is a state's index plus a fraction of its arc, and begins
    uniform on the chain's own arc. A rotation keeps it uniform on the ring, so the move is exact.
    With one proposal and one draw it is the Metropolis rule. A longer ring repeats states less.

    Returns the new position, and the chance that the Metropolis rule takes a proposal from the old.
    """
    size, held, top = len(log_weights), int(position), -np.inf
    for log_weight in log_weights:
        top = log_weight if log_weight > top else top
    if not np.isfinite(top):
        return position, 0.0
    arcs = np.exp(log_weights - top)
    arcs[np.isnan(arcs)] = 0.0
    chances = np.minimum(arcs / arcs[held], 1.0) if arcs[held] else np.sign(arcs)
    rate = (chances.sum() - chances[held]) / (size - 1)
    # The last draw stops a step short of the start.
    ahead = (position - held) * arcs[held] + arcs.sum() / (n_draws + 1)
    while ahead >= arcs[held]:
        ahead, held = ahead - arcs[held], (held + 1) % size
    return held + min(ahead / arcs[held], _ARC_END), rate


@dataclass(frozen=True)
class Kernel:
    """Each draw takes `jumps` independent proposals, and with some chance `local_steps` moves.

    Up to `ring_draws` draws share their proposals, as `rotate` describes. An independence chain
    sticks where the log importance weight is high, so the chance of local moves rises from
    `local_share` to 1 as the weight passes `local_above`.
    """

    jumps: int
    local_above: float = np.inf
    local_steps: int = 1
    local_share: float = 0.0
    ring_draws: int = RING_DRAWS

    def local_chance(self, log_weights: Any) -> Any:
        with np.errstate(invalid="ignore"):
            return np.fmin(np.fmax(log_weights - self.local_above, self.local_share), 1.0)

    def local_log_ratio(self, old: tuple[Any, Any], new: tuple[Any, Any], log_hastings: Any) -> Any:
        """For a local move between states, each a log-density and a log weight.

        The chance of trying the move depends on the state, so it aims at the target times that.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            chances = self.local_chance(new[1]) / self.local_chance(old[1])
            return new[0] - old[0] + log_hastings + np.log(chances)

    def triggers(self, uniforms: Array) -> Array:
        """The log weights above which draws with these uniforms make local moves."""
        return np.where(uniforms < self.local_share, -np.inf, self.local_above + uniforms)


def choose_kernel(
    rate: float,
    efficiency: float,
    log_z: float | None,
    n_evals: int,
    jumps: int | None = None,
    evals_per_draw: float = np.inf,
    hosted: bool = False,
) -> Kernel:
    """The kernel that should give a useful ESS, under a proposal with these measured figures.

    `n_evals` is what the proposal cost, and `jumps` is the user's own choice, if any.
    """
    quality = max(np.sqrt(rate * min(efficiency, rate)), acceptance.LOWEST)
    choices = np.arange(1, _MAX_JUMPS + 1)
    times = 1 / (1 - (1 - quality) ** choices)  # the mean number of draws for which a state is held
    # The most effective draws for each evaluation, counting the proposal's cost, within the aim.
    cheapest = (times * (n_evals + NOMINAL_DRAWS * choices)).argmin()
    cheapest *= quality < _ONE_JUMP_ENOUGH
    wanted = min(1 + max(cheapest, (times > _AUTOCORRELATION_TIME).sum()), _MAX_JUMPS)
    jumps = jumps or int(max(1, min(wanted, evals_per_draw - 1)))
    share = _HOSTED_LOCAL_SHARES["poor" if rate < acceptance.POOR else "otherwise"] * hosted
    if log_z is None or evals_per_draw < jumps + 1:
        return Kernel(jumps, local_share=share)
    # A state of weight w times the mean waits about w proposals, or w / jumps draws, to be left.
    local_steps = int(min(1 + jumps // 2, _MAX_LOCAL_STEPS, evals_per_draw - jumps))
    return Kernel(jumps, log_z + np.log(_LONG_WAIT * jumps), local_steps, share)

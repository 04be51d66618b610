"""The one frozen Markov kernel, which the sampler, the PyMC step and the emcee move all run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._isep import acceptance

NOMINAL_DRAWS = 10_000  # not the user's `draws`, so that asking for more repeats the exploration
_AUTOCORRELATION_TIME = 2.5  # the aim, in stored draws
_MAX_JUMPS = 60  # as many as an unusable proposal needs to reach that aim
_ONE_JUMP_ENOUGH = 0.75  # above this quality, a second was measured to gain only what it costs
_MAX_LOCAL_STEPS = 8  # each costs a sequential round
_LONG_WAIT = 4  # draws; a state that would be held longer is left by local moves
# Where local moves cost no extra round, they are made this often wherever the chain is.
_HOSTED_LOCAL_SHARES = {"poor": 0.5, "otherwise": 0.05}


def accepts(log_ratio: Any, log_uniform: Any) -> Any:
    """The one acceptance rule, for scalars or arrays. A NaN ratio is refused."""
    return log_uniform < log_ratio


@dataclass(frozen=True)
class Kernel:
    """Each draw takes `jumps` independence moves, and with some chance `local_steps` local ones.

    An independence chain sticks where the log importance weight is high, so that chance rises from
    `local_share` to 1 as the weight passes `local_above`.
    """

    jumps: int
    local_above: float = np.inf
    local_steps: int = 1
    local_share: float = 0.0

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
    quality = max(np.sqrt(rate * min(efficiency, rate)), 1e-3)
    choices = np.arange(1, _MAX_JUMPS + 1)
    stays = (1 - quality) ** choices
    times = (1 + stays) / (1 - stays)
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

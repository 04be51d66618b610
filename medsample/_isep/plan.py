"""Decide, before the chains start, where they start and how they move."""

import numpy as np

from medsample._core.types import Indices
from medsample._isep.build import Built
from medsample._isep.chain import Plan
from medsample._isep.options import SampleOptions
from medsample._isep.refine import NOMINAL_DRAWS
from medsample._isep.selection import med_rows, whitened

_AUTOCORRELATION_TIME = 2.5  # the aim, in stored draws
_MAX_STEPS = 60
_MAX_LOCAL_STEPS = 8
_LONG_WAIT = 4  # draws
_WARMUP = 10


def plan_chains(
    built: Built, draws: int, chains: int, budget: float, options: SampleOptions
) -> Plan:
    """The kernel that should give a useful ESS, cut down to `budget` evaluations."""
    quality = max(np.sqrt(built.acceptance * min(built.efficiency, built.acceptance)), 1e-3)
    autocorrelation_time = 2 / quality - 1
    # After a costly exploration, a chain that also costs more makes better use of it.
    matching = built.rounds[-1].n_evals / (2 * NOMINAL_DRAWS) if built.rounds else 0
    generous = min(matching, 2 * (autocorrelation_time - 1))
    wanted = min(
        int(np.ceil(max(autocorrelation_time / _AUTOCORRELATION_TIME, generous - 0.25))),
        _MAX_STEPS,
    )
    for_each_draw = budget / chains / (draws + _WARMUP)
    steps = options.steps_per_draw or int(max(1, min(wanted, for_each_draw - 1)))
    if for_each_draw < steps:
        affordable = int(budget // (chains * steps))
        warmup = min(_WARMUP, affordable // 4)
        return Plan(min(draws, affordable - warmup), steps, warmup)
    if for_each_draw < steps + 1 or not built.rounds or not built.efficiency:
        return Plan(draws, steps, _WARMUP)
    # A state of weight w times the mean waits about w proposals, or w / steps draws, to be left.
    local_above = built.rounds[-1].log_z + np.log(_LONG_WAIT * steps)
    local_steps = int(min(1 + steps // 2, _MAX_LOCAL_STEPS, for_each_draw - steps))
    return Plan(draws, steps, _WARMUP, local_above, local_steps)


def choose_starts(built: Built, chains: int, rng: np.random.Generator) -> Indices:
    """Rows of the particles: typical, yet far apart, so that R-hat means something."""
    distinct = np.unique(built.particle_values, return_index=True)[1]
    rows = rng.permutation(distinct)[: 8 * chains]
    spread = med_rows(whitened(built.particles[rows]), np.zeros(len(rows)), chains, rng)
    return np.resize(rows[spread], chains)

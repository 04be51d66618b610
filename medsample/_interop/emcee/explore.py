"""Fit the move's proposal to all of emcee's target, which knows nothing of the move's `bounds`."""

import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from medsample._core.errors import warn
from medsample._core.types import Array, Mask
from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._routes.exact.hosted import FrozenSampler, freeze_sampler
from medsample._routes.options import SampleOptions
from medsample._target.parameters import Parameters

_EDGE = 0.02  # the share of the particles, nearest to a bound, whose mirror images are tried
_PAIRS = 4  # of those particles and their images, evaluated at each bound
_TOLERATED_MASS = 0.001  # beyond a bound: less than a long chain could show
_STARTS = 32  # particles that lead the next exploration to the modes already found


def explore_whole_target(
    function: Callable[..., Any],
    parameters: Parameters,
    execution: Execution,
    options: SampleOptions,
) -> tuple[FrozenSampler, Parameters]:
    """Explore, and do so again without each bound that is found to cut off mass."""
    execution, began, given = execution.checked(), time.monotonic(), parameters
    frozen, cutting, spent = _explore(function, parameters, execution, options)
    for repeat in itertools.count(1):
        if not cutting.any():
            break
        low, high = np.where(cutting, [[-np.inf], [np.inf]], [parameters.low, parameters.high])
        starts = frozen.particles[:: max(len(frozen.particles) // _STARTS, 1)]
        wider = replace(parameters, low=low, high=high, x0=starts)
        rest = _rest_of(execution, spent, time.monotonic() - began, repeat)
        try:
            frozen, cutting, cost = _explore(function, wider, rest, options)
        except ValueError as error:  # such as that it is improper there
            warn(
                f"The target has mass beyond the `bounds` of {_changed(parameters, wider)}, which "
                "the move alone cuts off. Return -inf outside them if they belong to the prior, "
                f"or else widen them. It could not be explored without them: {error}"
            )
            break
        parameters, spent = wider, spent + cost
    if parameters is not given:
        warn(
            f"The target has mass beyond the `bounds` of {_changed(given, parameters)}, so the "
            "move goes there too, as emcee's own moves do. Return -inf outside them if they belong "
            "to the prior, or else widen them."
        )
    return frozen, parameters


def _explore(
    function: Callable[..., Any],
    parameters: Parameters,
    execution: Execution,
    options: SampleOptions,
) -> tuple[FrozenSampler, Mask, int]:
    """The proposal, the ends that cut off mass, and the most evaluations that both took."""
    ends = _ends_to_test(parameters)
    reserve, within = 2 * _PAIRS * int(ends.sum()), execution
    if execution.max_evals is not None and execution.max_evals > reserve:
        within = replace(execution, max_evals=execution.max_evals - reserve)
    elif execution.max_evals is not None:
        ends[:] = False  # such a budget earns a warning of its own
    with Evaluator(function, parameters, within) as evaluator:
        frozen = freeze_sampler(evaluator, options)
    cutting = _cutting_ends(function, parameters, ends, frozen.particles, execution)
    return frozen, cutting, evaluator.n_evals + reserve


def _rest_of(execution: Execution, evals: int, seconds: float, repeat: int) -> Execution:
    """What is left of the limits, and another journal, since each belongs to one set of bounds."""
    most, longest, path = execution.max_evals, execution.max_seconds, execution.checkpoint
    return replace(
        execution,
        max_evals=most and max(most - evals, 1),
        max_seconds=longest and max(longest - seconds, np.finfo(float).eps),
        checkpoint=path and f"{path}.{repeat}",
    )


def _changed(old: Parameters, new: Parameters) -> str:
    return ", ".join(itertools.compress(old.labels, (old.low != new.low) | (old.high != new.high)))


def _ends_to_test(parameters: Parameters) -> Mask:
    """Shape (2, p), for low and high. A prior's support, a period and a fixed value cut nothing."""
    can_cut = parameters.free & ~parameters.periodic & (parameters.prior is None)
    return np.isfinite([parameters.low, parameters.high]) & can_cut


def _cutting_ends(
    function: Callable[..., Any],
    parameters: Parameters,
    ends: Mask,
    particles: Array,
    execution: Execution,
) -> Mask:
    """Which `ends` have mass beyond them, judged by the mirror images of the nearest particles."""
    cutting, count = np.zeros_like(ends), max(int(_EDGE * len(particles)), 1)
    limitless = np.full(len(parameters), np.inf)
    anywhere = replace(parameters, low=-limitless, high=limitless)
    # The function need not be defined out there, so a failure is no news.
    lenient = replace(execution, catch=Exception, checkpoint=None, max_seconds=None)
    with warnings.catch_warnings(action="ignore"), Evaluator(function, anywhere, lenient) as ask:
        for side, column in np.argwhere(ends):
            bound = (parameters.low, parameters.high)[side][column]
            gaps = np.abs(particles[:, column] - bound)
            edge = np.argsort(gaps)[:count]
            # If the particles end far from the bound, the function is never called beyond it.
            if gaps[edge[0]] > gaps[edge[-1]] - gaps[edge[0]]:
                continue
            inside = particles[edge[np.linspace(0, count - 1, _PAIRS).astype(int)]]
            images = inside.copy()
            images[:, column] = 2 * bound - inside[:, column]
            here, beyond = np.split(ask(np.vstack([inside, images])), 2)
            cutting[side, column] = _EDGE * np.exp(beyond - here).mean() > _TOLERATED_MASS
    return cutting

"""How a sequential design starts: the region that it searches, and its first runs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from medsample._core.checks import check_count
from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._med.criterion import shrink_margin
from medsample._med.smed.search import log_separation
from medsample._med.surrogate.chart import Chart
from medsample._target.parameters import Parameters
from medsample._target.space import default_space
from medsample.doe import maximin_lhd

_MAX_EVALS = 2000
_FARTHEST_START = 30.0  # heavy-tailed and vague priors have quantiles that overflow functions
_GUESS_ERROR = 0.3  # the share by which a rough `x0` is taken to be wrong


@dataclass(frozen=True)
class StartRegion:
    """Where the search starts: the prior, the box, or the surroundings of `x0`."""

    chart: Chart
    given: Array | None  # sorted draws of each parameter, where the prior can only be drawn from

    def at_levels(self, levels: Array) -> Array:
        """Map the unit cube to the user's coordinates, one margin at a time."""
        chart, prior = self.chart, self.chart.space.parameters.prior
        if self.given is not None:
            u = np.take_along_axis(self.given, (levels * len(self.given)).astype(int), axis=0)
        elif prior is not None:
            u = chart.from_user(prior.quantile(levels))
        else:
            u = np.where(chart.space.is_interval, 2 * levels - 1, ndtri(levels))
        limit = _FARTHEST_START / np.maximum(chart.space.log_step(), 1.0)
        # Squeeze rather than clip, so that points stay distinct.
        return chart.to_user(np.where(np.abs(u) > limit, limit * (2 * levels - 1), u))

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """`n` evenly spread points, in the user's coordinates."""
        return self.at_levels(sobol_levels(rng, n, self.chart.dim))


def start_region(parameters: Parameters, rng: np.random.Generator) -> StartRegion:
    """Scale the chart by what is known before any evaluation."""
    x0, reference = parameters.x0, parameters.reference
    # The surrogate keeps the chart and must pickle, which a model's prior may not.
    space = default_space(replace(parameters, reference=None), None if x0 is None else x0[0])
    if reference is not None:
        draws = reference.draw(rng, 512)
        low, middle, high = np.quantile(space.to_internal(draws), [0.16, 0.5, 0.84], axis=0)
        chart = Chart(space.recentred(middle, np.where(high > low, (high - low) / 2, 1.0)))
        return StartRegion(chart, np.sort(chart.from_user(draws), axis=0))
    if parameters.prior is None and x0 is not None:
        inside = (x0 > parameters.low) & (x0 < parameters.high)
        z = np.where(inside[:, space.free], space.to_internal(x0), 0.0)
        size = np.where(space.is_half_line, 0.0, np.abs(x0[:, space.free]).max(axis=0))
        unit = np.maximum(np.where(size > 0, _GUESS_ERROR * size, 1.0), z.std(axis=0))
        space = space.recentred(z.mean(axis=0), unit)
    return StartRegion(Chart(space), None)


def initial_size(n_initial: int | None, budget: int, d: int, default: int) -> int:
    """The number of space-filling runs, checked against the budget."""
    if budget > _MAX_EVALS:
        raise ValueError(
            f"`max_evals` is {budget:,}, but sequential MED takes at most {_MAX_EVALS:,}, since "
            "kriging takes cubic time. With so many evaluations, use `ms.med`'s default method."
        )
    size = max(default, d + 2) if n_initial is None else check_count("n_initial", n_initial, 2)
    if budget < size:
        smaller = "" if n_initial is None else ", or lower `n_initial`"
        raise ValueError(
            f"`max_evals` is {budget}, below the {size} runs of the initial design. "
            f"Raise `max_evals` to at least {size}{smaller}."
        )
    return size


def initial_levels(rule: str, n: int, d: int, rng: np.random.Generator) -> Array:
    """The first `n` runs in the unit cube: a maximin Latin hypercube, or (12) with γ = 0."""
    if rule != "fully_sequential":
        return maximin_lhd(n, d, random_seed=rng)
    margin = shrink_margin(n, d)
    candidates = margin + (1 - 2 * margin) * sobol_levels(rng, max(1024, 4 * n), d)
    levels = np.full((1, d), 0.5)
    while len(levels) < n:
        score = log_separation(candidates, np.zeros(len(candidates)), levels, np.zeros(len(levels)))
        levels = np.vstack([levels, candidates[score.argmax()]])
    return levels

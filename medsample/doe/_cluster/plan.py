"""Run a survey: choose its starting cells, grow it, and stop it within its limits."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from medsample._core.errors import BudgetExhausted, warn
from medsample._core.float_errors import users_modes
from medsample._execution.settings import Execution
from medsample.doe._cluster import tabu
from medsample.doe._cluster.frames import Frame, Region
from medsample.doe._cluster.responses import Responses
from medsample.doe._cluster.rooks import Cell, Cells
from medsample.doe._cluster.sample import Sample, draw_next
from medsample.doe._cluster.survey import Origin, Survey


@dataclass(frozen=True)
class Plan:
    """Where the starting cells come from."""

    frame: Frame
    given: Cells
    n_draws: int | None = None  # set when they are drawn one at a time
    optimise: bool = False

    @property
    def origin(self) -> Origin:
        """Who chose them, which decides whether the estimates are unbiased."""
        return "optimised" if self.optimise else "given" if self.given else "random"

    def starts(self, sample: Sample, rng: np.random.Generator) -> Iterator[Cells]:
        """Batches of starting cells, each chosen after `sample` has grown from the last."""
        if self.optimise and isinstance(self.frame, Region):
            yield tuple(map(tuple, tabu.search(self.frame, rng).tolist()))
        elif self.n_draws is None:
            yield self.given or self.frame.draw(rng)
        for step in range(self.n_draws or 0):
            cell = self.given[step] if step < len(self.given) else draw_next(sample, rng)
            if cell is None:
                return
            if cell in sample.label:
                raise ValueError(
                    f"Cell {cell} of `initial` is in a network that an earlier draw found, and no "
                    "network may be drawn twice. Choose another cell, or use `doe.adaptive_lhd`."
                )
            yield (cell,)


def run(
    plan: Plan,
    response: Callable[[Cell], float],
    condition: Callable[[float], bool],
    known: Mapping[Cell, float] | None,
    execution: Execution,
) -> Survey:
    """The finished survey, or as much of it as the limits allow."""
    if not callable(condition):
        raise TypeError(
            f"`condition` must be a function such as `lambda y: y >= 8`, not {condition!r}."
        )
    sample, complete = Sample(plan.frame), True
    with Responses(response, plan.frame, plan.n_draws or plan.frame.n, known, execution) as calls:
        try:
            for cells in plan.starts(sample, np.random.default_rng(calls.seed)):
                sample.grow(cells, calls.evaluate, users_modes()(condition))
        except BudgetExhausted as limit:
            complete = False
            warn(
                f"The survey stopped early, as {limit}, so it has no estimate yet. To finish it, "
                f"call again with `responses=survey.responses` and `random_seed={calls.seed}`."
            )
        return Survey(sample, calls.known(), plan.origin, plan.n_draws, calls.seed, complete)

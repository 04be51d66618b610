"""Run a design method on a checked target, and gather its result into a `Design`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from medsample._api.design import Design
from medsample._core.doubts import Doubt
from medsample._core.errors import warn
from medsample._core.types import Array
from medsample._design.methods import METHODS, select_design, smed_budget
from medsample._design.request import Request, Selection
from medsample._execution.evaluator import Evaluator
from medsample._interop.draws import column_labels, flatten_variables
from medsample._interop.problem import Layout, Problem
from medsample._med.criterion import criterion
from medsample._med.options import MEDOptions
from medsample._med.thinning import distinct_rows
from medsample._target.doubts import doubts_at_edges
from medsample._target.failed_regions import failure_doubts

_MAX_PARAMETERS = 100


@dataclass(frozen=True)
class Paid:
    """What an earlier design leaves to its extension, in the function's own coordinates."""

    design: Array
    points: Array
    values: Array
    blobs: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class DesignJob:
    """A target with a method, and whatever has been paid for already."""

    problem: Problem
    method: str
    options: MEDOptions
    paid: Paid | None = None

    def run(self, n: int, **execution: Any) -> Design:
        """A design of `n` points. `execution` overrides how the function is run."""
        parameters, paid = self.problem.parameters, self.paid
        if (dim := int(parameters.free.sum())) > _MAX_PARAMETERS:
            raise ValueError(
                f"The target has {dim} parameters, and the limit for `med` is {_MAX_PARAMETERS}. "
                "Draw from it with another sampler, and use `thin`."
            )
        kept = np.empty((0, len(parameters))) if paid is None else paid.design
        settings = replace(self.problem.execution, **execution)
        if self.method == "smed" and settings.max_evals is None:
            settings = replace(settings, max_evals=smed_budget(n - len(kept), dim))
        s = METHODS[self.method][1] if self.options.s is None else float(self.options.s)
        with replace(self.problem, execution=settings).open() as evaluator:
            if paid is not None:
                evaluator.preload(paid.points, paid.values, paid.blobs)
            rng = np.random.default_rng(evaluator.seed)
            request = Request(evaluator, n, self.options, s, rng, kept)
            design = self._gather(request, select_design(self.method, request))
        if design.reason:
            warn(design.reason)
        return design

    def _gather(self, request: Request, selection: Selection) -> Design:
        evaluator, layout, points = request.evaluator, self.problem.layout, selection.points
        log_density = request.log_density(points)
        doubts = list(selection.doubts)
        if self.method == "anneal":  # the papers' methods may put points on a bound by design
            doubts += doubts_at_edges(evaluator.parameters, points)
        if len(points):
            doubts += failure_doubts(evaluator, points, np.full(len(points), 1 / len(points)))
        if len(points) < request.n:
            doubts.append(
                Doubt(
                    "few_points",
                    "draws",
                    f"The design has only {len(points)} of {request.n} points, as no more "
                    "evaluated points have positive density. Allow more evaluations or "
                    "candidates, or lower `n`.",
                )
            )
        elif (n_empty := int((log_density == -np.inf).sum())) > 0:
            doubts.append(
                Doubt(
                    "empty_points",
                    "draws",
                    f"The design has {n_empty} points of zero density, as too few others were "
                    "evaluated. Raise `max_evals`, or lower `n`.",
                )
            )
        evaluated, evaluated_log_density = request.evaluated()
        shown = flatten_variables(layout.free_variables(evaluated), 1)
        # Coordinates that round to the same integers were paid for once.
        once = distinct_rows(shown)[0] if evaluator.parameters.integers.any() else slice(None)
        n_earlier = 0 if self.paid is None else len(self.paid.values)
        shift = evaluator.parameters.log_density_shift
        variables, blobs = layout.free_variables(points), evaluator.blobs_at(points)
        groups = {
            "sample_stats": {"lp": (log_density + shift(points))[None]},
            "blobs": {name: blob[None].copy() for name, blob in blobs.items()},
            **self.problem.derived_at(evaluator, points[None], evaluator.remaining),
        }
        if selection.surrogate is not None:
            from medsample._api.surrogate_problem import note_origin

            note_origin(selection.surrogate, self.problem)
        free = evaluator.parameters.free
        return Design(
            points=flatten_variables(variables, 1),
            names=column_labels(variables, 1),
            log_density=log_density + shift(points),
            criterion=criterion(points[:, free], log_density, request.s),
            method=self.method,
            n_evals=min(evaluator.n_evals + n_earlier, len(shown[once]))
            if n_earlier
            else evaluator.n_evals,
            evaluated_points=shown[once],
            evaluated_log_density=(evaluated_log_density + shift(evaluated))[once],
            blobs=blobs,
            surrogate=selection.surrogate,
            doubts=tuple(doubts),
            _to_arviz=partial(_to_arviz, layout, points, groups),
            _extend=self._after(evaluator, points).run,
        )

    def _after(self, evaluator: Evaluator, design: Array) -> "DesignJob":
        """The job that extends `design`."""
        points, values = evaluator.remembered()
        execution = replace(self.problem.execution, random_seed=evaluator.seed)
        return replace(
            self,
            problem=replace(self.problem, execution=execution),
            paid=Paid(design, points, values, evaluator.columns_at(points)),
        )


def _to_arviz(layout: Layout, points: Array, groups: Mapping[str, Mapping[str, np.ndarray]]) -> Any:
    copies = {name: {k: v.copy() for k, v in group.items()} for name, group in groups.items()}
    return layout.to_arviz(points[None].copy(), copies)

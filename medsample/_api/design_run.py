"""Run a design method on a checked target, and gather its result into a `Design`."""

import importlib
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from medsample._api.design import Design
from medsample._core.errors import BudgetExhausted, warn
from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._interop.draws import column_labels, flatten_variables
from medsample._interop.problem import Layout, Problem
from medsample._med.criterion import criterion
from medsample._med.options import MEDOptions
from medsample._med.request import Request, Selection

# Each method's home, loaded when it is used, and its default distance.
METHODS = {
    "anneal": ("_api.design_default", "default_design", 2.0),
    "greedy": ("_med.classic.greedy", "greedy_design", 2.0),
    "mesa": ("_med.classic.mesa", "mesa_design", 0.0),
    "exchange": ("_med.classic.exchange_method", "exchange_design", 0.0),
    "smed": ("_med.smed.method", "sequential_design", 2.0),
}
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
            settings = replace(settings, max_evals=n - len(kept))
        module, name, s = METHODS[self.method]
        method = getattr(importlib.import_module(f"medsample.{module}"), name)
        s = s if self.options.s is None else float(self.options.s)
        with replace(self.problem, execution=settings).open() as evaluator:
            if paid is not None:
                evaluator.preload(paid.points, paid.values, paid.blobs)
            rng = np.random.default_rng(evaluator.seed)
            request = Request(evaluator, n, self.options, s, rng, kept)
            try:
                selection = method(request)
            except BudgetExhausted as error:
                selection = _salvage(request, error)
            design = self._gather(request, selection)
        if design.reason:
            warn(design.reason)
        return design

    def _gather(self, request: Request, selection: Selection) -> Design:
        evaluator, layout, points = request.evaluator, self.problem.layout, selection.points
        log_density = request.log_density(points)
        doubts = list(selection.doubts)
        if len(points) < request.n:
            doubts.append(
                f"The design has only {len(points)} of {request.n} points, as no more evaluated "
                "points have positive density. Allow more evaluations or candidates, or lower `n`."
            )
        elif (n_empty := int((log_density == -np.inf).sum())) > 0:
            doubts.append(
                f"The design has {n_empty} points of zero density, as too few others were "
                "evaluated. Raise `max_evals`, or lower `n`."
            )
        evaluated, evaluated_log_density = request.evaluated()
        variables, blobs = layout.free_variables(points), evaluator.blobs_at(points)
        groups = {
            "sample_stats": {"lp": log_density[None].copy()},
            "blobs": {name: blob[None].copy() for name, blob in blobs.items()},
        }
        if selection.surrogate is not None:
            from medsample._api.surrogate_problem import note_origin

            note_origin(selection.surrogate, self.problem)
        free = evaluator.parameters.free
        return Design(
            points=flatten_variables(variables, 1),
            names=column_labels(variables, 1),
            log_density=log_density,
            criterion=criterion(points[:, free], log_density, request.s),
            method=self.method,
            n_evals=evaluator.n_evals + (0 if self.paid is None else len(self.paid.values)),
            evaluated_points=flatten_variables(layout.free_variables(evaluated), 1),
            evaluated_log_density=evaluated_log_density,
            blobs=blobs,
            surrogate=selection.surrogate,
            reason=" ".join(doubts),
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
            paid=Paid(design, points, values, evaluator.blobs_at(points)),
        )


def _to_arviz(layout: Layout, points: Array, groups: dict[str, dict[str, np.ndarray]]) -> Any:
    copies = {name: {k: v.copy() for k, v in group.items()} for name, group in groups.items()}
    return layout.to_arviz(points[None].copy(), copies)


def _salvage(request: Request, error: BudgetExhausted) -> Selection:
    """The best design among the evaluations of a run that was cut short."""
    from medsample._med.classic.exchange_method import exchange
    from medsample._med.classic.region import Region

    points, values = request.evaluated()
    points, values = points[values > -np.inf], values[values > -np.inf]
    if not len(points):
        raise ValueError(
            f"There is nothing to return, as {error} before any point of positive density was "
            "found. Raise that limit."
        ) from None
    doubt = (
        f"The design was cut short, as {error}, so it may not stand for the target. Raise that "
        "limit; with `checkpoint=`, a rerun resumes."
    )
    return Selection(exchange(request, Region.around(request, points), points, values), (doubt,))

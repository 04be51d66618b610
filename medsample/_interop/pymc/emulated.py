"""A model whose costly part is the user's Op, as a simulator with the rest of the model exact."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._execution.evaluator import Evaluator
from medsample._execution.journal_file import JournalFile, is_blank
from medsample._execution.output_store import OutputReader
from medsample._execution.outputs import Form
from medsample._interop.arviz import Variables
from medsample._interop.model_starts import MIN_USABLE, TRIALS
from medsample._interop.problem import Problem
from medsample._interop.pymc.cut import cut_model
from medsample._interop.pymc.graph import BatchFunction
from medsample._interop.pymc.halves import OpSimulator, RestOfModel, compiled
from medsample._interop.pymc.layout import ModelLayout
from medsample._interop.pymc.model import FlatModel, is_logarithmic
from medsample._interop.pymc.prior import ModelPrior
from medsample._interop.pymc.target import ModelParameters
from medsample._target.simulator import SimulatorEvaluator, costly_parameters

_FAR, _HUGE = 300.0, 1e100  # an unconstrained value, and less than its exponential


@dataclass(frozen=True, kw_only=True)
class CutParameters(ModelParameters):
    """The costly variables' prior is known without a call, so what it rules out costs none."""

    own_prior: BatchFunction
    is_logit: Mask

    @property
    def logits(self) -> Mask:
        return self.is_logit

    def log_prior(self, x: Array) -> Array:
        return np.nan_to_num(self.own_prior(x)[0].astype(float), nan=-np.inf, neginf=-np.inf)


@dataclass(frozen=True)
class RoughPrior:
    """The prior, with a unit spread about the initial value of what cannot be drawn."""

    prior: ModelPrior
    is_stuck: Mask

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        x = self.prior.scatter(rng, n)
        while len(x) < n:
            x = np.vstack([x, self.prior.scatter(rng, n)])
        return x[:n] + self.is_stuck * rng.standard_normal(x[:n].shape)

    def log_pdf(self, points: Array) -> Array:
        raise NotImplementedError("Only the surrogate route takes it, for its draws.")


@dataclass(frozen=True, kw_only=True)
class CutProblem(Problem):
    costly: Indices
    rest: Callable[[Form], RestOfModel]

    def open(self) -> Evaluator:
        inputs = costly_parameters(self.parameters, self.costly)
        inner = Evaluator(self.function, inputs, self.execution, reader=OutputReader(_none_needed))
        every = np.arange(len(self.parameters))
        return cast(
            Evaluator, SimulatorEvaluator(inner, self.parameters, every, self.rest, "", self.costly)
        )

    def derived_at(
        self, evaluator: Evaluator, x: Array, spare: float, outputs_at: Any = None
    ) -> dict[str, Variables]:
        if not evaluator.outputs.form:
            return {}
        outputs_at = outputs_at or (lambda rows: np.array(evaluator.outputs_at(rows)))
        found = cast(Any, evaluator).likelihood.derived(outputs_at, x.reshape(-1, x.shape[-1]))
        return {"posterior": {k: v.reshape(x.shape[:-1] + v.shape[1:]) for k, v in found.items()}}


def by_outputs(
    prior: ModelPrior, layout: ModelLayout, problem: Problem, is_wanted: bool
) -> Problem:
    """The problem cut at its Ops, if that can be done. A journal keeps to the way it was begun."""
    flat, execution = prior.flat, problem.execution.checked()
    if (flat.integers | flat.circular).any():
        return problem
    n_journalled, has_outputs = _journalled(execution.checkpoint)
    if has_outputs is False or not (is_wanted or has_outputs):
        return problem
    if (cut := cut_model(flat, layout.costly)) is None:
        return problem
    costly = flat.spread(list(cut.is_costly))
    is_stuck = [not sampler or i in prior.vague for i, sampler in enumerate(prior.samplers)]
    draws = prior.scatter(np.random.default_rng(0), TRIALS)
    # The search takes its scales from the costly variables' prior.
    if (cut.reads(cut.prior) | cut.is_costly)[is_stuck].any() or len(draws) < MIN_USABLE * TRIALS:
        return problem
    if not has_outputs and n_journalled not in (0, costly.sum()):
        return problem
    rough = RoughPrior(prior, flat.spread(is_stuck))
    start = np.median(draws, axis=0)
    own_prior = compiled([cut.prior + cut.constraints], cut.values)
    parameters = CutParameters(
        **_fields(problem.parameters), own_prior=own_prior, is_logit=_logits(flat)
    )
    is_log = flat.spread(list(map(is_logarithmic, flat.transforms)))
    changes: dict[str, Any] = {
        "function": OpSimulator(cut, list(flat.unravel(start).values())),
        "parameters": replace(parameters, reference=rough) if is_wanted else parameters,
        "execution": replace(problem.execution, vectorized=False),
    }
    rest = partial(RestOfModel, cut, costly=costly, start=start, is_log=is_log)
    return CutProblem(**_fields(problem) | changes, costly=np.flatnonzero(costly), rest=rest)


def _logits(flat: FlatModel) -> Mask:
    """PyMC's transform for an interval takes a logarithm instead where one end is open."""
    is_logit = np.zeros(flat.size, dtype=bool)
    for index, (transform, part) in enumerate(zip(flat.transforms, flat.slices, strict=True)):
        if getattr(transform, "name", "") in ("logodds", "interval"):
            far = np.zeros((2, flat.size))
            far[:, part] = [[-_FAR], [_FAR]]
            ends = np.abs(flat.constrain(far)[index]).reshape(2, -1)
            is_logit[part] = (ends < _HUGE).all(axis=0) & (ends != _FAR).any(axis=0)
    return is_logit


def _journalled(path: Any) -> tuple[int, bool | None]:
    """A journal's number of parameters, and whether it holds outputs, if it has any value yet."""
    if path is None or is_blank(str(path)):
        return 0, None
    file = JournalFile(str(path))
    try:
        has_values = "outputs" in file.settings or np.isfinite(file.read_evaluations().values).any()
        return file.n_parameters, "outputs" in file.settings if has_values else None
    finally:
        file.close()


def _none_needed(form: Form) -> Indices:
    return RestOfModel.seen


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}

"""Observations with their model of the noise, checked, and ready to meet a simulator's outputs."""

import contextlib
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from medsample._core.types import Array, Indices
from medsample._execution.evaluations import Evaluations
from medsample._execution.evaluator import Evaluator
from medsample._execution.output_store import OutputReader
from medsample._execution.outputs import UNNAMED, Form, describe
from medsample._execution.settings import Execution
from medsample._target.custom_likelihood import CustomLikelihood
from medsample._target.likelihood import Likelihood, NormalNoise
from medsample._target.observations import locate
from medsample._target.parameters import Parameters
from medsample._target.simulator import SimulatorEvaluator, costly_parameters


@dataclass(frozen=True)
class Observed:
    """It goes to the workers, to check each run's outputs there."""

    values: Array  # NaN where missing
    form: Form
    must_fit: bool  # a likelihood of the user's own may take outputs of any form
    _places: dict[Form, Indices | None] = field(default_factory=dict, repr=False)

    def places(self, form: Form) -> Indices | None:
        """Those of the observations among such outputs, or None if they have none."""
        if form not in self._places:
            try:
                self._places[form] = locate(self.form, form)
            except ValueError:
                if self.must_fit:
                    raise
                self._places[form] = None
        return self._places[form]

    def needed(self, form: Form) -> Indices:
        """The outputs that the data are compared with."""
        if (places := self.places(form)) is None:
            return np.arange(sum(part.size for part in form))
        return places[~np.isnan(self.values)]

    def labelled(self, form: Form) -> Form:
        """Outputs that come without a name or labels take those of their observations."""
        given = {part.name: part for part in self.form}
        if len(form) == len(given) == 1 and form[0].name == UNNAMED:
            form = (replace(form[0], name=self.form[0].name),)
        bare = [p.name for p in form if not p.dims and p.shape == given.get(p.name, p).shape]
        return tuple(given.get(p.name, p) if p.name in bare else p for p in form)

    def order(self, form: Form, earlier: Form) -> Indices:
        """Where each output of earlier runs lies among the same outputs in another form."""
        size = sum(part.size for part in form)
        if form == earlier:
            return np.arange(size)
        with contextlib.suppress(ValueError):
            if len(places := locate(self.labelled(earlier), self.labelled(form))) == size:
                return places
        if describe(form) == describe(earlier):
            raise ValueError("the outputs have other labels than those of the runs given earlier")
        raise ValueError(
            f"the outputs have {describe(form)}, but the runs given earlier had {describe(earlier)}"
        )


@dataclass(frozen=True)
class Data:
    """A calibration without its simulator."""

    observed: Observed
    cheap_columns: Indices
    # Each lacks only `seen`, which the form of the outputs gives.
    noise: NormalNoise | CustomLikelihood
    imported: tuple[Evaluations, Form] | None = None

    def likelihood(self, form: Form) -> Likelihood:
        seen = self.observed.needed(form)
        if isinstance(self.noise, CustomLikelihood):
            is_paired = self.observed.places(form) is not None
            return replace(self.noise, seen=seen, form=form, is_paired=is_paired)
        return replace(self.noise, seen=seen)

    def open(
        self, simulate: Callable[..., Any], parameters: Parameters, execution: Execution
    ) -> Evaluator:
        costly = np.delete(np.arange(len(parameters)), self.cheap_columns)
        inputs = costly_parameters(parameters, costly)
        order = self.observed.order
        reader = OutputReader(self.observed.needed, self.imported and (self.imported[1], order))
        inner = Evaluator(simulate, inputs, execution, reader=reader)
        if self.imported is not None:
            with contextlib.ExitStack() as on_error:
                on_error.push(inner)
                (runs, own), form = self.imported, inner.outputs.form or self.imported[1]
                assert runs.outputs is not None
                inner.import_runs(replace(runs, outputs=runs.outputs[:, order(own, form)]), form)
                on_error.pop_all()
        parts = inner, parameters, self.cheap_columns, self.likelihood, self._digest(), costly
        return cast(Evaluator, SimulatorEvaluator(*parts))

    def _digest(self) -> str:
        """It changes with whatever steers the runs, so that a journal's are then recalled."""
        arrays: list[Any] = [self.observed.values, self.imported[0].points if self.imported else []]
        if isinstance(self.noise, NormalNoise):
            arrays += [self.noise.spread, [] if self.noise.groups is None else self.noise.groups]
        return hashlib.sha256(b"".join(np.asarray(a).tobytes() for a in arrays)).hexdigest()[:16]

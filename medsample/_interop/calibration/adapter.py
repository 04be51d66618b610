"""From a `Calibration` and the description of its parameters to a problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from medsample._core.types import Indices
from medsample._execution.outputs import flatten
from medsample._execution.settings import Execution
from medsample._interop.calibration.data import Data, Observed
from medsample._interop.calibration.imported import read_runs
from medsample._interop.calibration.noise import read_noise
from medsample._interop.calibration.target import Calibration
from medsample._interop.function.coded import CodedProblem
from medsample._interop.function.problem import function_problem
from medsample._interop.problem import Problem
from medsample._target.custom_likelihood import CustomLikelihood
from medsample._target.parameters import Parameters
from medsample._target.priors import Prior
from medsample._target.space import default_space
from medsample._target.variables import ByName, Variables


def calibration_problem(
    model: Calibration, execution: Execution, *, runs: Any = None, **description: Any
) -> Problem:
    if model.simulate is None:
        raise TypeError(
            "This `Calibration` has no `simulate` to call. Give it one, or run the simulator "
            "yourself with `ms.AskTell(path, ms.sample, calibration, ...)`."
        )
    problem = function_problem(model.simulate, execution, **description)
    plain = problem.uncoded if isinstance(problem, CodedProblem) else problem
    parameters, (values, form) = plain.parameters, flatten(model.observed)
    variables = getattr(plain.layout, "variables", None)
    variables = variables or Variables.of(parameters.names, [False] * len(parameters))
    noise: Any
    if model.log_likelihood is None:
        noise, cheap = read_noise(model.noise, values, form, parameters)
    else:
        cheap = _cheap_columns(model.cheap, variables)
        noise = _custom(model, values, _only(variables, cheap), cheap, parameters)
    costly = np.delete(np.arange(len(parameters)), cheap)
    if not parameters.free[costly].any():
        raise ValueError("Every parameter is cheap or fixed. Give `simulate` at least one to vary.")
    if len(cheap) and "prior_transform" in description:
        raise ValueError(
            "`prior_transform` cannot tell the cheap parameters from the costly ones. Give `prior`."
        )
    function = problem.function
    if isinstance(function, ByName) and len(cheap):
        function = replace(function, variables=_only(variables, costly))
    observed = Observed(values, form, must_fit=model.log_likelihood is None)
    labels = [parameters.labels[column] for column in costly]
    others = [parameters.labels[column] for column in cheap]
    imported = None if runs is None else read_runs(runs, labels, others, observed)
    return replace(problem, function=function, data=Data(observed, cheap, noise, imported))


def _spans(variables: Variables) -> dict[str, Indices]:
    size = sum(int(np.prod(entry.shape)) for entry in variables.entries)
    return {
        name: np.ravel(at).astype(np.intp) for name, at in variables(np.arange(float(size))).items()
    }


def _only(variables: Variables, columns: Indices) -> Variables:
    spans = _spans(variables)
    return Variables(tuple(e for e in variables.entries if spans[e.name][0] in columns))


def _cheap_columns(names: tuple[str, ...], variables: Variables) -> Indices:
    spans = _spans(variables) if variables.named else {}
    if unknown := [name for name in names if name not in spans]:
        raise ValueError(
            f"`cheap` names {unknown}, but the parameters are {list(spans) or 'unnamed'}. Give "
            "`prior` as a dict with an entry for each."
        )
    return np.unique(np.concatenate([np.empty(0, np.intp), *(spans[name] for name in names)]))


def _custom(
    model: Calibration, values: Any, variables: Variables, cheap: Indices, parameters: Parameters
) -> CustomLikelihood:
    assert model.log_likelihood is not None
    prior = parameters.prior and Prior([parameters.prior.marginals[column] for column in cheap])
    low, high = parameters.low[cheap], parameters.high[cheap]
    own = Parameters(low, high, np.zeros(len(cheap), dtype=bool), prior=prior)
    space = default_space(own) if own.free.any() else None
    none = np.empty(0, dtype=np.intp)
    return CustomLikelihood(
        model.log_likelihood, model.observed, values, variables, space, low, none
    )

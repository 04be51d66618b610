"""What a calibration's result keeps, so that `predict` needs no simulator."""

import json
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from medsample._core.types import Array
from medsample._evidence.run import Run
from medsample._execution.outputs import Form, form_to_json, split
from medsample._interop.arviz import AXES, unused_name
from medsample._interop.calibration.data import Data
from medsample._interop.problem import Problem
from medsample._target.custom_likelihood import CustomLikelihood
from medsample._target.likelihood import NormalNoise
from medsample._target.simulator import SimulatorEvaluator

_N_SPANNING = 300  # draws that the components are taken from
_NEGLIGIBLE = 1e-3  # of each output's posterior spread
_BLOCK = 2**22  # numbers at a time, to bound the memory
_MAX_TERMS = 2**25  # of a user's log-likelihood, at all the draws: a quarter of a gigabyte


def outputs_group(run: Run, problem: Problem, posterior: Any, x: Array) -> Any:
    """The outputs at draws `x`, shape (chain, draw, p), by their principal components."""
    import xarray as xr

    assert problem.data is not None
    data, evaluator, shape = problem.data, run.evaluator, x.shape[:2]
    x, simulator = x.reshape(-1, x.shape[2]), cast(SimulatorEvaluator, evaluator).simulator()
    outputs_at = run.outputs_at or (lambda rows: np.array(evaluator.outputs_at(rows)))
    offset, scores, basis = _compress(outputs_at, x)
    form, cheap, noise = evaluator.outputs.form, simulator.cheap_at(x), simulator.likelihood
    variables: dict[str, Any] = {
        "scores": ((*AXES, "component"), scores.reshape(*shape, -1)),
        "basis": (("component", "output"), basis),
        "offset": ("output", offset),
        "observed": ("output", _observed(data, form)),
    }
    if cheap.shape[1]:
        variables["cheap"] = (*AXES, "cheap_parameter"), cheap.reshape(*shape, -1)
    if isinstance(noise, NormalNoise):
        variables["seen"] = "observation", noise.seen
        variables["spread"] = ("observation", "other")[: noise.spread.ndim], noise.spread
        if noise.groups is not None:
            variables["group"] = "observation", noise.groups
    elif isinstance(noise, CustomLikelihood) and noise.is_paired:
        count = len(noise.terms(offset, cheap[0]))
        if count == len(noise.seen) and count * len(x) <= _MAX_TERMS:
            terms = [noise.terms(offset + a @ basis, b) for a, b in zip(scores, cheap, strict=True)]
            variables["seen"] = "observation", noise.seen
            variables["terms"] = (*AXES, "observation"), np.reshape(terms, (*shape, -1))
    attrs = {"form": json.dumps(form_to_json(data.observed.labelled(form)))}
    return xr.Dataset(variables, {axis: posterior[axis].values for axis in AXES}, attrs)


def observed_group(run: Run, problem: Problem, posterior: Any) -> Any:
    """The data in the form of the outputs, with NaN for those that have no observation."""
    assert problem.data is not None
    data, form = problem.data, run.evaluator.outputs.form
    if data.observed.places(form) is None:
        return as_dataset(data.observed.values, data.observed.form)
    dataset = as_dataset(_observed(data, form), data.observed.labelled(form))
    return dataset.drop_vars([name for name in dataset if dataset[name].isnull().all()])


def as_dataset(values: Array, form: Form, leading: tuple[str, ...] = ()) -> Any:
    """Vectors as labelled variables. Axes share a name only if they share their labels."""
    import xarray as xr

    variables, coords = dict[str, Any](), dict[str, np.ndarray]()
    for part, array in zip(form, split(values, form).values(), strict=True):
        name, dims = unused_name(part.name.replace("/", "_"), {*AXES, *variables}), list[str]()
        for axis, size in enumerate(part.shape):
            labels = part.axis_labels(axis)
            labels = np.arange(size) if labels is None else labels
            dim = own = part.dims[axis] if part.dims else None
            is_taken = own in (*AXES, *dims, *(other.name for other in form))
            if not dim or is_taken or not np.array_equal(coords.get(dim, labels), labels):
                dim = f"{name}_{own or f'dim_{axis}'}"
            dims.append(dim)
            coords[dim] = labels
        variables[name] = (*leading, *dims), array
    return xr.Dataset(variables, coords)


def _observed(data: Data, form: Form) -> Array:
    observed = np.full(sum(part.size for part in form), np.nan)
    if (places := data.observed.places(form)) is not None:
        observed[places] = data.observed.values
    return observed


def _compress(outputs_at: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """An offset, scores and a basis, with the outputs at `offset + scores @ basis`."""
    spanning = outputs_at(x[:: len(x) // _N_SPANNING + 1])
    offset, unit = spanning.mean(axis=0), np.nan_to_num(spanning.std(axis=0))
    unit = np.where(unit > 0, unit, 1.0)
    spanning = np.nan_to_num((spanning - offset) / unit, copy=False)
    sizes, axes = np.linalg.eigh(spanning @ spanning.T)
    kept = sizes > max(_NEGLIGIBLE**2 * len(spanning), np.finfo(float).eps * len(sizes) * sizes[-1])
    kept[-1] = True
    axes = np.linalg.qr((axes[:, kept].T @ spanning).T)[0]
    blocks = np.array_split(x, -(-len(x) * len(offset) // _BLOCK))
    scores = [np.nan_to_num((outputs_at(block) - offset) / unit) @ axes for block in blocks]
    return offset, np.vstack(scores), axes.T * unit

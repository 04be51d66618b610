"""From a cobaya model to a target."""

import logging
import numbers
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.model import get_model

from medsample._core.doubts import Doubt
from medsample._core.errors import MedsampleWarning
from medsample._core.types import Array
from medsample._evidence.record import Evidence
from medsample._interop.hosted import Hosted

BLOBS = ("logpriors", "loglikes", "derived")  # as `SampleCollection.add` names them
_REMEDIES = {
    "limit": "narrow the priors in `params`",
    "start": "give each parameter a `ref`",
    "effort": "`options: {effort: 4}`",
    "afresh": "start afresh with `force` or another `output`",
    "resume": "with an `output` and `resume`, nothing is evaluated twice",
}
_WITHHELD = ("catch", "checkpoint", "vectorized")  # cobaya has `stop_at_error` and `output`


@dataclass(frozen=True)
class _Likelihood:
    """The log posterior less the parameters' own priors, with what a chain file holds beside it."""

    model: Any
    packages_path: str | None

    def __call__(self, x: Array) -> Any:
        found = self.model.logposterior(x)
        if found.logpost == -np.inf:
            return -np.inf
        blobs = {name: np.array(getattr(found, name), dtype=float) for name in BLOBS}
        return blobs["logpriors"][1:].sum() + blobs["loglikes"].sum(), blobs

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled theory codes do not pickle, so a worker builds its own model, as under MPI.
        settings = [_settings(component) for component in self.model.components]
        return _rebuild, (self.model.info(), self.packages_path, logging.root.level, settings)


def _settings(component: Any) -> dict[str, Any]:
    """A component's options as they are now. `info` lacks `stop_at_error`, and later changes."""
    names = ["stop_at_error", *component.get_defaults(), *component.get_annotations()]
    values = {name: getattr(component, name) for name in names if hasattr(component, name)}
    return {name: value for name, value in values.items() if _is_data(value)}


def _is_data(value: Any) -> bool:
    """Whether it means the same in another process, as a compiled object would not."""
    if isinstance(value, str):  # `initialize` may give each process a scratch folder of its own
        return not os.path.exists(value)
    if isinstance(value, dict):
        return all(map(_is_data, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, numbers.Number | np.generic | np.ndarray | None)


def _rebuild(
    info: dict[str, Any], packages_path: str | None, log_level: int, settings: list[dict[str, Any]]
) -> _Likelihood:
    model = get_model(info, packages_path=packages_path, debug=log_level)
    for component, options in zip(model.components, settings, strict=True):
        vars(component).update(options)
    return _Likelihood(model, packages_path)


def model_target(model: Any, packages_path: str | None, sample: Callable[..., Any]) -> Hosted:
    """The model's posterior. `sample` integrates any external priors, which lack their constant."""
    prior, info = model.prior, model.parameterization.sampled_params_info()
    description = {
        "prior": dict(zip(info, prior.pdf, strict=True)),
        "periodic": [name for name in info if info[name].get("periodic")],
        "x0": _reference_point(prior),
    }
    mass = Evidence(0.0, 0.0)
    if prior.external:
        # A fixed seed: the constant belongs to the model, and is the same in each of its runs.
        with warnings.catch_warnings(action="ignore", category=MedsampleWarning):
            attrs = sample(
                lambda x: sum(prior.logps(x)[1:]), **description, random_seed=0, progressbar=False
            ).attrs
        mass = Evidence(attrs["log_z"], attrs["log_z_se"])
        if not attrs["reliable"]:
            message = "The `prior` block's constant, in log Z, is doubtful. Simplify that block."
            mass = mass.with_doubts([Doubt("prior_mass", "evidence", message)])
    return Hosted(_Likelihood(model, packages_path), description, _REMEDIES, _WITHHELD, mass)


def _reference_point(prior: Any) -> Array | None:
    """The middle of each `ref`, or of the prior where there is none. Not a draw: it must replay."""
    centres = [ref if isinstance(ref, numbers.Real) else ref.median() for ref in prior.ref_pdf]
    point, (low, high) = np.array(centres, dtype=float), prior.bounds().T
    if not (is_given := (point > low) & (point < high)).any():
        return None
    return np.where(is_given, point, [pdf.median() for pdf in prior.pdf])

"""Predictive draws and pointwise log-likelihoods, from the `outputs` group of a result."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from medsample._core.types import Array
from medsample._execution.outputs import Form, form_from_json, split
from medsample._interop.arviz import AXES
from medsample._interop.calibration.groups import as_dataset


@dataclass(frozen=True)
class Predictive:
    """Arrays have shape (chain, draw, m), in the order of the vector of outputs."""

    group: Any

    @property
    def form(self) -> Form:
        return form_from_json(json.loads(self.group.attrs["form"]))

    @property
    def has_noise(self) -> bool:
        """Whether the noise is normal. A user's own likelihood cannot be drawn from."""
        return "spread" in self.group

    def outputs(self) -> Array:
        return (
            self.group["offset"].values + self.group["scores"].values @ self.group["basis"].values
        )

    def deviations(self) -> Array:
        """The noise's. An output with no observation has that of its variable, if it has one."""
        seen, spread = self.group["seen"].values, self.group["spread"].values
        scales, groups = np.zeros(size := self.group.sizes["output"]), np.full(size, -1)
        scales[seen] = spread if spread.ndim == 1 else np.linalg.norm(spread, axis=1)
        groups[seen] = self.group["group"].values if "group" in self.group else -1
        for places in split(np.arange(size), self.form).values():
            known = np.intersect1d(places, seen)
            if len(known) and not (np.ptp(scales[known]) or np.ptp(groups[known])):
                scales[places], groups[places] = scales[known[0]], groups[known[0]]
        ones = np.ones((*self.group["scores"].shape[:2], 1))
        if "group" not in self.group:
            return ones * scales
        return np.dstack([self.group["cheap"].values, ones])[..., groups] * scales

    def replicates(self, outputs: Array, rng: np.random.Generator) -> Array:
        white, spread = rng.standard_normal(outputs.shape), self.group["spread"].values
        noise = white * self.deviations()
        if spread.ndim == 2:
            seen = self.group["seen"].values
            noise[..., seen] = white[..., seen] @ spread.T
        return outputs + noise

    def log_likelihood(self, outputs: Array) -> Any:
        """A dataset with a term for each observation, or None if the likelihood gave only a sum.

        Under correlated noise, a term is conditional on the other observations, which is what
        leaving one out needs (Bürkner, Gabry and Vehtari 2021).
        """
        if "seen" not in self.group:
            return None
        seen, terms = self.group["seen"].values, np.full(outputs.shape, np.nan)
        if not self.has_noise:
            terms[..., seen] = self.group["terms"].values
        else:
            residuals = (self.group["observed"].values - outputs)[..., seen]
            sd = self.deviations()[..., seen]
            if (root := self.group["spread"].values).ndim == 2:
                precision = cho_solve((root, True), np.eye(len(seen)))
                sd = precision.diagonal() ** -0.5
                residuals = residuals @ precision * sd**2
            terms[..., seen] = -np.square(residuals / sd) / 2 - np.log(sd * np.sqrt(2 * np.pi))
        return self._without_missing(self.dataset(terms), np.isin(np.arange(terms.shape[2]), seen))

    def dataset(self, values: Array) -> Any:
        dataset = as_dataset(values, self.form, AXES)
        return dataset.assign_coords({axis: self.group[axis].values for axis in AXES})

    def _without_missing(self, dataset: Any, is_seen: np.ndarray) -> Any:
        """A variable that lacks some observations gets one axis of its own, for those it has."""
        for name, there in zip(list(dataset), split(is_seen, self.form).values(), strict=True):
            if there.all():
                continue
            variable, dataset = dataset[name], dataset.drop_vars(name)
            if there.any():
                labels = variable[variable.dims[2]].values if there.ndim == 1 else None
                dim = f"{name}_observed"
                dataset[name] = (*AXES, dim), variable.values[:, :, there]
                dataset[dim] = np.flatnonzero(there) if labels is None else labels[there]
        used = {dim for variable in dataset.values() for dim in variable.dims}
        return dataset.drop_vars([name for name in dataset.coords if name not in used])

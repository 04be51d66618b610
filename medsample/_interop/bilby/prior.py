"""A bilby `PriorDict` as a map from the unit cube, and the part of it that constraints allow."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, PriorDict

from medsample._core.sobol import sobol_levels
from medsample._core.types import Array, Mask
from medsample._evidence.record import Evidence
from medsample._interop.bilby.joint import find_joints

_TRIALS = 64  # points on which a batch is compared with its rows
_ROUND = 2**12  # Sobol points in one estimate of the allowed mass
_MIN_ROUNDS = 16  # for their spread to give an error
_MIN_ALLOWED = 10_000  # points, for an error under 1% however small the mass is
_MAX_ROUNDS = 2**12  # 17 million points: seconds of work, and enough for a mass of 1e-5


class CubePrior:
    """Points are rows, with a column for each of `keys`, the parameters that are sampled.

    It asks each prior in turn. `PriorDict.rescale` puts a joint prior's values under the wrong
    keys, and a `ConditionalPriorDict`'s mixes up whatever is not a plain float.
    """

    def __init__(self, priors: Any, keys: list[str], fixed: dict[str, Any]) -> None:
        self.priors, self.keys, self.fixed = priors, keys, fixed
        self.joints = find_joints(priors, keys)
        # Like bilby, a plain `PriorDict` gives a conditional prior no conditions.
        conditional = priors.conditional_keys if isinstance(priors, ConditionalPriorDict) else []
        self._parents = {key: priors[key].required_variables for key in conditional}
        self.tied = [key for key in conditional if key not in keys]  # conditional delta functions
        placed = {*conditional, *(key for joint in self.joints for key in joint.keys)}
        self._singles = [*(key for key in keys if key not in placed), *conditional]
        stock = PriorDict.rescale, ConditionalPriorDict.rescale
        self.has_own_rescale = type(priors).rescale not in stock and not self.joints
        self.is_cut = bool(priors.constraint_keys) or any(
            np.isfinite([joint.low, joint.high]).any() for joint in self.joints
        )
        trials = sobol_levels(np.random.default_rng(0), _TRIALS, len(keys))
        self.rescales_batches = _takes_batches(self._rescale, trials)
        self._constrains_batches = _takes_batches(self._meets_constraints, self.rescale(trials))

    def columns(self, keys: list[str]) -> list[int]:
        return [self.keys.index(key) for key in keys]

    def rescale(self, levels: Array) -> Array:
        """Map points (n, p) of the cube to values (n, p), whether or not they are allowed."""
        if self.rescales_batches:
            return self._rescale(levels)
        return np.array([self._rescale(row) for row in levels])

    def named(self, x: Array) -> dict[str, Any]:
        """Every parameter by name, the fixed ones too, at one point (p,) or at points (n, p)."""
        values = dict(zip(self.keys, x.T, strict=True)) | self.fixed
        for key in self.tied:
            values[key] = self._rescale_one(key, 0.5, values)
        return values

    def allows(self, x: Array) -> Mask:
        """Which rows are within the joint priors' bounds, and meet the constraints."""
        allowed = np.ones(len(x), dtype=bool)
        for joint in self.joints:
            allowed &= joint.contains(x[:, self.columns(joint.keys)])
        if self.priors.constraint_keys and allowed.any():
            meets, rows = self._meets_constraints, x[allowed]
            is_batch = self._constrains_batches and len(rows) > 1
            allowed[allowed] = meets(rows) if is_batch else [meets(row) for row in rows]
        return allowed

    def log_terms(self, x: Array) -> dict[tuple[str, ...], Array]:
        """The log-density of each prior, under its keys, at allowed rows, before the cut."""
        terms = {
            tuple(joint.keys): joint.log_pdf(x[:, self.columns(joint.keys)])
            for joint in self.joints
        }
        rows = [self.named(row) for row in x]
        for key in (key for key in self._singles if key in self.keys):
            ln_prob = self.priors[key].ln_prob
            found = [ln_prob(row[key], **self._given(key, row)) for row in rows]
            terms[key,] = np.array(found, dtype=float).reshape(len(x))
        return terms

    @cached_property
    def allowed_part(self) -> tuple[Evidence, Array]:
        """The log of the allowed mass, and the cube's first allowed points, shape (n, p).

        bilby's own estimate is rounded, ignores fixed parameters and bounds, and is cached for
        good. The seed here is fixed, since the mass belongs to the model and not to a run.
        """
        rng, shares, found, count = np.random.default_rng(0), [], [], 0
        for rounds in range(1, _MAX_ROUNDS + 1):
            levels = sobol_levels(rng, _ROUND, len(self.keys))
            if not self.is_cut:
                return Evidence(0.0, 0.0), levels
            allowed = self.allows(self.rescale(levels))
            shares.append(allowed.mean())
            found.append(levels[allowed])
            count += int(allowed.sum())
            if rounds >= _MIN_ROUNDS and count >= _MIN_ALLOWED:
                break
        if not count:
            raise ValueError(
                f"None of {rounds * _ROUND:,} draws from `priors` meets every `Constraint` and "
                "joint prior's `bounds`. Check those, or narrow the priors to what they allow."
            )
        mass, se = np.mean(shares), np.std(shares, ddof=1) / math.sqrt(rounds)
        return Evidence(math.log(mass), float(se / mass)), np.vstack(found)[:_ROUND]

    def _rescale(self, levels: Array) -> Array:
        """For one point (p,), or for points (n, p)."""
        if self.has_own_rescale:
            return np.array(self.priors.rescale(self.keys, levels.T), dtype=float).T
        x, values = np.empty(levels.shape), dict(self.fixed)
        for joint in self.joints:
            columns = self.columns(joint.keys)
            x[..., columns] = joint.rescale(np.atleast_2d(levels[..., columns]))
            # A point beyond the bounds is not allowed, but must not trip a condition on it.
            ends = np.nextafter([joint.low, joint.high], [joint.high, joint.low])
            values.update(zip(joint.keys, np.clip(x[..., columns], *ends).T, strict=True))
        for key in self._singles:
            if key in self.tied:
                values[key] = self._rescale_one(key, 0.5, values)
            else:
                column = self.keys.index(key)
                x.T[column] = np.squeeze(self._rescale_one(key, levels.T[column], values))
                values[key] = x.T[column]
        return x

    def _rescale_one(self, key: str, level: Any, values: dict[str, Any]) -> Any:
        return self.priors[key].rescale(level, **self._given(key, values))

    def _given(self, key: str, values: dict[str, Any]) -> dict[str, Any]:
        return {parent: values[parent] for parent in self._parents.get(key, ())}

    def _meets_constraints(self, x: Array) -> Mask:
        """For one point (p,), or for points (n, p)."""
        return np.reshape(self.priors.evaluate_constraints(self.named(x)), x.shape[:-1]) > 0


def _takes_batches(function: Callable[[Array], Any], points: Array) -> bool:
    """Nested samplers pass single points, so a user's prior may fail on more, even silently."""
    with suppress(Exception):  # a real fault shows when single points are used
        together, apart = function(points), [function(row) for row in points]
        return np.allclose(together, apart, atol=0, equal_nan=True)
    return False

"""A model of the data that the user wrote, as a function of the outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from medsample._core.types import Array, Indices, Mask
from medsample._execution.outputs import Form, flatten, unflatten
from medsample._target.likelihood import Misfit, Restricted
from medsample._target.space import Space
from medsample._target.variables import Variables

_STEP = 1e-4  # relative: second differences then keep half of the digits
_MAX_CHEAP_STEPS = 12  # they rank runs and start walkers, which needs no more


@dataclass(frozen=True)
class CustomLikelihood:
    """`function(outputs, observed, **cheap)` gives a log-likelihood, or a term an observation."""

    function: Callable[..., Any]
    observed: Any  # as the user gave it
    values: Array  # the same as a vector, with NaN where one is missing
    variables: Variables  # the cheap ones
    space: Space | None  # of those, unless all are fixed
    fixed: Array
    seen: Indices
    form: Form = ()
    is_paired: bool = False  # whether `seen` lists an output for each observation

    def __call__(self, outputs: Array, cheap: Array) -> Array:
        return np.array([self.terms(*pair).sum() for pair in zip(outputs, cheap, strict=True)])

    def terms(self, outputs: Array, cheap: Array) -> Array:
        """One for each observation that is not missing, or else their sum, shape (1,)."""
        given = unflatten(outputs.copy(), self.form)
        if isinstance(given, dict) and hasattr(self.observed, "columns") and self.form[0].is_pandas:
            given = pd.DataFrame(given)
        returned = self.function(given, self.observed, **self.variables(cheap))
        try:
            is_plain = isinstance(returned, float | np.ndarray | pd.Series)
            terms = np.asarray(returned, float).ravel() if is_plain else flatten(returned)[0]
        except TypeError:
            terms = np.empty(0)
        if len(terms) not in (1, len(self.values)) and len(terms) != self._is_there.sum():
            raise ValueError(
                "`log_likelihood` must return one number, or one for each of the "
                f"{len(self.values)} observations, but returned {returned!r:.200}."
            )
        return terms[self._is_there] if len(terms) == len(self.values) > 1 else terms

    def best_cheap(self, outputs: Array) -> Array:
        if (space := self.space) is None:
            return np.tile(self.fixed, (len(outputs), 1))

        def cost(z: Array, row: Array) -> float:
            value = self.terms(row, space.to_user(z[None])[0]).sum()
            return float(np.arcsinh(np.nan_to_num(z @ z / 2 - value, nan=np.inf)))

        start, options = np.zeros(space.dim), {"maxiter": _MAX_CHEAP_STEPS}
        found = [minimize(cost, start, (row,), "L-BFGS-B", options=options).x for row in outputs]
        return space.to_user(np.array(found))

    def misfit(self, outputs: Array) -> Misfit:
        """Iteratively reweighted least squares, from each output's slope and curvature.

        The weight is at least the slope over the residual, which is Fisher's for counts, and the
        usual one for outliers.
        """
        cheap, at = self.best_cheap(outputs[None])[0], outputs[self.seen]
        gaps = self.values[self._is_there] - at if self.is_paired else np.full(len(at), np.inf)
        steps = _STEP * np.minimum(np.abs(at), np.abs(gaps).mean()).clip(
            np.finfo(float).tiny ** 0.25
        )
        here = self.terms(outputs, cheap)
        above, below = (self._changes(outputs, cheap, here, sign * steps) for sign in (1, -1))
        slopes = (above - below) / (2 * steps)
        weights = np.fmax(-(above + below) / steps**2, np.where(gaps != 0, slopes / gaps, 0))
        if not self.is_paired:
            weights = np.fmax(weights, np.square(slopes) / np.fmax(np.abs(here).sum(), 1))
        counts = np.isfinite(slopes + weights) & (weights > 0)
        if not counts.any():
            return Misfit(self.seen, at, np.ones(len(at)))
        target = at[counts] + slopes[counts] / weights[counts]
        return Misfit(self.seen[counts], target, weights[counts] ** -0.5)

    def restricted(self, offset: Array, basis: Array) -> Restricted:
        def log_likelihood(scores: Array, cheap: Array) -> Array:
            pairs = zip(scores, cheap, strict=True)
            return np.array([self.terms(offset + row @ basis, own).sum() for row, own in pairs])

        return log_likelihood

    @cached_property
    def _is_there(self) -> Mask:
        return ~np.isnan(self.values)

    def _changes(self, outputs: Array, cheap: Array, here: Array, steps: Array) -> Array:
        """What each output's own step adds. Paired terms show all of that in one call."""
        moved = outputs.copy()
        if self.is_paired and len(here) == len(steps):
            moved[self.seen] += steps
            return self.terms(moved, cheap) - here
        changes = np.empty(len(steps))
        for i, place in enumerate(self.seen):
            moved[place] += steps[i]
            changes[i], moved[place] = (self.terms(moved, cheap) - here).sum(), outputs[place]
        return changes

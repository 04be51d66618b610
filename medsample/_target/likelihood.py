"""Models of the data, given a simulator's outputs and the cheap parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from medsample._core.types import Array, Indices

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_LEAST_DEVIATION = 1e-100  # for a perfect fit, whose residuals must still be divided by it

# From scores (n, k) and the cheap parameters (n, c) to n log-likelihoods.
Restricted = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Misfit:
    """A normal stand-in for a likelihood, as a sum of squared residuals."""

    seen: Indices  # the outputs that count
    target: Array  # (len(seen),)
    spread: Array  # their deviations, or the Cholesky factor of their covariance

    def whiten(self, changes: Array) -> Array:
        """Changes of the outputs, shape (n, m), in units of the noise."""
        return _whiten(changes[:, self.seen], self.spread)

    def __call__(self, outputs: Array) -> Array:
        """The residuals of outputs of shape (n, m)."""
        return _whiten(outputs[:, self.seen] - self.target, self.spread)


class Likelihood(Protocol):
    """Outputs have shape (n, m), and the cheap parameters (n, c)."""

    @property
    def seen(self) -> Indices:
        """The outputs that must be numbers."""

    def __call__(self, outputs: Array, cheap: Array) -> Array:
        """The log-likelihoods."""

    def best_cheap(self, outputs: Array) -> Array:
        """The cheap parameters, within their bounds, that suit each row best."""

    def misfit(self, outputs: Array) -> Misfit:
        """The stand-in that has its slope at these outputs, shape (m,)."""

    def restricted(self, offset: Array, basis: Array) -> Restricted:
        """The same function of outputs `offset + scores @ basis`."""


@dataclass(frozen=True)
class NormalNoise:
    """Normal errors, with a known `spread`, or with deviations that are cheap parameters."""

    seen: Indices
    observed: Array  # (len(seen),)
    spread: Array  # as in `Misfit`, and 1 for an observation in a group
    groups: Indices | None = None  # the cheap parameter that is each one's deviation, or -1
    limits: Array | None = None  # (2, c), of those

    def __call__(self, outputs: Array, cheap: Array) -> Array:
        return self._from_squares(self._squares(outputs), cheap)

    def best_cheap(self, outputs: Array) -> Array:
        if self.limits is None:
            return np.empty((len(outputs), 0))
        variances = self._squares(outputs)[:, :-1] / np.maximum(self._counts, 1)
        return np.clip(np.nan_to_num(np.sqrt(variances)).clip(_LEAST_DEVIATION), *self.limits)

    def misfit(self, outputs: Array) -> Misfit:
        if self.groups is None:
            return self._known
        deviations = np.r_[self.best_cheap(outputs[None])[0], 1.0]
        return Misfit(self.seen, self.observed, self.spread * deviations[self.groups])

    def restricted(self, offset: Array, basis: Array) -> Restricted:
        """Each group's sum of squares is a quadratic form, whatever the number of outputs."""
        white = np.vstack([self._known.whiten(basis), self._known(offset[None])])
        roots = [np.linalg.qr(white[:, rows].T, mode="r").T for rows in self._members]

        def log_likelihood(scores: Array, cheap: Array) -> Array:
            squares = [np.square(scores @ root[:-1] + root[-1]).sum(axis=1) for root in roots]
            return self._from_squares(np.column_stack(squares), cheap)

        return log_likelihood

    @cached_property
    def _known(self) -> Misfit:
        return Misfit(self.seen, self.observed, self.spread)

    @cached_property
    def _members(self) -> list[Indices]:
        """The observations of each group, and then those whose noise is known."""
        if self.groups is None or self.limits is None:
            return [np.arange(len(self.seen))]
        groups = [*range(self.limits.shape[1]), -1]
        return [np.flatnonzero(self.groups == group) for group in groups]

    @cached_property
    def _counts(self) -> Array:
        return np.array([len(rows) for rows in self._members[:-1]], dtype=float)

    def _squares(self, outputs: Array) -> Array:
        squares = np.square(self._known(outputs))
        return np.column_stack([squares[:, rows].sum(axis=1) for rows in self._members])

    def _from_squares(self, squares: Array, cheap: Array) -> Array:
        deviations = self.spread if self.spread.ndim == 1 else self.spread.diagonal()
        constant = np.log(deviations).sum() + len(self.seen) * _LOG_ROOT_2PI
        fitted = squares[:, :-1] / cheap / cheap / 2 + self._counts * np.log(cheap)
        return -fitted.sum(axis=1) - squares[:, -1] / 2 - constant


def _whiten(changes: Array, spread: Array) -> Array:
    if spread.ndim == 1:
        return changes / spread
    return solve_triangular(spread, changes.T, lower=True, check_finite=False).T

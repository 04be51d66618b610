"""The posterior as algorithms see it: a log-density on a well-scaled unbounded space."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._target.parameters import Distribution
from medsample._target.space import Space


def log_posterior(evaluator: Evaluator, space: Space, z: Array, remember: bool = True) -> Array:
    """The function, prior and Jacobian together, at internal points `z` of shape (n, dim)."""
    x = space.to_user(z)
    values = space.log_jacobian(z) + space.parameters.log_prior(x)
    possible = values > -np.inf
    if not remember:  # draws that round onto a bound would repeat, and hold no mass
        possible &= ~space.touches_bound(x)
    values[~possible] = -np.inf
    values[possible] += evaluator(x[possible], remember=remember)
    return values


def log_posterior_at(evaluator: Evaluator, x: Array) -> Array:
    """The log posterior in the user's coordinates. Points that the prior rules out cost nothing."""
    values, inside = np.full(len(x), -np.inf), evaluator.parameters.contains(x)
    values[inside] = evaluator.parameters.log_prior(x[inside])
    values[values > -np.inf] += evaluator(x[values > -np.inf])
    return values


@dataclass(frozen=True)
class Density:
    """Call it on internal points, shape (n, dim). Its integral is the evidence."""

    evaluator: Evaluator
    space: Space
    reference: Distribution  # covers wherever the mass might be
    hints: Array  # (k, dim): the user's x0, and peaks met while finding the scales
    basis: Array  # (dim, dim): columns that span the reference's narrowest part

    @property
    def dim(self) -> int:
        return self.space.dim

    def __call__(self, z: Array) -> Array:
        return log_posterior(self.evaluator, self.space, z)

    def at_draws(self, z: Array) -> Array:
        """The same values for random draws, which cannot repeat and so need no remembering."""
        return log_posterior(self.evaluator, self.space, z, remember=False)

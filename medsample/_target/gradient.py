"""The posterior with its gradient on the internal space."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._target.space import Space, default_space

_PRIOR_STEP = 1e-5  # on the internal space, which the prior itself has scaled


@dataclass(frozen=True)
class GradientDensity:
    """Call it on internal points, shape (n, dim), for the log posterior and its gradient."""

    evaluator: Evaluator
    space: Space

    @classmethod
    def of(cls, evaluator: Evaluator) -> "GradientDensity":
        """On a space that costs no evaluation, as gradients soon give the scales."""
        x0 = evaluator.parameters.x0
        return cls(evaluator, default_space(evaluator.parameters, None if x0 is None else x0[0]))

    def __call__(self, z: Array, may_be_drawn: bool = True) -> tuple[Array, Array]:
        """A derivative that was lost is NaN. All are 0 where the density is zero."""
        space, prior = self.space, self.space.parameters.prior
        x = space.to_user(z)
        values, slopes = self.evaluator.with_gradient(x, keep_blobs=may_be_drawn)
        values += space.log_jacobian(z) + space.parameters.log_prior(x)
        slopes = space.pull_back(z, slopes) + space.log_jacobian_gradient(z)
        if prior is not None:
            above, below = (prior.log_terms(space.to_user(z + h * _PRIOR_STEP)) for h in (1, -1))
            slopes += (above - below)[:, space.free] / (2 * _PRIOR_STEP)
        values[~np.isfinite(values) | space.touches_bound(x)] = -np.inf
        slopes[np.isinf(slopes)] = np.nan
        slopes[values == -np.inf] = 0.0
        return values, slopes

"""The posterior with its gradient on the internal space, and the check of a user's gradient."""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluator import Evaluator
from medsample._target.space import Space, default_space

_PRIOR_STEP = 1e-5  # on the internal space, which the prior itself has scaled
# The target's scales are unknown, and single precision needs long steps, so try them in turn.
_CHECK_STEPS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-6, 1e-7, 1e-8)
_CHECK_TOLERANCE = 0.01  # relative; a smaller error costs a Hamiltonian move little
_ROUNDING = 1e-14  # of a long sum in double precision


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
        """The gradient is 0 where it is not finite, which leaves Hamiltonian moves exact."""
        space, prior = self.space, self.space.parameters.prior
        x = space.to_user(z)
        values, slopes = self.evaluator.with_gradient(x, keep_blobs=may_be_drawn)
        values += space.log_jacobian(z) + space.parameters.log_prior(x)
        slopes = space.pull_back(z, slopes) + space.log_jacobian_gradient(z)
        if prior is not None:
            above, below = (prior.log_terms(space.to_user(z + h * _PRIOR_STEP)) for h in (1, -1))
            slopes += (above - below)[:, space.free] / (2 * _PRIOR_STEP)
        values[~np.isfinite(values) | space.touches_bound(x)] = -np.inf
        slopes[~np.isfinite(slopes)] = 0.0
        return values, slopes


def check_gradient(evaluator: Evaluator, space: Space, z: Array) -> None:
    """Raise if the gradient at `z`, shape (dim,), differs from finite differences.

    A parameter is blamed only if no step agrees with the gradient and two agree with each other,
    so noise and jumps raise no false alarm. A right gradient costs about 2 dim evaluations.
    """
    point = space.to_user(z[None])
    [value], slopes = evaluator.with_gradient(point)
    given = space.pull_back(z[None], slopes)[0]
    columns, found = np.arange(space.dim), np.empty((0, space.dim))
    for step in _CHECK_STEPS:
        shifts = np.zeros((len(columns), space.dim))
        shifts[np.arange(len(columns)), columns] = step
        ends = space.to_user(np.vstack([z + shifts, z - shifts]))
        above, below = np.split(evaluator(ends, remember=False), 2)
        measured = (above - below) / (2 * step)
        allowed = _CHECK_TOLERANCE * np.abs(measured) + _ROUNDING * abs(value) / _CHECK_STEPS[0]
        differs = ~(np.abs(measured - given[columns]) <= allowed)
        columns, found = columns[differs], np.vstack([found, measured])[:, differs]
        if not len(columns):
            return
    found = found[np.argsort(_CHECK_STEPS)]
    is_steady = np.abs(np.diff(found, axis=0)) < _CHECK_TOLERANCE / 4 * np.abs(found[1:])
    is_steady |= (found == 0).all(axis=0)
    if len(wrong := np.flatnonzero(is_steady.any(axis=0))):
        first, parameters = wrong[0], space.parameters
        column, ones = columns[first], np.ones(point.shape)
        measured = found[is_steady[:, first].argmax(), first]
        measured /= space.pull_back(z[None], ones)[0, column]
        others = f" So it is for {len(wrong) - 1} more." if len(wrong) > 1 else ""
        without = " (without `prior`, whose part is added)" if parameters.prior else ""
        raise ValueError(
            f"`gradient` is wrong for {parameters.labels[space.free[column]]}: it gives "
            f"{slopes[0, space.free[column]]:.6g} where finite differences give {measured:.6g}, at "
            f"{parameters.show(point[0])}.{others} Return the gradient of `target` itself"
            f"{without}, or leave `gradient` out."
        )

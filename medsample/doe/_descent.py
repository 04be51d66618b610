"""Bounded gradient descent on an array of any shape."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize

from medsample._core.types import Array

Objective: TypeAlias = Callable[[Array], tuple[float, Array]]

_WALL = 1e10  # stands in for an infinite value, at which L-BFGS-B would stop


def descend(
    objective: Objective,
    start: Array,
    n_steps: int,
    *,
    limits: tuple[float | Array, float | Array] = (0.0, 1.0),
    first_step: float = 1.0,
    tolerance: float = 1e-8,
) -> tuple[Array, float]:
    """The best point that L-BFGS-B visits, and its value. `objective` also gives the gradient.

    L-BFGS-B begins with a step as long as the gradient, which can throw every point into a
    corner. So the variables are rescaled to make that step at most `first_step` in each.
    """
    start = np.clip(start, *limits)
    first_value, first_gradient = objective(start)
    steepest = np.abs(first_gradient).max()
    if not (np.isfinite(first_value) and np.isfinite(steepest)):
        return start, np.inf
    if steepest < 1e-12:
        return start, first_value
    unit = np.sqrt(first_step / steepest)
    best, best_value = start, first_value

    def flat(steps: Array) -> tuple[float, Array]:
        nonlocal best, best_value
        if not steps.any():
            return 0.0, unit * first_gradient.ravel()
        point = np.clip(start + unit * steps.reshape(start.shape), *limits)
        value, gradient = objective(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return _WALL, np.zeros(start.size)
        if value < best_value:
            best, best_value = point, value
        return value - first_value, unit * gradient.ravel()

    lower, upper = (((limit - start) / unit).ravel() for limit in limits)
    optimize.minimize(
        flat,
        np.zeros(start.size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, upper),
        options={"maxiter": n_steps, "maxls": 8, "ftol": tolerance, "gtol": 1e-7 * unit},
    )
    return best, float(best_value)

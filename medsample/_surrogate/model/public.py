"""The public face of a surrogate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.doubts import Doubt, Judged
from medsample._core.float_errors import shielded
from medsample._core.types import Array
from medsample._surrogate.model.surrogate import JointSurrogate


class Surrogate(Judged):
    """A cheap stand-in for a costly log posterior, from `ms.med(..., method="smed")`.

    Call it on one point, shape (p,), for a number, or on many, shape (k, p), for k numbers. The
    prior is included. It is -inf out of bounds, and falls away wherever the evaluations do not
    vouch for it. ``ms.sample(surrogate)`` gives draws and log Z for no further evaluation, and
    the error of that log Z includes the surrogate's.

    Attributes
    ----------
    loo_error : float
        The mean absolute error in the log-density when each evaluation is predicted from the
        others, weighted by the posterior mass nearest to it. 0.05 means densities about 5% off.
    reliable : bool
        Whether it passed its checks. No check can see a mode that no evaluation hints at.
    reason : str
        Why it is not reliable, and what to change. Empty when it is.

    Examples
    --------
    >>> import medsample as ms
    >>> design = ms.med(lambda x: -x @ x / 2, 5, bounds=[(-5, 5)] * 2, method="smed")
    >>> round(design.surrogate([1.0, 1.0]), 2), design.surrogate.reliable
    (-1.0, True)
    """

    def __init__(
        self,
        joint: JointSurrogate,
        starts: Array,
        n_evals: int,
        loo_error: float,
        log_z_se: float,
        doubts: tuple[Doubt, ...],
    ) -> None:
        self._joint, self._parameters = joint, joint.symmetry.space.parameters
        self._n_evals, self._log_z_se = n_evals, log_z_se
        self._starts = starts  # a few draws, as hints for a sampler
        self._origin: Any = None
        self.loo_error, self.doubts = loo_error, doubts

    def __repr__(self) -> str:
        return (
            f"Surrogate(n_evals={self._n_evals}, loo_error={self.loo_error:.2g}, "
            f"reliable={self.reliable})"
        )

    @shielded
    def __call__(self, x: ArrayLike) -> Any:
        """The log posterior at `x`: a float for shape (p,), and shape (k,) for (k, p)."""
        parameters, given = self._parameters, np.asarray(x, dtype=float)
        points, p = np.atleast_2d(given), len(parameters)
        if points.ndim > 2 or (parameters.coding is None and points.shape[1] != p):
            raise ValueError(f"`x` must have shape ({p},) or (k, {p}), not {given.shape}.")
        points = parameters.from_values(points)
        values = self._at_coordinates(points)
        values[values > -np.inf] += parameters.log_density_shift(points[values > -np.inf])
        return values if given.ndim == 2 else float(values[0])

    def _at_coordinates(self, points: Array) -> Array:
        values, inside = np.full(len(points), -np.inf), self._parameters.contains(points)
        values[inside] = self._joint.at_user(points[inside])
        return values

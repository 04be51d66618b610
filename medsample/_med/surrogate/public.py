"""The public face of a kriged log-density."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.types import Array
from medsample._med.surrogate.model import Model

_BLOCK = 2**17  # correlations held at once


class Surrogate:
    """A cheap stand-in for a costly log posterior, from `ms.med(..., method="smed")`.

    Call it on one point, shape (p,), for a number, or on many, shape (k, p), for k numbers. The
    prior is included. It is -inf out of bounds, and falls away wherever the evaluations do not
    vouch for it. ``ms.sample(surrogate)`` gives draws and log Z for no further evaluation.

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
    >>> design = ms.med(lambda x: -x @ x / 2, 30, bounds=[(-5, 5)] * 2, method="smed")
    >>> round(design.surrogate([1.0, 1.0]), 2), design.surrogate.reliable
    (-1.0, True)
    """

    def __init__(self, model: Model, starts: Array, loo_error: float, reason: str) -> None:
        self._model, self._parameters = model, model.runs.chart.space.parameters
        self._starts = starts  # a few draws, as hints for a sampler
        self._origin: Any = None
        self.loo_error, self.reason = loo_error, reason

    @property
    def reliable(self) -> bool:
        """Whether the surrogate passed its checks."""
        return not self.reason

    def __repr__(self) -> str:
        return (
            f"Surrogate(n_evals={len(self._model.runs)}, loo_error={self.loo_error:.2g}, "
            f"reliable={self.reliable})"
        )

    def __call__(self, x: ArrayLike) -> Any:
        """The log posterior at `x`: a float for shape (p,), and shape (k,) for (k, p)."""
        chart = self._model.runs.chart
        parameters, given = self._parameters, np.asarray(x, dtype=float)
        points, p = np.atleast_2d(given), len(parameters)
        if points.ndim > 2 or points.shape[1] != p:
            raise ValueError(f"`x` must have shape ({p},) or (k, {p}), not {given.shape}.")
        values = np.full(len(points), -np.inf)
        inside = np.flatnonzero(parameters.contains(points))
        step = max(1, _BLOCK // len(self._model.runs))
        for start in range(0, len(inside), step):
            rows = inside[start : start + step]
            u = chart.from_user(points[rows])
            log_jacobian = chart.log_jacobian(u)
            offset = log_jacobian + parameters.log_prior(points[rows])
            values[rows] = self._model.forecast(u, offset).supported - log_jacobian
        return values if given.ndim == 2 else float(values[0])

"""Where the density is positive, learnt from which evaluations were finite."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from medsample._core.types import Array
from medsample._med.surrogate.frame import Frame
from medsample.doe._correlation import correlate
from medsample.doe._gls import jittered_cholesky, solve_lower


class Support:
    """The widest-margin boundary between good and failed points: flat or quadric if it can be."""

    def __init__(self, frame: Frame, points: Array, good: NDArray[np.bool_]) -> None:
        self._frame = frame
        self._points, self._weights = frame.whiten(points), np.empty(0)
        if good.all():
            return
        signs = np.where(good, 1.0, -1.0)
        matrix = _kernel(self._points, self._points) * np.outer(signs, signs)
        factor = jittered_cholesky(matrix + 1e-9 * np.eye(len(signs)))[0]
        # The dual of a support-vector machine with no slack is a non-negative least squares.
        target = solve_lower(factor, np.ones(len(signs)))
        weights = signs * optimize.nnls(factor.T, target, maxiter=100 * len(signs))[0]
        self._points, self._weights = self._points[weights != 0], weights[weights != 0]

    def margin(self, u: Array) -> Array:
        """Positive inside the support. Between -1 and 1 the evaluations do not settle it."""
        if not len(self._weights):
            return np.full(len(u), np.inf)
        return _kernel(self._frame.whiten(u), self._points) @ self._weights


def _kernel(a: Array, b: Array) -> Array:
    d = a.shape[1]
    a_size, b_size = (np.sqrt(4 * d + np.square(v).sum(axis=1)) for v in (a, b))
    cosine = (4 * d + a @ b.T) / np.outer(a_size, b_size)
    return cosine + cosine**2 + 0.01 * correlate("matern32", a, b, np.full(d, 1 / d))

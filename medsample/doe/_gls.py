"""The linear algebra of kriging, for any covariance matrix Q known up to a factor σ².

The model is y ~ N(Fβ, σ²Q). Nothing here knows of inputs, correlations or units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from medsample._core.types import Array

_EPSILON = float(np.finfo(float).eps)


def jittered_cholesky(matrix: Array) -> tuple[Array, float]:
    """The lower Cholesky factor of `matrix` + jitter·I, and the small jitter that it took."""
    n = len(matrix)
    size = float(matrix.diagonal().max())
    jitter = (10 + n) * _EPSILON * size
    while 0 < jitter < size:
        shifted = np.array(matrix.T, order="F")
        shifted.flat[:: n + 1] += jitter
        factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed:
            return factor, jitter
        jitter *= 10
    raise np.linalg.LinAlgError("The covariance matrix is not positive semidefinite.")


def solve_lower(factor: Array, right: Array, transpose: bool = False) -> Array:
    """L⁻¹b, or L⁻ᵀb. LAPACK is called directly, as SciPy's checks cost more than a small solve."""
    if len(factor) == 0:
        return np.zeros_like(right)
    return lapack.dtrtrs(factor, right, lower=True, trans=int(transpose))[0]


def trend_basis(x: Array, degree: int) -> Array:
    """The monomials of the columns of `x` up to degree 0, 1 or 2, with all cross products."""
    columns = [np.ones((len(x), 1))]
    if degree >= 1:
        columns.append(x)
    if degree == 2:
        first, second = np.triu_indices(x.shape[1])
        columns.append(x[:, first] * x[:, second])
    return np.hstack(columns)


@dataclass(frozen=True)
class Solution:
    """The generalised least-squares fit, with Q + jitter·I = LLᵀ and L⁻¹F = UT."""

    basis: Array  # F, shape (n, q), of full column rank
    y: Array
    factor: Array  # L
    jitter: float
    trend_directions: Array  # U, orthonormal columns
    trend_factor: Array  # Tᵀ, lower triangular
    beta: Array
    weights: Array  # Q⁻¹(y − Fβ)
    variance: float  # the maximum-likelihood σ²

    @property
    def deviance(self) -> float:
        """n log σ² + log det Q: minus twice the profile log-likelihood, up to a constant."""
        log_det = 2 * np.log(self.factor.diagonal()).sum()
        return float(len(self.y) * np.log(self.variance) + log_det)

    def inverse(self) -> Array:
        """Q⁻¹."""
        root = lapack.dtrtri(self.factor, lower=True)[0]
        return root.T @ root

    def sensitivity(self) -> Array:
        """The matrix S for which the deviance changes by `(S * dQ).sum()`."""
        return self.inverse() - np.outer(self.weights, self.weights / self.variance)

    def mean(self, cross: Array, basis: Array) -> Array:
        """The prediction at k points, from their (k, n) covariances with the data and their F."""
        return basis @ self.beta + cross @ self.weights

    def _projections(self, cross: Array, basis: Array) -> tuple[Array, Array]:
        explained = solve_lower(self.factor, cross.T)
        trend_error = solve_lower(self.trend_factor, basis.T) - self.trend_directions.T @ explained
        return explained, trend_error

    def mse(self, cross: Array, basis: Array, prior: Array | float = 1.0) -> Array:
        """The error variance over σ², with that of β included. `prior` is Q(x, x), shape (k,)."""
        explained, trend_error = self._projections(cross, basis)
        return np.maximum(prior - (explained**2).sum(axis=0) + (trend_error**2).sum(axis=0), 0.0)

    def covariance(self, cross: Array, basis: Array, prior: Array) -> Array:
        """The error covariance over σ². `prior` is Q between the new points, shape (k, k)."""
        explained, trend_error = self._projections(cross, basis)
        result = prior - explained.T @ explained + trend_error.T @ trend_error
        np.fill_diagonal(result, np.maximum(result.diagonal(), 0.0))
        return result

    def data_weights(self, cross: Array, basis: Array) -> Array:
        """The (k, n) weights for which the prediction is `weights @ y`."""
        explained, trend_error = self._projections(cross, basis)
        combined = explained + self.trend_directions @ trend_error
        return solve_lower(self.factor, combined, transpose=True).T

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each y less its prediction from the others, and that error's variance over σ².

        β is estimated afresh each time. Both are NaN where the others cannot determine it.
        """
        root = lapack.dtrtri(self.factor, lower=True)[0]
        whole = (root**2).sum(axis=0)
        root -= self.trend_directions @ (self.trend_directions.T @ root)
        precision = (root**2).sum(axis=0)
        precision[precision < 1e-20 * whole] = np.nan
        return self.weights / precision, 1 / precision

    def extended(self, cross: Array, prior: Array, basis: Array, y: Array) -> "Solution":
        """The fit with k more observations, in O(n²k). `prior` is their (k, k) block of Q."""
        below = solve_lower(self.factor, cross.T).T
        rest = prior - below @ below.T + self.jitter * np.eye(len(y))
        corner, failed = lapack.dpotrf(rest, lower=True)
        basis, y = np.vstack([self.basis, basis]), np.concatenate([self.y, y])
        if failed or corner.diagonal().min() ** 2 < self.jitter / 2:  # rounding has taken over
            old = self.factor @ self.factor.T - self.jitter * np.eye(len(self.y))
            return solve(np.block([[old, cross.T], [cross, prior]]), basis, y)
        factor = np.block([[self.factor, np.zeros_like(below.T)], [below, corner]])
        return _from_factor(np.asfortranarray(factor), self.jitter, basis, y)


def _from_factor(factor: Array, jitter: float, basis: Array, y: Array) -> Solution:
    white_basis, white_y = solve_lower(factor, basis), solve_lower(factor, y)
    if basis.shape[1] == 1:  # the usual case, where a general QR would cost more than the rest
        upper = np.sqrt(white_basis.T @ white_basis)
        directions = white_basis / upper
    else:
        directions, upper = linalg.qr(white_basis, mode="economic", check_finite=False)
    along = directions.T @ white_y
    residual = white_y - directions @ along
    return Solution(
        basis=basis,
        y=y,
        factor=factor,
        jitter=jitter,
        trend_directions=directions,
        trend_factor=upper.T,
        beta=solve_lower(upper.T, along, transpose=True),
        weights=solve_lower(factor, residual, transpose=True),
        variance=max(float(residual @ residual) / len(y), 1e-100),
    )


def solve(matrix: Array, basis: Array, y: Array) -> Solution:
    """Fit y ~ N(basis @ β, σ² matrix)."""
    return _from_factor(*jittered_cholesky(matrix), basis, y)

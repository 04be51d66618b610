"""Least-squares quadratics, with as many terms as the points can determine."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from medsample._core.types import Array

_MAX_DIMENSIONS_WITH_PRODUCTS = 50


def n_quadratic_terms(dim: int) -> int:
    """How many coefficients the fullest quadratic that is ever fitted has."""
    return (dim + 1) * (dim + 2) // 2 if dim <= _MAX_DIMENSIONS_WITH_PRODUCTS else 2 * dim + 1


def polynomial_basis(points: Array) -> Array:
    """The constant, linear, square and product terms, as far as there are points to fit them."""
    size, dim = points.shape
    columns = [np.ones((size, 1))]
    if size > dim + 2:
        columns.append(points)
    if size > 2.4 * dim + 2:
        columns.append(points**2)
    if size > 1.15 * n_quadratic_terms(dim) + 2 and n_quadratic_terms(dim) > 2 * dim + 1:
        first, second = np.triu_indices(dim, 1)
        columns.append(points[:, first] * points[:, second])
    return np.hstack(columns)


@dataclass(frozen=True)
class Quadratic:
    """constant + x @ slope + x @ hessian @ x / 2."""

    constant: float
    slope: Array
    hessian: Array

    @classmethod
    def from_coefficients(cls, coefficients: Array, dim: int) -> "Quadratic":
        """The polynomial with these coefficients on `polynomial_basis`."""
        full = np.zeros((dim + 1) * (dim + 2) // 2)
        full[: len(coefficients)] = coefficients
        half = np.diag(full[dim + 1 : 2 * dim + 1])
        half[np.triu_indices(dim, 1)] = full[2 * dim + 1 :]
        return cls(full[0], full[1 : dim + 1], half + half.T)

    @classmethod
    def fit(cls, points: Array, values: Array, weights: Array) -> "Quadratic":
        """Weighted least squares."""
        basis = polynomial_basis(points) * np.sqrt(weights)[:, None]
        return cls.from_coefficients(_solve(basis, values * np.sqrt(weights)), points.shape[1])

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Values and gradients."""
        bend = points @ self.hessian
        values = self.constant + np.einsum("ni,ni->n", points, self.slope + bend / 2)
        return values, self.slope + bend


def _solve(basis: Array, values: Array) -> Array:
    """Least squares by the normal equations, with a trace of a ridge and one refinement."""
    gram = basis.T @ basis
    gram[np.diag_indices_from(gram)] = np.diag(gram) * (1 + 1e-11) + 1e-200
    factor = linalg.cho_factor(gram, check_finite=False)
    solution = linalg.cho_solve(factor, values @ basis, check_finite=False)
    return solution + linalg.cho_solve(factor, (values - basis @ solution) @ basis)

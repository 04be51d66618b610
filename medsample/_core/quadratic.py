"""The basis of a full quadratic: the constant, the coordinates, and their products."""

from functools import cache

import numpy as np

from medsample._core.types import Array

_MAX_CROSSED = 50  # dimensions; beyond them the products would outnumber any training set


@cache
def _pairs(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim) if dim <= _MAX_CROSSED else np.diag_indices(dim)


def n_quadratic_terms(dim: int) -> int:
    return 1 + dim + len(_pairs(dim)[0])


def quadratic_basis(points: Array) -> Array:
    """Shape (n, `n_quadratic_terms`), for points of shape (n, dim)."""
    first, second = _pairs(points.shape[1])
    return np.hstack([np.ones((len(points), 1)), points, points[:, first] * points[:, second]])


def quadratic_gradient(coefficients: Array, points: Array) -> Array:
    """The gradient of the quadratic with these leading `coefficients`, shape (n, dim)."""
    dim = points.shape[1]
    half = np.zeros((dim, dim))
    half[_pairs(dim)] = coefficients[1 + dim : n_quadratic_terms(dim)]
    return coefficients[1 : 1 + dim] + points @ (half + half.T)


def quadratic_gradients(coefficients: Array, points: Array) -> Array:
    """The same, where each point has its own row of `coefficients`."""
    dim = points.shape[1]
    (first, second), axes = _pairs(dim), np.eye(dim)
    products = coefficients[:, 1 + dim : n_quadratic_terms(dim)]
    crossed = (products * points[:, second]) @ axes[first]
    return coefficients[:, 1 : 1 + dim] + crossed + (products * points[:, first]) @ axes[second]

"""Stationary correlations of s = Σ θₖ (aₖ − bₖ)², and their derivatives.

The product Matérn has an s for each input, so its derivatives have a first axis of length d.
"""

from collections.abc import Iterator
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Array

Correlation: TypeAlias = Literal["gaussian", "matern52", "matern32", "matern52_product"]
KINDS = get_args(Correlation)

_FAR = 100.0  # exponents stop here: subnormal numbers would slow the linear algebra down


def _separation(a: Array, b: Array, theta: Array) -> Array:
    root = np.sqrt(theta)
    return cdist(a * root, b * root, "sqeuclidean")


def _radii(a: Array, b: Array, theta: Array) -> Iterator[Array]:
    for k, scale in enumerate(np.sqrt(5 * theta)):
        yield np.minimum(scale * np.abs(a[:, k, None] - b[:, k]), _FAR)


def correlate(kind: str, a: Array, b: Array, theta: Array) -> Array:
    """The correlations between the rows of `a` and `b`, shape (len(a), len(b))."""
    if kind == "gaussian":
        return np.exp(-np.minimum(_separation(a, b, theta), _FAR))
    if kind == "matern52_product":
        value = np.ones((len(a), len(b)))
        for radius in _radii(a, b, theta):
            value = np.maximum(value * (1 + radius + radius**2 / 3) * np.exp(-radius), 1e-44)
        return value
    return correlate_with_slope(kind, a, b, theta)[0]


def correlate_with_slope(kind: str, a: Array, b: Array, theta: Array) -> tuple[Array, Array]:
    """The correlations, and their derivatives with respect to s."""
    if kind == "gaussian":
        value = correlate(kind, a, b, theta)
        return value, -value
    if kind == "matern52_product":
        value = correlate(kind, a, b, theta)
        ratios = [(1 + r) / (1 + r + r**2 / 3) for r in _radii(a, b, theta)]
        return value, -5 / 6 * value * np.array(ratios)
    order = 5.0 if kind == "matern52" else 3.0
    radius = np.minimum(np.sqrt(order * _separation(a, b, theta)), _FAR)
    decay = np.exp(-radius)
    if kind == "matern52":
        return (1 + radius + radius**2 / 3) * decay, -5 / 6 * (1 + radius) * decay
    return (1 + radius) * decay, -1.5 * decay


def log_theta_gradient(by_separation: Array, x: Array, theta: Array) -> Array:
    """Turn a symmetric (n, n) derivative with respect to s into one with respect to log θ."""
    if by_separation.ndim == 3:
        gaps = (column[:, None] - column for column in x.T)
        return theta * [np.vdot(w, gap**2) for w, gap in zip(by_separation, gaps, strict=True)]
    weights = by_separation.copy()
    np.fill_diagonal(weights, 0.0)
    centred = x - x.mean(axis=0)
    spread = weights.sum(axis=1) @ centred**2 - (centred * (weights @ centred)).sum(axis=0)
    return 2 * theta * spread


def point_gradient(by_separation: Array, a: Array, b: Array, theta: Array) -> Array:
    """Turn a (len(a), len(b)) derivative with respect to s into one with respect to `a`."""
    if by_separation.ndim == 3:
        pulls = by_separation.sum(axis=2).T * a - np.einsum("kij,jk->ik", by_separation, b)
        return 2 * theta * pulls
    return 2 * theta * (by_separation.sum(axis=1)[:, None] * a - by_separation @ b)

"""Polyharmonic splines, with which the emulator fits what its trend misses.

A polyharmonic spline has no length scale, so it copes with data that crowd ever closer around
the modes. It is given a metric instead, learnt from its own gradients.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from medsample._core.types import Array
from medsample._med.anneal.quadratic import Quadratic, polynomial_basis
from medsample._med.distances import Distances

_MIN_STRETCH = 1e-4  # of a squared length, relative to the mean over directions


@dataclass(frozen=True)
class Shape:
    """What is tuned: the kernel is r^`power` with r = |(x - y) @ `stretch`|."""

    power: int
    stretch: Array
    noise: float


class Spline:
    """A polyharmonic spline plus a polynomial.

    Raises `LinAlgError` if the system is singular to rounding.
    """

    def __init__(self, data: "SplineData", shape: Shape) -> None:
        self.shape = shape
        centres = data.points @ shape.stretch
        self._distances = Distances(centres)
        size = len(centres)
        matrix, reach = np.empty((size, size)), np.empty(size)
        neighbour = min(3, size - 1)
        for rows, block in self._distances.blocks(centres):
            reach[rows] = np.partition(block, neighbour, axis=1)[:, neighbour]
            matrix[rows] = self._slopes(block) * block * block
        typical = np.abs(matrix).max(axis=1)
        nugget = (shape.noise + data.slack) * reach**shape.power + 1e-14 * typical
        matrix[np.diag_indices(size)] += nugget

        # On the complement of the polynomials the matrix is positive definite.
        q, level = data.orthonormal, typical.mean() + 1e-30
        product = matrix @ q
        half = product - q @ (q.T @ product + level * np.eye(q.shape[1])) / 2
        matrix = linalg.blas.dsyr2k(-1.0, half, q, 1.0, matrix.T, lower=1, overwrite_c=1)
        root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        inverse_root = linalg.lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
        weights = inverse_root @ (data.values - q @ (data.values @ q)) @ inverse_root
        precision = np.einsum("ij,ij->j", inverse_root, inverse_root) - (q * q).sum(1) / level
        self.errors = weights / np.maximum(precision, 1e-300)  # when each is left out (Rippa)
        coefficients = data.from_orthonormal @ (data.values @ q - weights @ product)
        self._polynomial = Quadratic.from_coefficients(coefficients, centres.shape[1])
        self._weighted = np.column_stack([centres, np.ones(size)]) * weights[:, None]

    def _slopes(self, distances: Array) -> Array:
        """The kernel over r^2, with the sign that makes it conditionally positive definite."""
        return distances if self.shape.power == 3 else -distances * distances * distances

    def __call__(self, points: Array) -> Array:
        values, weights = self._polynomial(points)[0], self._weighted[:, -1].copy()
        for rows, block in self._distances.blocks(points @ self.shape.stretch):
            values[rows] += (self._slopes(block) * block * block) @ weights
        return values

    def gradient(self, points: Array) -> Array:
        stretched = points @ self.shape.stretch
        sums = np.empty((len(points), points.shape[1] + 1))
        for rows, block in self._distances.blocks(stretched):
            sums[rows] = self._slopes(block) @ self._weighted
        kernel_part = self.shape.power * (sums[:, -1:] * stretched - sums[:, :-1])
        return kernel_part @ self.shape.stretch.T + self._polynomial(points)[1]


class SplineData:
    """Values at whitened points. `importance` weighs errors; `slack` lets the fit miss a value."""

    def __init__(self, points: Array, values: Array, importance: Array, slack: Array) -> None:
        self.points, self.values, self.slack = points, values, slack
        self.importance = importance / importance.sum()
        basis = polynomial_basis(points)
        self.has_products = basis.shape[1] == (points.shape[1] + 1) * (points.shape[1] + 2) // 2
        norms = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
        left, sizes, right = np.linalg.svd(basis / norms, full_matrices=False)
        used = sizes > 1e-9 * sizes[0]
        self.orthonormal = left[:, used]
        self.from_orthonormal = right[used].T / sizes[used] / norms[:, None]

    def error(self, spline: Spline) -> float:
        """The weighted mean size of the leave-one-out errors."""
        return float(self.importance @ np.minimum(np.abs(spline.errors), 1e100))

    def learn_stretch(self, spline: Spline) -> Array:
        """A metric that shrinks the directions in which the spline hardly changes."""
        gradients = spline.gradient(self.points)
        gradients -= self.importance @ gradients
        lengths = np.square(gradients).sum(axis=1)
        weights = self.importance / (lengths + 4 * (self.importance @ lengths) + 1e-300)
        sizes, axes = np.linalg.eigh(gradients.T * weights @ gradients)
        sizes = sizes / max(sizes.mean(), 1e-300) + _MIN_STRETCH
        return axes * np.sqrt(sizes)


def fit_spline(data: SplineData, last: Shape | None, enough: float, smooth: bool = True) -> Spline:
    """Improve the shape, from the `last` power and noise, until the error is below `enough`."""
    dim, smooth = data.points.shape[1], smooth and data.has_products
    power, noise = (last.power, last.noise) if last else (5, 1e-4)
    shape = Shape(power if smooth else 3, np.eye(dim), noise)
    while (first := _try(data, shape)) is None:
        shape = Shape(3, shape.stretch, max(100 * shape.noise, 1e-3))
    best = first

    def improves(power: int, stretch: Array, noise: float) -> bool:
        nonlocal best
        before = data.error(best)
        other = _try(data, Shape(power, stretch, noise)) if before > enough else None
        if other is not None and data.error(other) < 0.97 * before:
            best = other
        return data.error(best) < 0.85 * before

    for _ in range(3 * (dim > 1)):
        if not improves(shape.power, data.learn_stretch(best), shape.noise):
            break
    if smooth:
        improves(8 - shape.power, best.shape.stretch, shape.noise)
    if dim > 2 or best.shape.power == 3:  # noisy values never favour the smoother kernel
        improves(best.shape.power, best.shape.stretch, 1e-4 if shape.noise > 0.1 else 10.0)
    return best


def _try(data: SplineData, shape: Shape) -> Spline | None:
    try:
        return Spline(data, shape)
    except np.linalg.LinAlgError:
        if shape.noise > 1e30:
            raise
        return None

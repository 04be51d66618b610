"""A mixture of normals with full covariances."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medsample._core.types import Array, Indices
from medsample._core.weights import effective_size
from medsample._mixture.kernels import best_components, squared_distances
from medsample._mixture.sums import log_sum_exp

_CELLS = 2**17  # components times points held at once: stays in cache, and bounds memory
_MIN_ROWS = 128  # in a block, so that the compiled loop still vectorises
_GATHERED_CELLS = 2**20  # of Cholesky factors copied out at once: 8 MB
_POINT_WIDTH = 1e-8  # relative: given to a constant column, and well above rounding
_WIDENING = 0.1  # added to the correlations' diagonal when the points cannot span the space


def lower_root(factor: Array) -> Array:
    """The Cholesky factors of `factor @ factor.T`, without squaring its condition number."""
    root = np.asarray(np.linalg.qr(factor.mT, mode="r")).mT
    signs = np.where(np.diagonal(root, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return above_rounding(root * signs[..., None, :])


def above_rounding(cholesky: Array) -> Array:
    """Cholesky factors that stay invertible when the points lie in a subspace."""
    floor = 1e-14 * np.abs(cholesky).max(axis=-1) + 1e-150
    lack = np.maximum(floor - np.diagonal(cholesky, axis1=-2, axis2=-1), 0)
    return cholesky + lack[..., None] * np.eye(cholesky.shape[-1])


@dataclass(frozen=True)
class Mixture:
    """Normals with `weights` (k,), `means` (k, d) and Cholesky factors `cholesky` (k, d, d)."""

    weights: Array
    means: Array
    cholesky: Array

    @classmethod
    def from_moments(cls, points: Array, weights: Array) -> "Mixture":
        """The one normal that matches weighted points, widened a little if they are degenerate."""
        weights = weights / weights.sum()
        mean = weights @ points
        offsets = (points - mean) * np.sqrt(weights)[:, None]
        sd = np.linalg.norm(offsets, axis=0)
        sd = np.where(sd > 0, sd, np.maximum(_POINT_WIDTH * np.abs(mean), _POINT_WIDTH))
        too_few = effective_size(weights) < points.shape[1] + 2
        scaled = offsets / sd
        correlation = scaled.T @ scaled + (_WIDENING if too_few else 1e-13) * np.eye(len(sd))
        return cls(np.ones(1), mean[None], sd[:, None] * np.linalg.cholesky(correlation)[None])

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: np.ndarray) -> "Mixture":
        return Mixture(self.weights[rows], self.means[rows], self.cholesky[rows])

    def __add__(self, other: "Mixture") -> "Mixture":
        """Both sets of components. The weights are left as they are."""
        return Mixture(
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.cholesky, other.cholesky]),
        )

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @cached_property
    def whiteners(self) -> Array:
        return np.ascontiguousarray(np.linalg.inv(self.cholesky))

    @cached_property
    def log_volumes(self) -> Array:
        return np.log(np.diagonal(self.cholesky, axis1=1, axis2=2)).sum(axis=1)

    @cached_property
    def log_constants(self) -> Array:
        """The log of each weighted component's density at its mean."""
        log_weights = np.log(np.maximum(self.weights, 1e-300))
        return log_weights - self.log_volumes - self.dim * np.log(2 * np.pi) / 2

    def reweighted(self, weights: Array, total: float = 1.0) -> "Mixture":
        """The same components with weights in proportion to `weights`."""
        return Mixture(weights * (total / weights.sum()), self.means, self.cholesky)

    def flattened(self, share: float) -> "Mixture":
        """The mixture with `share` of its weight spread equally, to keep light modes in view."""
        return self.reweighted((1 - share) * self.weights + share / len(self))

    def collapsed(self) -> "Mixture":
        """The one normal with the same mean and covariance."""
        weights = self.weights / self.weights.sum()
        mean = weights @ self.means
        parts = np.concatenate([self.cholesky, (self.means - mean)[:, :, None]], axis=2)
        factor = np.hstack(list(np.sqrt(weights)[:, None, None] * parts))
        return Mixture(np.ones(1), mean[None], lower_root(factor)[None])

    def distance_blocks(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """Squared Mahalanobis distances, shape (k, rows), a slice of the points at a time."""
        points, means = np.ascontiguousarray(points, float), np.ascontiguousarray(self.means)
        size = max(_MIN_ROWS, _CELLS // len(self))
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            distances = np.empty((len(self), len(points[rows])))
            squared_distances(points[rows], means, self.whiteners, distances)
            yield rows, distances

    def log_pdf(self, points: Array) -> Array:
        values = np.empty(len(points))
        for rows, distances in self.distance_blocks(points):
            values[rows] = log_sum_exp(self.log_constants[:, None] - distances / 2)
        return values

    def likeliest(self, points: Array, most: int) -> Indices:
        """Each point's likeliest components, shape (n, most), best first and padded with -1."""
        labels = np.empty((len(points), min(most, len(self))), dtype=np.intp)
        for rows, distances in self.distance_blocks(points):
            best_components(self.log_constants[:, None] - distances / 2, labels[rows])
        return labels

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        labels = self.labels_at(rng.random(n))
        return self.means[labels] + self.colour(labels, rng.standard_normal((n, self.dim)))

    def labels_at(self, levels: Array) -> Indices:
        """The components that uniform `levels` pick."""
        edges = np.cumsum(self.weights)
        return np.searchsorted(edges[:-1], levels * edges[-1], side="right")

    def colour(self, labels: Indices, white: Array) -> Array:
        """Multiply each row of `white` by the root of its component."""
        if len(labels) * self.dim**2 <= _GATHERED_CELLS:
            return np.einsum("nij,nj->ni", self.cholesky[labels], white)
        offsets = np.empty_like(white)
        for label, root in enumerate(self.cholesky):
            rows = np.flatnonzero(labels == label)
            offsets[rows] = white[rows] @ root.T
        return offsets

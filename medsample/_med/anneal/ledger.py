"""The evaluations of an annealing run, in the internal space, at any temperature."""

import numpy as np

from medsample._core.types import Array
from medsample._core.whitening import TINY_RIDGE, Whitening
from medsample._med.distances import nearest_neighbours
from medsample._med.request import Request
from medsample._target.density import Density

_MAX_RANKED = 2000


class Ledger:
    """Evaluated internal points `z` and their log-densities `values`.

    The inverse temperature `beta` leads from a normal that covers the search, at 0, to the
    target, at 1.
    """

    def __init__(self, request: Request, density: Density) -> None:
        self.request, self.density, self.dim = request, density, density.dim
        self.z, self.values = np.empty((0, self.dim)), np.empty(0)
        self.broad = density.reference.draw(request.rng, 1024)
        self._base = Whitening.fit(self.broad, ridge=TINY_RIDGE)

    def __len__(self) -> int:
        return len(self.values)

    def evaluate(self, z: Array) -> Array:
        """Pay for internal points, and keep them."""
        return self.add(self.density.space.to_user(z), z)

    def add(self, points: Array, z: Array | None = None) -> Array:
        """Pay for points in the function's coordinates. Returns their internal log-densities."""
        space = self.density.space
        z = space.to_internal(points) if z is None else z
        values = self.request.log_density(points) + space.log_jacobian(z)
        self.z, self.values = np.vstack([self.z, z]), np.concatenate([self.values, values])
        return values

    def tempered(self, beta: float, z: Array, values: Array) -> Array:
        """Log-densities `values` at `z`, taken to the inverse temperature `beta`."""
        return beta * values - (1 - beta) * np.square(self._base(z)).sum(axis=1) / 2

    def tempered_gradient(self, beta: float, z: Array, gradient: Array) -> Array:
        return beta * gradient - (1 - beta) * self._base(z) @ self._base.forward.T

    def depths(self, beta: float) -> Array:
        """How far each evaluation is below the peak, or below where a normal's peak would be.

        The neck of a funnel is far higher than its typical points, and must not make them seem
        remote. A point's mass is taken as its density times the empty volume around it.
        """
        dim, levels = self.dim, self.tempered(beta, self.z, self.values)
        rows = np.argsort(-levels, kind="stable")[: min((levels > -np.inf).sum(), _MAX_RANKED)]
        top = levels[rows[0]]
        if len(rows) > 10 * dim:
            white = Whitening.fit(self.z[rows[: len(rows) // 2]], ridge=TINY_RIDGE)(self.z[rows])
            log_masses = levels[rows] + dim * np.log(nearest_neighbours(white, 2)[0])
            masses = np.exp(np.minimum(log_masses - np.sort(log_masses)[-5], 0))
            low = levels[rows[np.searchsorted(np.cumsum(masses), 0.85 * masses.sum())]]
            top = levels[levels <= low + dim / 2 + np.sqrt(dim) + 1].max()
        return np.maximum(top - levels, 0)

    def elite_beta(self) -> float:
        """The largest `beta` at which a fair number of the evaluations still matter."""
        finite = self.values > -np.inf
        base = self.tempered(0.0, self.z[finite], np.zeros(finite.sum()))
        ratios = np.sort(self.values[finite] - base)[::-1]
        count = min(12 + 6 * self.dim, len(ratios) // 4 + 1)
        return (np.sqrt(self.dim) + 0.5) / max(float(ratios[0] - ratios[count - 1]), 1e-12)

"""Choose well-spread points among many, as a minimum energy design."""

import numpy as np

from medsample._core.types import Array, Indices
from medsample._med.exchange import select_med
from medsample._mixture.mixture import Mixture

_MAX_CANDIDATES = 2000


def whitened(points: Array, weights: Array | None = None) -> Array:
    """The points in coordinates where their weighted covariance is the identity."""
    normal = Mixture.from_moments(points, np.ones(len(points)) if weights is None else weights)
    return (points - normal.means) @ normal.whiteners[0].T


def med_rows(white: Array, log_density: Array, n: int, rng: np.random.Generator) -> Indices:
    """Up to `n` MED points among rows with finite `log_density`, as indices."""
    rows = np.flatnonzero(log_density > -np.inf)
    if len(rows) <= n:
        return rows
    most = max(_MAX_CANDIDATES, 8 * n)
    if len(rows) > most:  # keep the highest, and a fair sample of the rest
        rows = rows[np.argsort(-log_density[rows], kind="stable")]
        rows = np.r_[rows[: most // 4], rng.permutation(rows[most // 4 :])[: 3 * most // 4]]
    return rows[select_med(white[rows], log_density[rows], n, rng, steps=20 * n)]

"""Choose well-spread points among many, as a minimum energy design."""

import numpy as np

from medsample._core.types import Array, Indices
from medsample._core.whitening import TINY_RIDGE, Whitening
from medsample._med.exchange import select_med

_MAX_CANDIDATES = 2000  # selection takes time in proportion, and gains little from more


def med_rows(points: Array, log_density: Array, n: int, rng: np.random.Generator) -> Indices:
    """Up to `n` MED points among rows with finite `log_density`, as indices."""
    rows = np.flatnonzero(log_density > -np.inf)
    if len(rows) <= n:
        return rows
    white = Whitening.fit(points, ridge=TINY_RIDGE)(points)
    most = max(_MAX_CANDIDATES, 8 * n)
    if len(rows) > most:  # keep the highest, and a fair sample of the rest
        rows = rows[np.argsort(-log_density[rows], kind="stable")]
        rows = np.r_[rows[: most // 4], rng.permutation(rows[most // 4 :])[: 3 * most // 4]]
    return rows[select_med(white[rows], log_density[rows], n, rng, steps=20 * n)]

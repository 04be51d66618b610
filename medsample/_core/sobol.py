"""Scrambled Sobol points, seeded from a Generator."""

import numpy as np

from medsample._core.types import Array


def sobol_levels(rng: np.random.Generator, n: int, dim: int) -> Array:
    """`n` scrambled Sobol points strictly inside the unit cube."""
    from scipy.stats import qmc

    if dim == 0:
        return np.empty((n, 0))
    # An integer seed, because SciPy would otherwise spawn from the Generator's history.
    engine = qmc.Sobol(dim, rng=int(rng.integers(2**63)))
    return engine.random_base2(int(np.ceil(np.log2(max(n, 1)))))[:n] + 2.0**-31

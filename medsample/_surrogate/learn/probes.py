"""Single evaluations away from the known mass, where another mode could be."""

import numpy as np
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._surrogate.learn.training import TrainingSet

_NEAR_TOP = 3.0  # a depth at which a point would surely hold mass


def probes(runs: TrainingSet, scatter: Array, spread: Array, size: int, pending: Array) -> Array:
    """The `size` internal points of `scatter` at which the widest modes could still hide.

    A normal mode of width s is r²/2s² deep at distance r, so each run rules out the modes near
    it that are wider than about r/√depth. That is a minimum energy rule with charges √depth.
    `scatter` covers the search, whose deviations are `spread`.
    """
    depths, scaled = runs.values.max() - runs.values, scatter / spread
    charges = np.sqrt(np.minimum(depths, depths[depths < np.inf].max()) + _NEAR_TOP)
    widths = (cdist(scaled, runs.z / spread) / charges).min(axis=1)
    # Without this, every probe would go to the edge of the search.
    widths *= np.exp(-np.square(scaled - np.median(scaled, axis=0)).mean(axis=1) / 2)
    chosen: list[int] = []
    unknown = pending / spread
    for _ in range(size):
        gaps = cdist(scaled, unknown).min(axis=1, initial=np.inf)
        chosen.append(int(np.minimum(widths, gaps / np.median(charges)).argmax()))
        unknown = np.vstack([unknown, scaled[chosen[-1]]])
    return scatter[chosen]

"""A ceiling that stops an emulator from inventing mass where the data give no reason for it."""

import numpy as np

from medsample._core.types import Array
from medsample._med.distances import Distances, nearest_neighbours

# Distances are in units of the spacing of the data.
_HOPEFUL_REACH = 2.0
_REACH = 3.0
_FREE_REACH = 1.3


class Fence:
    """Judges a point by the nearest datum: by its value, its slope and its neighbours.

    Parameters
    ----------
    z, values, slopes
        Internal points, their values relative to the peak, and the gradients there.
    located
        The same points in coordinates where distance is meaningful.
    rise
        How far below the peak remote draws are.
    """

    def __init__(self, z: Array, values: Array, slopes: Array, located: Array, rise: float) -> None:
        self._z, self._values, self._slopes, self._rise = z, values, slopes, rise
        self._distances = Distances(located)
        self._spacing, neighbours = nearest_neighbours(located, 3)
        self._headroom = np.maximum(values[neighbours].max(axis=1) - values, 0)

    def ceiling(self, z: Array, located: Array, hopeful: bool) -> Array:
        """The highest credible value. A `hopeful` one leaves room for discoveries."""
        nearest = np.empty(len(z), dtype=np.intp)
        distance, remoteness = np.empty((2, len(z)))
        for rows, block in self._distances.blocks(located):
            nearest[rows] = block.argmin(axis=1)
            distance[rows] = block[np.arange(len(block)), nearest[rows]]
            if hopeful:
                remoteness[rows] = np.multiply(block, 1 / self._spacing, out=block).min(axis=1)
        gap, value, rise = distance / self._spacing[nearest], self._values[nearest], self._rise
        # A concave function stays under its tangent, and most log-densities nearly do.
        tangent = np.einsum("ni,ni->n", self._slopes[nearest], z - self._z[nearest]) + 0.08 * rise
        if hopeful:
            room = np.minimum(3 * gap, 1) * (self._headroom[nearest] + rise)
            margin = np.minimum(room, tangent + 0.1 * rise) + 0.1 * rise
            return np.where(remoteness < _HOPEFUL_REACH, value + margin, -np.inf)
        margin = np.minimum(np.where(value > -rise, rise, rise / 2), tangent)
        # Empty volume grows as a power of the gap, so the ceiling must fall faster than that.
        margin -= 1.5 * z.shape[1] * np.log(np.maximum(gap / _FREE_REACH, 1))
        return np.where(gap < _REACH, value + margin, -np.inf)

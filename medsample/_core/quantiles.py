"""A centre and a spread that heavy tails do not upset."""

import numpy as np

from medsample._core.types import Array

ONE_SIGMA = (0.16, 0.5, 0.84)  # the levels of a normal's mean, and of one deviation to each side


def centre_and_spread(points: Array) -> tuple[Array, Array]:
    """Each column's median, and its standard deviation if it is normal; 1 if it has no spread."""
    low, middle, high = np.quantile(points, ONE_SIGMA, axis=0)
    return middle, np.where(high > low, (high - low) / 2, 1.0)

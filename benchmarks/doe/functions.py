"""Test functions for computer experiments. Each takes a point (d,) or many (k, d), unscaled."""

import numpy as np

BRANIN_BOUNDS = [(-5.0, 10.0), (0.0, 15.0)]
FRANKE_BOUNDS = [(0.0, 1.0), (0.0, 1.0)]
BOREHOLE_BOUNDS = [
    (0.05, 0.15),  # radius of the borehole
    (100.0, 50_000.0),  # radius of influence
    (63_070.0, 115_600.0),  # transmissivity of the upper aquifer
    (990.0, 1110.0),  # head of the upper aquifer
    (63.1, 116.0),  # transmissivity of the lower aquifer
    (700.0, 820.0),  # head of the lower aquifer
    (1120.0, 1680.0),  # length of the borehole
    (9855.0, 12_045.0),  # its hydraulic conductivity
]


def branin(x):
    """Three global minima of 0.397887, one at (π, 2.275)."""
    a, b = np.asarray(x, dtype=float).T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def _franke(x, power):
    a, b = 9 * np.asarray(x, dtype=float).T
    return (
        0.75 * np.exp(-((a - 2) ** 2) / 4 - (b - 2) ** 2 / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) ** power / 10)
        + 0.5 * np.exp(-((a - 7) ** 2) / 4 - (b - 3) ** 2 / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def franke(x):
    """The standard form, with a maximum of 1.2200326 at (0.205992, 0.208050)."""
    return _franke(x, 1)


def franke_squared(x):
    """The form in Joseph et al. (2015), with a maximum of 1.0414576 at (0.210142, 0.169208)."""
    return _franke(x, 2)


def borehole(x):
    """The flow of water through a borehole, in m³ a year."""
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = np.asarray(x).T
    log_ratio = np.log(reach / well)
    resistance = 1 + 2 * length * upper / (log_ratio * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log_ratio * resistance)


FUNCTIONS = {
    "branin": (branin, BRANIN_BOUNDS),
    "franke": (franke, FRANKE_BOUNDS),
    "borehole": (borehole, BOREHOLE_BOUNDS),
}

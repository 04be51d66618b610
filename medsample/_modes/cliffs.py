"""Carry on the climbs that stall at a jump in the target, as at a change point or a constraint.

There every step along the gradient goes over the edge, however far the other coordinates are from
their best.
"""

from dataclasses import replace

import numpy as np

from medsample._core.types import Array, Mask
from medsample._modes.optimiser import TOLERANCE, LogDensity, Peaks, evaluate_grid, maximise

_MAX_CLIFFS = 3  # met one after another by one climb; each costs it a new start
_PROBE = 1e-3  # of a stride: past the edge that a climb stalled at, yet too short to curve
_LOPSIDED = 10.0  # times the change on the other side; a slope or a narrow neck changes on both
_HELD = 1e-9  # of a stride, which keeps a coordinate still and its basis invertible


def slide_along_cliffs(
    log_density: LogDensity, ends: Peaks, strides: Array, iterations: int
) -> tuple[Peaks, Mask]:
    """Hold the coordinates that block each unconverged end, and climb along the rest.

    `strides`, of shape (k, d), are the lengths of the climbs' first steps. Also returns
    which coordinates each climb held.
    """
    ends, rows = ends[np.arange(len(ends))], np.flatnonzero(~ends.converged)
    held, axes = np.zeros(strides.shape, dtype=bool), np.eye(strides.shape[1])
    for _ in range(_MAX_CLIFFS):
        if not len(rows):
            break
        steps = _PROBE * strides[rows, None] * axes
        probes = evaluate_grid(log_density, ends.points[rows, None] + np.array([steps, -steps]))
        outer, inner = np.sort(probes - ends.values[rows, None], axis=0)
        blocked = (outer < -TOLERANCE) & (outer < -_LOPSIDED * np.abs(inner))
        is_new = (blocked & ~held[rows]).any(axis=1)
        held[rows] |= blocked
        rows = rows[is_new & ~held[rows].all(axis=1)]
        if not len(rows):
            break
        bases = (strides * np.where(held, _HELD, 1.0))[rows, None] * axes
        slid = maximise(log_density, replace(ends[rows], bases=bases), iterations)
        widths = np.where(held[rows], ends[rows].deviations, slid.deviations)
        ends[rows] = replace(slid, bases=widths[:, None] * axes)
        rows = rows[~slid.converged]
    return ends, held

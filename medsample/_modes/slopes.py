"""Tell from one more evaluation whether a draw lies on the flank of a known mode.

Along a ray from its summit, a mode's drop grows as a power of the distance, however skewed or bent
the mode is. On another mode's flank, the power measured along that ray is arbitrary.
"""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices
from medsample._modes.optimiser import LogDensity
from medsample._modes.tail_model import TailModel

MAX_RAYS = 3  # toward the modes forecast to be highest at a draw; the others seldom own it
_STEP = 1e-3  # of the way to the summit: a derivative, yet well above a solver's noise
_MAX_BINS, _MIN_BIN = 4, 64  # for each mode, of draws that are about equally far off its forecast
_CORE = 0.4  # the share of a bin's powers that set its width; the rest may have other owners
_USUAL = 3.0  # widths within which a power is put down to that mode
_VAGUE = 0.5  # a width at which most arbitrary powers would pass for usual


@dataclass(frozen=True)
class Slopes:
    """What the rays say of some draws."""

    misfits: Array  # each one's power from the usual, in widths, on the ray that suits it best
    owners: Indices  # the row of that mode in the tail model, or -1 if the power is not usual
    is_telling: bool  # whether the modes' own powers are regular enough to tell them by


@dataclass(frozen=True)
class _UsualPowers:
    """The densest range of powers, at several values of the excess over the tail model.

    A bent ridge falls faster just where it is lower than forecast.
    """

    excess: Array
    centres: Array
    widths: Array

    @classmethod
    def fit(cls, excess: Array, powers: Array) -> "_UsualPowers":
        found, n_bins = [], np.clip(len(excess) // _MIN_BIN, 1, _MAX_BINS)
        for rows in np.array_split(np.argsort(excess), n_bins):
            ordered, span = np.sort(powers[rows]), int(_CORE * len(rows))
            widths = ordered[span:] - ordered[: len(rows) - span]
            centre = ordered[widths.argmin()] + widths.min() / 2
            found.append((np.median(excess[rows]), centre, widths.min() + _STEP))
        return cls(*np.transpose(found))

    def misfits(self, excess: Array, powers: Array) -> Array:
        centres, widths = (np.interp(excess, self.excess, v) for v in (self.centres, self.widths))
        return np.abs(powers - centres) / widths


@np.errstate(all="ignore")
def measure_slopes(
    log_density: LogDensity, model: TailModel, points: Array, values: Array
) -> Slopes:
    """Step from each draw toward one mode after another, until one of them accounts for it."""
    candidates, excess = model.candidates(points, values)
    least, owners = np.full(len(points), np.inf), np.full(len(points), -1)
    usual: list[_UsualPowers] = []
    for ranked in candidates[:MAX_RAYS]:
        if not len(rows := np.flatnonzero(owners < 0)):
            break
        aims = ranked[rows]
        nearer, offsets = model.toward(points[rows], aims, _STEP), excess[aims, rows]
        before = model.drops(points[rows], values[rows], aims)
        powers = (1 - model.drops(nearer, log_density(nearer), aims) / before) / _STEP
        powers = np.clip(np.nan_to_num(powers), -1 / _STEP, 1 / _STEP)
        if not usual:
            # A mode that is the first choice of few draws borrows the powers of all.
            usual = [_UsualPowers.fit(offsets, powers)] * len(candidates)
            for mode in np.flatnonzero(np.bincount(aims) >= _MIN_BIN):
                usual[mode] = _UsualPowers.fit(offsets[aims == mode], powers[aims == mode])
        for mode in np.unique(aims):
            own = aims == mode
            found = usual[mode].misfits(offsets[own], powers[own])
            least[rows[own]] = np.fmin(least[rows[own]], found)
            owners[rows[own][found < _USUAL]] = mode
    widths = np.array([np.median(powers.widths) for powers in usual])[candidates[0]]
    return Slopes(least, owners, bool(np.median(widths) < _VAGUE))

"""What the known modes predict far from their peaks, so that one value can betray another mode.

A narrow mode stands above the tails of a wide one over a very small region. Few climbs start
there, but a draw that falls there is higher than the known modes can account for.
"""

from dataclasses import replace

import numpy as np
from scipy.special import boxcox1p

from medsample._core.types import Array, Indices
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Peaks
from medsample._target.space import Space

_MAX_PEAKS = 32  # the heaviest; each costs a distance to every draw
_FITTED_DRAWS = 128  # enough for a median, which is all that choosing the tail needs
_NORMAL_ENOUGH = 0.005  # a misfit that is within the error of the measured widths
_MIN_CURVATURE = 0.25  # a peak that the Jacobian alone holds in is taken as twice as wide
_HEAVY_KNEE = 50  # half the degrees of freedom and dimensions, beyond which a t is as a normal
_NEAR_SUMMIT = 3.0  # added to drops, so that a small misfit of a small drop is no large ratio
# A drop of s under a normal becomes knee * boxcox(1 + s / knee, power): a power of 1 is the
# normal, 0 is Student's t, 0.5 falls exponentially, and 2 is a curved ridge.
_TAILS = np.array(
    [(1.0, 1.0)] + [(knee, power) for power in (0, 0.5, 2) for knee in np.geomspace(1, 1000, 19)]
)
_MAX_SQUARE = 50  # of an internal coordinate; nearer to a bound, the slope would underflow a basis


class TailModel:
    """The highest of the heaviest modes, each an ellipsoid, with one shape of tail for all.

    On an interval they are ellipsoids in the user's coordinate, which the internal one distorts.
    """

    def __init__(self, space: Space, modes: Modes) -> None:
        self.rows = np.argsort(-modes.shares, kind="stable")[:_MAX_PEAKS]
        peaks, self._space = modes.peaks[self.rows], space
        z = peaks.points * space.is_interval
        bases = peaks.bases
        # Take out the Jacobian's own slope and curvature, in units of each peak's basis.
        added = np.einsum("kij,ki,kil->kjl", bases, space.is_interval + z**2, bases)
        curvatures, axes = np.linalg.eigh(np.eye(space.dim) - added)
        bases = bases @ axes / np.sqrt(np.maximum(curvatures, _MIN_CURVATURE))[:, None]
        slopes = np.einsum("kij,ki->kj", bases, z)
        bases = linear_bases(space, replace(peaks, bases=bases))
        centres, heights = self._linear(peaks.points, peaks.values)
        self._centres = centres + np.einsum("kij,kj->ki", bases, slopes)
        self._heights = heights + np.square(slopes).sum(axis=1) / 2
        self._whiteners = np.linalg.inv(bases)
        self.log_volumes = np.linalg.slogdet(bases)[1]

    def compare(self, points: Array, values: Array) -> tuple[Array, Indices]:
        """Each point's excess, and the mode that should be highest there.

        The excess is the log of the predicted drop from the summit over the real drop.
        """
        predicted, values, _ = self._forecast(points, values)
        return self._excess(predicted, values), self.rows[predicted.argmax(axis=0)]

    def candidates(self, points: Array, values: Array) -> tuple[Indices, Array]:
        """The modes from likeliest to least likely at each point, and its excess over each mode."""
        predicted, values, _ = self._forecast(points, values)
        return np.argsort(-predicted, axis=0), self._excess(predicted[:, None], values)

    def is_heavy(self, points: Array, values: Array) -> bool:
        """Whether the tails fall as a power of the distance."""
        knee, power = self._forecast(points, values)[2]
        return bool(power == 0 and knee < _HEAVY_KNEE)

    def toward(self, points: Array, owners: Indices, share: float) -> Array:
        """Each point moved by that share of the straight way to its owner's summit."""
        linear = self._space.to_linear(points)
        return self._space.from_linear(linear + share * (self._centres[owners] - linear))

    def drops(self, points: Array, values: Array, owners: Indices) -> Array:
        """How far each value is below its owner's summit."""
        return self._heights[owners] - self._linear(points, values)[1]

    def normal_drops(self, linear: Array) -> Array:
        """The drop from each summit to each point in linear coordinates, were the modes normal."""
        with np.errstate(over="ignore", invalid="ignore"):
            parts = zip(self._centres, self._whiteners, strict=True)
            drops = np.array([np.square((linear - c) @ w.T).sum(axis=1) / 2 for c, w in parts])
        return np.fmin(drops, 1e100)

    def _forecast(self, points: Array, values: Array) -> tuple[Array, Array, Array]:
        """Each mode's log-density and the real one, in linear coordinates, and the best tail."""
        points, values = self._linear(points, values)
        drops = self.normal_drops(points)
        few = slice(None, None, 1 + len(values) // _FITTED_DRAWS)
        predicted, tail = self._heights[:, None] - drops, _TAILS[0]
        if self._misfit(predicted[:, few], values[few]) > _NORMAL_ENOUGH:
            trials = self._predict(drops[:, few], *_TAILS.T[:, :, None, None])
            tail = _TAILS[self._misfit(trials, values[few]).argmin()]
            predicted = self._predict(drops, *tail)
        return predicted, values, tail

    def _predict(self, drops: Array, knee: Array, power: Array) -> Array:
        return self._heights[:, None] - knee * boxcox1p(drops / knee, power)

    def _excess(self, predicted: Array, values: Array) -> Array:
        top = self._heights.max()
        drops = top - predicted.max(axis=-2), np.maximum(top - values, 0)
        return np.log((drops[0] + _NEAR_SUMMIT) / (drops[1] + _NEAR_SUMMIT))

    def _misfit(self, predicted: Array, values: Array) -> Array:
        return np.median(np.abs(self._excess(predicted, values)), axis=-1)

    def _linear(self, points: Array, values: Array) -> tuple[Array, Array]:
        return self._space.to_linear(points), values - self._space.linear_log_jacobian(points)


def linear_bases(space: Space, peaks: Peaks) -> Array:
    """The peaks' bases in the coordinates of `Space.to_linear`."""
    slopes = np.sqrt(2 / np.pi) * np.exp(-np.minimum(peaks.points**2, _MAX_SQUARE) / 2)
    return np.where(space.is_interval, slopes, 1.0)[:, :, None] * peaks.bases

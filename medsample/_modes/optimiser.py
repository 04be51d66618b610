"""Climb from many starts at once, by BFGS on finite differences taken in whole batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices, Mask

LogDensity = Callable[[Array], Array]
Gradient = Callable[[Array], Array]  # from points (n, d) to the log-density's gradients (n, d)

_DIFFERENCE = 1e-4  # in units of the basis; large enough to see past an ODE solver's noise
TOLERANCE = 0.01  # in the log-density: about a seventh of a standard deviation from a summit
_MAX_GROWTH = 3.0  # of a stride or a basis in one iteration, to keep away from absurd points
LINE_TRIALS = 6  # the most evaluations that one iteration takes, beside its gradient
# A parabola sets the next trial of a line search, within these multiples of the last. One that
# asks for between 0.6 and 2 times a trial says that it was close enough.
_TRIAL_LIMITS, _CLOSE_ENOUGH = (0.1, 5.0), (0.6, 2.0)
# The last few climbs cost a sequential round each, and Newton's method can finish them.
_STRAGGLING_SHARE, _STRAGGLING_ITERATIONS = 1 / 8, 4
_FLAT_LOG_VOLUME = -25.0  # of unit basis vectors; below it, solving with them loses all digits
_FLAT_SLOPE = 10 * TOLERANCE  # squared, in basis units: a third of a deviation from a summit
_STALLED_GAIN = 1e-3 * TOLERANCE  # a climb that gains less on a slope is blocked, not converging
_MIN_SHORTFALL = 1e-3  # of the expected gain, so that a straight line gives a finite step
_MIN_COSINE = 1e-8  # of a step with the gradient's change; BFGS needs it clearly positive


@dataclass
class Peaks:
    """Points, each with a basis whose columns are about one standard deviation long."""

    points: Array  # (k, d)
    values: Array  # (k,)
    bases: Array  # (k, d, d)
    converged: Mask  # (k,)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> "Peaks":
        return Peaks(self.points[rows], self.values[rows], self.bases[rows], self.converged[rows])

    def __setitem__(self, rows: np.ndarray, other: "Peaks") -> None:
        for own, given in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows] = given

    def __add__(self, other: "Peaks") -> "Peaks":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Peaks(*(np.concatenate(pair) for pair in pairs))

    @classmethod
    def at(cls, points: Array, values: Array, basis: Array) -> "Peaks":
        """Starts that share one basis, or have one each."""
        bases = np.broadcast_to(basis, (*points.shape, points.shape[1])).copy()
        return cls(points.copy(), values.copy(), bases, np.zeros(len(points), dtype=bool))

    @property
    def log_masses(self) -> Array:
        """Laplace's estimate of the log mass under each peak, up to a shared constant."""
        return self.values + np.linalg.slogdet(self.bases)[1]

    @property
    def deviations(self) -> Array:
        """Each peak's standard deviation along each coordinate, shape (k, d)."""
        return np.linalg.norm(self.bases, axis=2)

    def distances(self, points: Array) -> Array:
        """Squared distances, shape (k, n), from each peak to `points` in the peak's own units."""
        offsets = points.T[None] - self.points[:, :, None]
        with np.errstate(over="ignore"):
            return np.square(np.linalg.solve(self.bases, offsets)).sum(axis=1)


def iteration_cost(dim: int) -> int:
    """The evaluations in one iteration of a climb: a gradient, and about four line trials."""
    return dim + 4


def evaluate_grid(log_density: LogDensity, points: Array) -> Array:
    """Evaluate points of shape (..., d) in one batch."""
    return log_density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def invertible(bases: Array) -> Array:
    """Repair bases that a cusp or a jump in the target has flattened to within rounding."""
    lengths = np.maximum(np.linalg.norm(bases, axis=2, keepdims=True), 1e-100)
    flat = ~(np.linalg.slogdet(bases / lengths)[1] > _FLAT_LOG_VOLUME)
    if flat.any():
        left, values, right = np.linalg.svd((bases / lengths)[flat])
        bases = bases.copy()
        bases[flat] = lengths[flat] * (left * np.maximum(values, 1e-12)[:, None]) @ right
    return bases


def maximise(
    log_density: LogDensity,
    starts: Peaks,
    iterations: int,
    arrived: Callable[[Array, Array], Mask] | None = None,
    *,
    gradient: Gradient | None = None,
    steer: Callable[[Indices, Peaks, Array], tuple[Mask, Array]] | None = None,
    min_iterations: int = 0,
) -> Peaks:
    """Climb from each start. `arrived(points, values)` ends climbs that need not go on.

    The inverse Hessian is kept as a square root. Without a `gradient`, differences are taken along
    its columns, so their size follows the target's own scales. `steer(rows, peaks, gradients)`
    says which climbs to give new bases, and those bases. The last few climbs are cut short, but not
    before `min_iterations`.
    """
    peaks = starts[np.arange(len(starts))]
    active = np.arange(len(peaks))
    slopes = _slopes(log_density, gradient, peaks)
    longest = np.linalg.norm(peaks.bases, axis=1).max(axis=1) / 2
    straggling = 0
    for iteration in range(iterations):
        if steer is not None:
            here = peaks[active]
            gradients = np.linalg.solve(here.bases.mT, slopes[:, :, None])[:, :, 0]
            turned, bases = steer(active, here, gradients)
            peaks.bases[active[turned]] = bases
            slopes[turned] = np.einsum("kij,ki->kj", bases, gradients[turned])
            longest[active[turned]] = np.inf
        here = peaks[active]
        step, values = _line_search(log_density, here, slopes, longest[active])
        move = np.einsum("kij,kj->ki", here.bases, step)
        gain = values - here.values
        peaks.points[active] += move
        peaks.values[active] = values
        longest[active] = np.maximum(
            np.nan_to_num(longest[active], posinf=0), _MAX_GROWTH * np.linalg.norm(move, axis=1)
        )
        finished = (gain < TOLERANCE) & (np.square(slopes).sum(axis=1) < _FLAT_SLOPE)
        if arrived is not None:
            finished |= arrived(peaks.points[active], values)
        peaks.converged[active] = finished
        going = ~finished & (gain > _STALLED_GAIN)
        active, step, previous = active[going], step[going], slopes[going]
        straggling += iteration >= min_iterations and len(active) <= int(
            _STRAGGLING_SHARE * len(peaks)
        )
        if not len(active) or iteration == iterations - 1 or straggling > _STRAGGLING_ITERATIONS:
            break
        slopes = _slopes(log_density, gradient, peaks[active])
        update = _bfgs_factor(step, previous - slopes, first=iteration == 0)
        peaks.bases[active] = invertible(peaks.bases[active] @ update)
        slopes = np.einsum("kij,ki->kj", update, slopes)
    return peaks


def _slopes(log_density: LogDensity, gradient: Gradient | None, peaks: Peaks) -> Array:
    """The gradient along each column of the bases, by differences where none is given."""
    slopes = np.full(peaks.points.shape, np.nan)
    if gradient is not None:
        slopes = np.einsum("kij,ki->kj", peaks.bases, gradient(peaks.points))
    if (lost := np.isnan(slopes).any(axis=1)).any():
        probes = peaks.points[lost, None] + _DIFFERENCE * peaks.bases[lost].mT
        slopes[lost] = (evaluate_grid(log_density, probes) - peaks.values[lost, None]) / _DIFFERENCE
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _line_search(
    log_density: LogDensity, peaks: Peaks, gradient: Array, longest: Array
) -> tuple[Array, Array]:
    """The best step found along each gradient, in basis units, and the value there."""
    slope = np.square(gradient).sum(axis=1)
    direction = np.einsum("kij,kj->ki", peaks.bases, gradient)
    limit = longest / np.maximum(np.linalg.norm(direction, axis=1), 1e-200)
    length = np.minimum(1.0, limit)
    best, best_values = np.zeros(len(peaks)), peaks.values.copy()
    rows = np.flatnonzero(slope > 0)
    for _ in range(LINE_TRIALS):
        if not len(rows):
            break
        trial = length[rows]
        values = log_density(peaks.points[rows] + trial[:, None] * direction[rows])
        better = values > best_values[rows]
        had_gain = best[rows] > 0
        best[rows[better]], best_values[rows[better]] = trial[better], values[better]
        # Where the parabola through the slope and this value peaks, as a multiple of the trial.
        expected = slope[rows] * trial
        shortfall = np.maximum(expected - (values - peaks.values[rows]), _MIN_SHORTFALL * expected)
        factor = np.clip(expected / np.maximum(2 * shortfall, 1e-300), *_TRIAL_LIMITS)
        length[rows] = np.minimum(trial * factor, limit[rows])
        extend = better & (length[rows] > _CLOSE_ENOUGH[1] * trial)
        shorten = ~had_gain & (factor < _CLOSE_ENOUGH[0])
        rows = rows[extend | shorten]
        if (best[rows] > 0).all() and len(rows) < len(peaks) / 4:  # not worth a round
            break
    return best[:, None] * gradient, best_values


def _bfgs_factor(step: Array, change: Array, first: bool) -> Array:
    """M such that basis @ M is the BFGS update, in the product form of Brodlie and others."""
    curvature = (step * change).sum(axis=1)
    lengths = np.linalg.norm(step, axis=1), np.linalg.norm(change, axis=1)
    usable = curvature > _MIN_COSINE * lengths[0] * lengths[1]
    factor = np.tile(np.eye(step.shape[1]), (len(step), 1, 1))
    step, change, curvature = step[usable], change[usable], curvature[usable, None]
    stretch = np.sqrt(curvature) / lengths[1][usable, None]
    stretch = np.minimum(stretch, _MAX_GROWTH) if first else np.clip(stretch, 1.0, _MAX_GROWTH)
    row = step / (np.sqrt(curvature) * lengths[0][usable, None]) - stretch * change / curvature
    factor[usable] = factor[usable] * stretch[:, :, None] + step[:, :, None] * row[:, None]
    return factor

"""A sum of squares that stands in for any log-likelihood of outputs, made from its gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._target.likelihood import Misfit

# From rows (n, d) to n log-densities, and their gradients (n, d).
Sloped = Callable[[Array], tuple[Array, Array]]

_STEP = 1e-6  # relative: differences of a gradient then keep about six digits
_AGREE = 1e-3  # relative: far above the error of those differences
_FLAT = 1e-7  # a curvature, beside those of the coordinates, that their error could explain
_MAX_COUPLED = 2000  # outputs, beyond which their couplings are left out: the cost is the cube
_BLOCK = 2**20  # numbers at a time, to bound the memory
_LENGTHS = 2.0 ** np.arange(-12, 9)  # times Newton's step, which is 1/2 where exp(-2x) falls
_MAX_NEWTON_STEPS, _SETTLED = 30, 1e-3  # a gain in the log-density that changes no ranking
_WIDTHS = (16, 4, 2, 1.41, 1.19, 1.09)  # ratios that close in on a distance, to within 5%
_MAX_WIDENINGS = 6  # by the first of those: seven decades either way
_SHIFTS = 0.5  # of a cheap parameter's pull that is left at a perfect fit; a noise scale has none


@dataclass(frozen=True)
class TurnedMisfit(Misfit):
    """Its residuals are coupled, and count for less where a cheap parameter can absorb them."""

    root: Array | None  # (len(seen), r): it follows `spread`
    absorbed: Array  # (r, k), orthonormal
    shares: Array  # (k,), that are absorbed

    def whiten(self, changes: Array) -> Array:
        return self._turn(super().whiten(changes))

    def __call__(self, outputs: Array) -> Array:
        return self._turn(super().__call__(outputs))

    def _turn(self, white: Array) -> Array:
        white = white if self.root is None else white @ self.root
        return white - (white @ self.absorbed * self.shares) @ self.absorbed.T


def maximise(function: Sloped, point: Array, columns: Indices) -> Array:
    """The point with the best values of a few `columns`, by Newton's method."""
    for _ in range(_MAX_NEWTON_STEPS if len(columns) else 0):
        slope, rows = _curvatures(function, point, columns, _STEP * (1 + np.abs(point[columns])))
        unit, sizes, axes = _principal(rows[:, columns], np.abs(slope[columns]) * _STEP)
        step = unit * (axes @ (axes.T @ (unit * slope[columns]) / np.maximum(sizes, _FLAT)))
        tried = np.tile(point, (1 + len(_LENGTHS), 1))
        tried[1:, columns] += _LENGTHS[:, None] * step
        values = np.nan_to_num(function(tried)[0], nan=-np.inf, neginf=-np.inf)
        point = tried[values.argmax()]
        if not values.max() > values[0] + _SETTLED:
            break
    return point


def stand_in(
    function: Sloped, point: Array, size: int, cheap: Indices, apart: Sloped, is_log: Mask
) -> Misfit:
    """For the outputs, which are the first `size` entries of `point`.

    It has the function's slope, and its peak along each principal direction. That is exact for
    normal noise, Fisher's weight for counts, and the usual one for outliers. The `cheap` columns
    are at their best, and held by the terms that are `apart` from the outputs.
    """
    lengths = np.abs(np.nan_to_num(point[:size], posinf=0, neginf=0))
    steps = _STEP * (lengths + (_AGREE * np.median(lengths) or _AGREE * lengths.max() or 1.0))
    lines = _Lines.through(function, point, steps)
    slopes = lines.along(function(point[None])[1])[0]
    weights = lines.weights(function, point, slopes)
    if not (counts := np.isfinite(weights) & (weights > 0)).any():
        return Misfit(np.flatnonzero(lengths), point[:size][lengths > 0], lengths[lengths > 0])
    lines, slopes, weights = lines[counts], slopes[counts], weights[counts]
    moves = slopes / weights
    shifts = _shifts(function, point, lines, moves, weights, cheap)
    absorbed, shares = np.empty((len(moves), 0)), np.empty(0)
    if shifts.any():
        pull, rows = _curvatures(apart, point, cheap, _STEP * (1 + np.abs(point[cheap])))
        # In a logarithm, a prior can have a slope and no curvature, though it is no wider for it.
        least = np.abs(pull := pull[cheap]) * is_log + _AGREE * np.square(pull)
        unit, sizes, axes = _principal(
            rows[:, cheap], least + _FLAT / (1 + np.square(point[cheap]))
        )
        spread = unit[:, None] * axes / np.sqrt(np.maximum(sizes, _FLAT))
        moves = moves + pull @ spread @ (reach := spread.T @ shifts)
        absorbed, sizes, _ = np.linalg.svd((reach * np.sqrt(weights)).T, full_matrices=False)
        shares = 1 - 1 / np.hypot(1, sizes)
    target = (point + lines.move(moves[None])[0])[lines.seen]
    if lines.axes is None:
        return TurnedMisfit(lines.seen, target, lines.unit / weights**0.5, None, absorbed, shares)
    return TurnedMisfit(lines.seen, target, lines.unit, lines.axes * weights**0.5, absorbed, shares)


@dataclass(frozen=True)
class _Lines:
    """Directions in the outputs along which the function falls apart into a sum, near one point."""

    width: int  # of a point
    seen: Indices
    unit: Array  # of each seen output
    axes: Array | None  # (len(seen), r), or None if each output is a direction
    curvatures: Array
    steps: Array  # for differences along each

    @classmethod
    def through(cls, function: Sloped, point: Array, steps: Array) -> "_Lines":
        """Outputs are apart if each one's slope answers only to its own step."""
        probes = steps * np.random.default_rng(0).uniform(1, 2, (2, size := len(steps)))
        rows = np.tile(point, (3, 1))
        rows[1:, :size] += probes
        slopes = np.nan_to_num(function(rows)[1][:, :size], posinf=0, neginf=0)
        seen = np.flatnonzero(slopes.any(axis=0))
        (one, other), steps = ((slopes[0] - slopes[1:]) / probes)[:, seen], steps[seen]
        allowed = _AGREE * (np.abs(one) + _AGREE * np.abs(slopes[0, seen]) / steps)
        if len(seen) > _MAX_COUPLED or (np.abs(one - other) <= allowed).all():
            return cls(len(point), seen, np.ones(len(seen)), None, np.abs(one), steps)
        coupled = _curvatures(function, point, seen, steps)[1][:, seen]
        unit, sizes, axes = _principal(coupled, _STEP**2 * np.abs(slopes[0, seen]) / steps)
        own = 1 / np.abs(axes * (unit / steps)[:, None]).max(axis=0)
        lines = cls(len(point), seen, unit, axes, sizes, own)
        return lines[(sizes > _FLAT) | (np.abs(lines.along(slopes[:1])[0]) > _AGREE)]

    def __getitem__(self, kept: Mask) -> "_Lines":
        own = self.curvatures[kept], self.steps[kept]
        if self.axes is None:
            return _Lines(self.width, self.seen[kept], self.unit[kept], None, *own)
        return _Lines(self.width, self.seen, self.unit, self.axes[:, kept], *own)

    def along(self, gradients: Array) -> Array:
        slopes = np.nan_to_num(gradients[:, self.seen], posinf=0, neginf=0) * self.unit
        return slopes if self.axes is None else slopes @ self.axes

    def move(self, amounts: Array) -> Array:
        """Changes of a point, for rows of amounts along each direction."""
        changes = np.zeros((len(amounts), self.width))
        changes[:, self.seen] = self.unit * (
            amounts if self.axes is None else amounts @ self.axes.T
        )
        return changes

    def weights(self, function: Sloped, point: Array, slopes: Array) -> Array:
        """Each slope over the distance to its peak. A normal's is known without a search."""
        gaps = slopes / np.maximum(self.curvatures, _STEP**1.5 * np.abs(slopes) / self.steps)
        values, gradients = function(point + self.move(np.outer([0, 1], np.nan_to_num(gaps))))
        left = np.abs(self.along(gradients)[1])
        if values[1] >= values[0] and left.max(initial=0) <= _AGREE * np.abs(slopes).max(initial=0):
            return self.curvatures

        def heights(rows: Indices, amounts: Array) -> Array:
            found = []
            for part in np.array_split(np.arange(len(rows)), len(rows) * self.width // _BLOCK + 1):
                moves = np.zeros((len(part), len(gaps)))
                moves[np.arange(len(part)), rows[part]] = amounts[part]
                found.append(function(point + self.move(moves))[0])
            return np.nan_to_num(np.concatenate(found), nan=-np.inf, neginf=-np.inf)

        best = heights(rows := np.arange(len(gaps)), gaps := np.nan_to_num(gaps))
        for count, width in enumerate((_WIDTHS[0],) * _MAX_WIDENINGS + _WIDTHS[1:]):
            rows = rows if count < _MAX_WIDENINGS else np.arange(len(gaps))
            tried = np.outer([1, 1 / width, width], gaps[rows])
            found = np.array([best[rows], *(heights(rows, amounts) for amounts in tried[1:])])
            choice = np.where(found.max(axis=0) > -np.inf, found.argmax(axis=0), 1)
            gaps[rows], best[rows] = np.choose(choice, tried), found.max(axis=0)
            rows = rows[choice > 0]
        return np.where(best > values[0], slopes / gaps, self.curvatures)


def _shifts(
    function: Sloped, point: Array, lines: _Lines, moves: Array, weights: Array, cheap: Indices
) -> Array:
    """How each cheap parameter moves each peak, as an offset or a factor does, shape (c, r).

    The mean of the curvatures here and at the peak is Gauss and Newton's.
    """
    steps, pulls, bends = _STEP * (1 + np.abs(point[cheap])), [], []
    for at in point + lines.move(np.outer([0, 1], moves)):
        pulls.append(-lines.along(_curvatures(function, at, cheap, steps)[1]))
        slopes = lines.along(function(at + lines.move(np.outer([0, 1], lines.steps)))[1])
        bends.append((slopes[0] - slopes[1]) / lines.steps)
    bend = np.mean(bends, axis=0)
    here, there = np.linalg.norm(pulls / np.sqrt(weights), axis=2)
    shifts = np.mean(pulls, axis=0) / np.where(bend > _AGREE * weights, bend, weights)
    is_bent = (pulls[0] * bends[0]).any(axis=1)  # a Laplace's scale pulls right up to its peak
    return shifts * (is_bent & (there > _SHIFTS * here))[:, None]


def _curvatures(
    function: Sloped, point: Array, columns: Indices, steps: Array
) -> tuple[Array, Array]:
    """The gradient, and its fall along each of `columns`, shape (len(columns), d)."""
    rows = np.tile(point, (1 + len(columns), 1))
    rows[1 + np.arange(len(columns)), columns] += steps
    slopes = np.nan_to_num(function(rows)[1], posinf=0, neginf=0)
    return slopes[0], np.nan_to_num((slopes[0] - slopes[1:]) / steps[:, None], posinf=0, neginf=0)


def _principal(curvature: Array, least: Array) -> tuple[Array, Array, Array]:
    """Each coordinate's unit, and in those the sizes and axes, with `least` on the diagonal."""
    signs = np.where(curvature.diagonal() < 0, -1, 1)
    curvature = curvature / 2 + curvature.T / 2 + np.diag(signs * least)
    unit = np.where((own := np.abs(curvature.diagonal())) > 0, own, 1) ** -0.5
    sizes, axes = np.linalg.eigh(np.nan_to_num(unit[:, None] * curvature * unit))
    return unit, np.abs(sizes), axes

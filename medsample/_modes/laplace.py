"""Measure the width of peaks with steps as large as the peaks themselves.

Such steps need no prior idea of scale, and see past noise, cusps and small jumps.
"""

from dataclasses import replace

import numpy as np

from medsample._core.types import Array, Mask
from medsample._modes.optimiser import LogDensity, Peaks, evaluate_grid, invertible

_STEP = 0.5  # in standard deviations: wide enough to see past noise, and still near the summit
_ROUNDING = 1e-9  # relative; a smaller change in the log-density may be only rounding
_CLOSE = 4.0  # a curvature within this factor of the wanted one has its step right to a factor of 2
_GENTLE_TRIALS, _STRETCHES = 3, (8.0, 1e3)  # the most that a step changes, at first and then
_SMOOTH = 8.0  # a curvature further than this factor from the wanted one marks an edge or a jump
_MEASURED = 20.0  # if all curvatures are within this factor, the steps suited the peak
_NEWTON_TRIALS = np.array([1.0, 0.2])  # the full step, and a cautious one for a skewed peak
_MAX_ELONGATION = 100.0  # of a basis in one iteration, along an axis with no curvature
_TRIALS = 12  # the stretches then span any ratio of scales that a double can tell apart


def scale_axes(
    log_density: LogDensity, peaks: Peaks, trials: int = _TRIALS
) -> tuple[Array, Array, Array, Mask]:
    """Stretch each basis vector until the log-density curves along it as over half a deviation.

    Returns the steps (k, d, d) as rows, the changes in value at plus and at minus each step
    (k, d), and which steps never met any curvature or edge.
    """
    axes = _STEP * peaks.bases.transpose(0, 2, 1)
    shape = axes.shape[:2]
    size, too_short, too_long = np.ones(shape), np.zeros(shape), np.full(shape, np.inf)
    plus, minus = np.zeros(shape), np.zeros(shape)
    wanted = np.maximum(_STEP**2, _ROUNDING * np.abs(peaks.values))  # stay above rounding
    peak, axis = np.nonzero(np.ones(shape))
    for trial in range(trials):
        at = peak, axis
        steps = size[at][:, None] * axes[at]
        probes = peaks.points[peak] + np.array([steps, -steps])
        plus[at], minus[at] = evaluate_grid(log_density, probes) - peaks.values[peak]
        # Next to an edge or a jump, only the inner side can tell the scale.
        inner = np.maximum(plus[at], minus[at])
        curvature = np.minimum(np.abs(plus[at] + minus[at]), 2 * np.abs(inner)) / wanted[peak]
        too_short[at] = np.where(curvature < 1, size[at], too_short[at])
        too_long[at] = np.where(curvature >= 1, size[at], too_long[at])
        going = ((curvature < 1 / _CLOSE) | (curvature > _CLOSE)) & (
            too_long[at] > 2 * too_short[at]
        )
        peak, axis = at = peak[going], axis[going]
        if not len(peak) or trial == trials - 1:
            break
        reach = _STRETCHES[trial >= _GENTLE_TRIALS]
        guess = size[at] / np.sqrt(np.clip(curvature[going], reach**-2, reach**2))
        bracketed = (too_short[at] > 0) & np.isfinite(too_long[at])
        with np.errstate(invalid="ignore"):
            size[at] = np.where(bracketed, np.sqrt(too_short[at] * too_long[at]), guess)
    endless = np.zeros(shape, dtype=bool)
    endless[peak, axis] = np.isinf(too_long[peak, axis])
    return size[:, :, None] * axes, plus, minus, endless


def newton_refine(log_density: LogDensity, starts: Peaks, iterations: int = 4) -> Peaks:
    """Take Newton steps, and return bases that are square roots of Laplace's covariances."""
    peaks = starts[np.arange(len(starts))]
    active = np.arange(len(peaks))
    for _ in range(iterations):
        if not len(active):
            break
        here = peaks[active]
        steps, gradient, hessian = _quadratic_model(log_density, here)
        curvatures, whiten = _whitener(hessian)
        measured = ((curvatures > _STEP**2 / _MEASURED) & (curvatures < _MEASURED * _STEP**2)).all(
            axis=1
        )
        bases = steps.transpose(0, 2, 1) @ whiten
        newton = np.einsum("kij,ki->kj", whiten, gradient)
        length = np.linalg.norm(newton, axis=1)
        move = np.einsum("kij,kj->ki", bases, newton)
        trials = here.points[:, None] + _NEWTON_TRIALS[:, None] * move[:, None]
        values = np.column_stack([evaluate_grid(log_density, trials), here.values])
        trials = np.concatenate([trials, here.points[:, None]], axis=1)
        rows, best = np.arange(len(here)), values.argmax(axis=1)
        peaks.points[active], peaks.values[active] = trials[rows, best], values[rows, best]
        peaks.bases[active] = invertible(bases)
        peaks.converged[active] = measured & ((length < 1) | (best == 2))
        active = active[~peaks.converged[active]]
    return peaks


def measure(log_density: LogDensity, points: Peaks) -> Array:
    """Bases that match the target's widths around points that need not be summits."""
    steps, _, hessian = _quadratic_model(log_density, points)
    bases = invertible(steps.transpose(0, 2, 1) @ _whitener(hessian)[1])
    # Off a summit the curvature can vanish along some axis, so each axis is checked by a step.
    steps = scale_axes(log_density, replace(points, bases=bases))[0]
    return invertible(steps.transpose(0, 2, 1) / _STEP)


def _whitener(hessian: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors scaled to one standard deviation."""
    curvatures, directions = np.linalg.eigh(hessian)
    # A saddle says little about the width, so a clearly negative curvature keeps its size.
    return curvatures, directions / np.sqrt(
        np.maximum(np.abs(curvatures), (_STEP / _MAX_ELONGATION) ** 2)
    )[:, None]


def _quadratic_model(log_density: LogDensity, peaks: Peaks) -> tuple[Array, Array, Array]:
    """Steps (k, d, d), and in their units the gradient and the negated Hessian."""
    steps, plus, minus, _ = scale_axes(log_density, peaks)
    dim = steps.shape[1]
    first, second = np.triu_indices(dim, 1)
    diagonals = steps[:, first] + steps[:, second]
    probes = peaks.points[:, None] + np.array([diagonals, -diagonals])
    across = (evaluate_grid(log_density, probes) - peaks.values[:, None]).sum(axis=0)
    along = plus + minus
    with np.errstate(invalid="ignore"):
        mixed = (along[:, first] + along[:, second] - across) / 2
        gradient = (plus - minus) / 2
    # At an edge or a jump the step's own length is all that is known.
    smooth = np.isfinite(along) & (np.abs(along) > _STEP**2 / _SMOOTH)
    smooth &= (
        np.abs(along) < _SMOOTH * np.maximum(_STEP**2, _ROUNDING * np.abs(peaks.values))[:, None]
    )
    mixed = np.where(np.isfinite(mixed) & smooth[:, first] & smooth[:, second], mixed, 0.0)
    hessian = np.zeros((len(peaks), dim, dim))
    hessian[:, first, second] = hessian[:, second, first] = mixed
    hessian[:, np.arange(dim), np.arange(dim)] = np.where(smooth, -along, _CLOSE * _STEP**2)
    return steps, np.where(smooth, gradient, 0.0), hessian

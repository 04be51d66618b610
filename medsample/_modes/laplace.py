"""Measure the width of peaks with steps as large as the peaks themselves.

Such steps need no prior idea of scale, and see past noise, cusps and small jumps.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array
from medsample._modes.optimiser import LogDensity, Peaks, evaluate_grid, invertible

_STEP = 0.5  # in standard deviations


def scale_axes(
    log_density: LogDensity, peaks: Peaks, trials: int = 12
) -> tuple[Array, Array, Array, NDArray[np.bool_]]:
    """Stretch each basis vector until the log-density bends along it as over half a deviation.

    Returns the steps (k, d, d) as rows, the changes in value at plus and at minus each step
    (k, d), and which steps never met any bend or edge.
    """
    axes = _STEP * peaks.bases.transpose(0, 2, 1)
    shape = axes.shape[:2]
    size, too_short, too_long = np.ones(shape), np.zeros(shape), np.full(shape, np.inf)
    plus, minus = np.zeros(shape), np.zeros(shape)
    wanted = np.maximum(_STEP**2, 1e-9 * np.abs(peaks.values))  # stay above rounding
    peak, axis = np.nonzero(np.ones(shape))
    for trial in range(trials):
        at = peak, axis
        steps = size[at][:, None] * axes[at]
        probes = peaks.points[peak] + np.array([steps, -steps])
        plus[at], minus[at] = evaluate_grid(log_density, probes) - peaks.values[peak]
        # Next to an edge or a jump, only the inner side can tell the scale.
        inner = np.maximum(plus[at], minus[at])
        bend = np.minimum(np.abs(plus[at] + minus[at]), 2 * np.abs(inner)) / wanted[peak]
        too_short[at] = np.where(bend < 1, size[at], too_short[at])
        too_long[at] = np.where(bend >= 1, size[at], too_long[at])
        going = ((bend < 0.25) | (bend > 4)) & (too_long[at] > 2 * too_short[at])
        peak, axis = at = peak[going], axis[going]
        if not len(peak) or trial == trials - 1:
            break
        reach = 8.0 if trial < 3 else 1e3
        guess = size[at] / np.sqrt(np.clip(bend[going], reach**-2, reach**2))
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
        bends, whiten = _whitener(hessian)
        measured = (bends.min(axis=1) > 0.05 * _STEP**2) & (bends.max(axis=1) < 20 * _STEP**2)
        bases = steps.transpose(0, 2, 1) @ whiten
        newton = np.einsum("kij,ki->kj", whiten, gradient)
        length = np.linalg.norm(newton, axis=1)
        move = np.einsum("kij,kj->ki", bases, newton)
        trials = here.points[:, None] + np.array([1.0, 0.2])[:, None] * move[:, None]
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
    # Off a summit the bend can vanish along some axis, so each axis is checked by a step.
    steps = scale_axes(log_density, replace(points, bases=bases))[0]
    return invertible(steps.transpose(0, 2, 1) / _STEP)


def _whitener(hessian: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors scaled to one standard deviation."""
    bends, directions = np.linalg.eigh(hessian)
    # A saddle says little about the width, so a clearly negative bend keeps its size.
    return bends, directions / np.sqrt(np.maximum(np.abs(bends), 1e-4 * _STEP**2))[:, None]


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
    smooth = np.isfinite(along) & (np.abs(along) > _STEP**2 / 8)
    smooth &= np.abs(along) < 8 * np.maximum(_STEP**2, 1e-9 * np.abs(peaks.values))[:, None]
    mixed = np.where(np.isfinite(mixed) & smooth[:, first] & smooth[:, second], mixed, 0.0)
    hessian = np.zeros((len(peaks), dim, dim))
    hessian[:, first, second] = hessian[:, second, first] = mixed
    hessian[:, np.arange(dim), np.arange(dim)] = np.where(smooth, -along, 4 * _STEP**2)
    return steps, np.where(smooth, gradient, 0.0), hessian

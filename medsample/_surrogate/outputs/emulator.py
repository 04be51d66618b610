"""A Gaussian process for the principal components of a simulator's outputs, near one summit.

The components share one kernel and one amplitude, in units of the noise, so a fit costs the same
for any number of them. The trend is linear, with a flat prior.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.spatial.distance import cdist

from medsample._core.types import Array
from medsample._surrogate.outputs.kernel import Tuned, correlation, falls, tune
from medsample._target.likelihood import Misfit

_NEGLIGIBLE = 2e-3  # in units of the noise: a component that no run moves by more is dropped
_THINNEST = 1e-12  # a variance, or a component, beside the largest: less is rounding
_BLOCK = 2048  # points at a time, to bound the memory


class Emulator:
    """Outputs are `offset + scores(u) @ basis`. The first run is the best, and gives `offset`."""

    def __init__(self, u: Array, outputs: Array, misfit: Misfit, last: "Emulator | None") -> None:
        self.offset, self.misfit, self._origin = outputs[0].copy(), misfit, u[0]
        outputs -= self.offset
        scores, self.basis, depths = _components(np.nan_to_num(outputs, False, 0, 0, 0), misfit)
        # A run that fits far worse than the best may lie beyond a pole, so it can be doubted more.
        remoteness = depths / max(depths.max(), np.finfo(float).tiny)
        turns = _turns(u)
        contrasts = qr(_linear((u - u[0]) @ turns[-1]))[0][:, u.shape[1] + 1 :]
        self._tuned: list[Tuned] = [
            tune((u - u[0]) @ turn, scores, contrasts, remoteness, last._tuned[i] if last else None)
            for i, turn in enumerate(turns)
        ]
        turn, tuned = min(zip(turns, self._tuned, strict=True), key=lambda pair: pair[1].cost)
        self._turn, self._lengths = turn / tuned.lengths, tuned.lengths
        self._points = self.metric(u)
        self._trend_of = np.linalg.pinv(_linear(self._points * self._lengths), _THINNEST).T
        self._covariance = correlation(self._points, self._points)
        self._covariance += np.diag(tuned.nuggets(remoteness))
        root = np.linalg.cholesky(contrasts.T @ self._covariance @ contrasts)
        self._whitener = solve_triangular(root, contrasts.T, lower=True)
        white = self._whitener @ scores
        self._amplitude = np.square(white).sum() / max(len(white), 1)
        self._weights = self._whitener.T @ white
        self._trend = self._trend_of.T @ (scores - self._covariance @ self._weights)
        self.nugget = float(self._amplitude * tuned.nuggets(0.0))

    def metric(self, u: Array) -> Array:
        """Coordinates in which the outputs are alike within a distance of about 1."""
        return (u - self._origin) @ self._turn

    def scores(self, u: Array) -> Array:
        return self.forecast(u, with_error=False)[0]

    def forecast(self, u: Array, with_error: bool = True) -> tuple[Array, Array]:
        """The scores, and the expected length of their error, in units of the noise."""
        scores, errors = np.empty((len(u), len(self.basis))), np.zeros(len(u))
        for first in range(0, len(u), _BLOCK):
            at = self.metric(u[rows := slice(first, first + _BLOCK)])
            kernel, linear = correlation(at, self._points), _linear(at * self._lengths)
            scores[rows] = kernel @ self._weights + linear @ self._trend
            if with_error:
                fitted = linear @ self._trend_of.T
                rest = kernel - linear @ (self._trend_of.T @ self._covariance)
                left = 1 - ((kernel + rest) * fitted).sum(axis=1)
                left -= np.square(rest @ self._whitener.T).sum(axis=1)
                errors[rows] = np.sqrt(self._amplitude * np.maximum(left, 0) + self.nugget)
        return scores, errors

    def loo_ratios(self, u: Array) -> Array:
        """How many times its own error it was off by, when the nearest run was left out."""
        precisions = np.square(self._whitener).sum(axis=0)
        ratios = np.sqrt(np.square(self._weights).sum(axis=1) / precisions / self._amplitude)
        return np.nan_to_num(ratios)[cdist(self.metric(u), self._points).argmin(axis=1)]

    def slopes(self, u: Array) -> Array:
        """The derivatives of the scores, shape (n, dim, k)."""
        at = self.metric(u)
        pulls = (self._points.T - at[:, :, None]) * falls(correlation(at, self._points))[:, None]
        bends = (pulls.reshape(-1, len(self._points)) @ self._weights).reshape(*at.shape, -1)
        return self._turn @ (bends + self._lengths[:, None] * self._trend[1:])


def _turns(u: Array) -> list[Array]:
    """Maps to the axes that may each need their own length: the parameters, or the runs' own."""
    unit = np.maximum(u.std(axis=0), np.finfo(float).eps)
    centred = (u - u.mean(axis=0)) / unit
    sizes, axes = np.linalg.eigh(centred.T @ centred / len(u))
    return [np.diag(1 / unit), axes / np.sqrt(np.maximum(sizes, _THINNEST)) / unit[:, None]]


def _components(changes: Array, misfit: Misfit) -> tuple[Array, Array, Array]:
    """Each run's scores, the outputs that the components stand for, and each run's depth.

    The outputs without an observation count, together, for as much as one that has.
    """
    white = misfit.whiten(changes)
    depths = np.square(white).sum(axis=1)
    if (others := np.delete(changes, misfit.seen, axis=1)).size:
        usual = np.median(np.abs(others), axis=0) + _NEGLIGIBLE * np.abs(others).max(axis=0)
        white = np.hstack([white, others / np.where(usual > 0, usual, 1) / others.shape[1] ** 0.5])
    root = qr(white.T, mode="raw", overwrite_a=True, check_finite=False)[1]
    axes, sizes, _ = np.linalg.svd(root.T, full_matrices=False)
    kept = max(np.count_nonzero(sizes > max(_NEGLIGIBLE, _THINNEST * sizes[0])), 1)
    axes, sizes = axes[:, :kept], np.maximum(sizes[:kept], _NEGLIGIBLE)
    return axes * sizes * (depths.max() > 0), (axes / sizes).T @ changes, depths


def _linear(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])

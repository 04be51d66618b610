"""Weighted EM for a mixture with a fixed number of components."""

from dataclasses import dataclass

import numpy as np

from medsample._core.clock import check_clock
from medsample._core.types import Array, Indices
from medsample._mixture.kernels import sum_moments, whiten_claims
from medsample._mixture.mixture import Mixture, above_rounding
from medsample._mixture.sums import share_out

_SETTLED = 1e-3  # nats a point; a further step would gain a tenth of a percent in efficiency


@dataclass(frozen=True)
class Moments:
    """What an E step finds. Moments are in each component's own whitened coordinates."""

    log_pdf: Array  # (n,)
    masses: Array  # (k,)
    counts: Array  # (k,) effective numbers of points
    means: Array  # (k, d)
    covariances: Array  # (k, d, d)


class Claims:
    """Weighted points, each to be shared among its `candidates` (n, m) alone; -1 pads the rows.

    They are sorted by component once, so that every E step runs along contiguous memory.
    """

    def __init__(self, points: Array, weights: Array, candidates: Indices, size: int) -> None:
        self.points, self.weights = np.ascontiguousarray(points), np.ascontiguousarray(weights)
        cells = np.flatnonzero(candidates >= 0)
        labels = candidates.ravel()[cells].astype(np.int16)  # short integers sort in linear time
        self.rows = cells[np.argsort(labels, kind="stable")] // candidates.shape[1]
        counts = np.bincount(labels, minlength=size)
        self.starts, self._claiming = np.append(0, counts.cumsum()), counts > 0
        self.own_weights = weights[self.rows]
        self.white = np.empty((points.shape[1], len(cells)))  # as of the last E step

    def totals(self, values: Array) -> Array:
        """Sum one value for each claim into one for each component."""
        sums = np.zeros(len(self._claiming))
        sums[self._claiming] = np.add.reduceat(values, self.starts[:-1][self._claiming])
        return sums


def expect(mixture: Mixture, claims: Claims) -> Moments:
    """The E step."""
    size, dim = mixture.means.shape
    rows, starts, white = claims.rows, claims.starts, claims.white
    shares, tops = np.empty(len(rows)), np.full(len(claims.points), -np.inf)
    components = mixture.log_constants, np.ascontiguousarray(mixture.means), mixture.whiteners
    whiten_claims(claims.points, rows, starts, *components, white, shares, tops)
    totals = np.zeros(len(tops))
    share_out(rows, tops, claims.weights, shares, totals)
    sums, scatters = np.zeros((size, dim)), np.zeros((size, dim, dim))
    sum_moments(white, shares, starts, sums, scatters)
    masses = claims.totals(shares)
    mass = np.maximum(masses, 1e-150)
    means = sums / mass[:, None]
    scatters = (scatters + scatters.transpose(0, 2, 1)) * (1 - np.eye(dim) / 2)
    covariances = scatters / mass[:, None, None] - means[:, :, None] * means[:, None]
    counts = masses**2 / np.maximum(claims.totals(shares * claims.own_weights), 1e-300)
    return Moments(tops + np.log(totals), masses, counts, means, covariances)


def maximise(mixture: Mixture, moments: Moments, anchor: Mixture, trust_anchor: bool) -> Mixture:
    """The M step, shrunk toward `anchor` so that few points cannot collapse a component.

    With `trust_anchor`, a change no larger than sampling noise is not made at all (the rule of
    James and Stein), so a good start is not spoilt by a small sample.
    """
    dim, counts = mixture.dim, moments.counts
    anchor_root = mixture.whiteners @ anchor.cholesky
    anchor_mean = np.einsum("kij,kj->ki", mixture.whiteners, anchor.means - mixture.means)
    covariance_change = anchor_root @ anchor_root.transpose(0, 2, 1) - moments.covariances
    mean_change = anchor_mean - moments.means
    pseudo_count = 1 + dim / 2
    keep_covariance = pseudo_count / (pseudo_count + counts)
    keep_mean = 0.5 / (0.5 + counts)
    if trust_anchor:
        noise = dim / np.maximum(counts, 1e-9)
        signal = np.square(covariance_change).sum(axis=(1, 2)) + 1e-300
        keep_covariance = np.maximum(
            keep_covariance, np.minimum((dim + 1) * noise, signal) / signal
        )
        signal = np.square(mean_change).sum(axis=1) + 1e-300
        keep_mean = np.maximum(keep_mean, np.minimum(noise / 2, signal) / signal)
    covariances = moments.covariances + keep_covariance[:, None, None] * covariance_change
    # Rounding grows with the moments, which are huge when a point lies far from every component.
    size = np.trace(covariances, axis1=1, axis2=2) + np.square(moments.means).sum(axis=1)
    covariances += 1e-12 * size[:, None, None] * np.eye(dim)
    shift = moments.means + keep_mean[:, None] * mean_change
    return Mixture(
        moments.masses / moments.masses.sum(),
        mixture.means + np.einsum("kij,kj->ki", mixture.cholesky, shift),
        above_rounding(mixture.cholesky @ np.linalg.cholesky(covariances)),
    )


def run_em(
    start: Mixture,
    points: Array,
    weights: Array,
    candidates: Indices,
    iterations: int,
    *,
    trust_start: bool = False,
) -> tuple[Mixture, Moments]:
    """Iterate until the fit stops improving. The moments belong to the returned mixture."""
    claims = Claims(points, weights, candidates, len(start))
    mixture, moments = start, expect(start, claims)
    for _ in range(iterations):
        check_clock()
        before = moments.log_pdf
        mixture = maximise(mixture, moments, start, trust_start)
        moments = expect(mixture, claims)
        if weights @ (moments.log_pdf - before) < _SETTLED * weights.sum():
            break
    return mixture, moments

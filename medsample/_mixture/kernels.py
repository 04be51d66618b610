"""Compiled loops for evaluating and fitting normal mixtures.

A whitener is the lower-triangular inverse of a component's Cholesky factor.
"""

import numpy as np

from medsample._core.jit import simd_kernel
from medsample._core.types import Array, Indices

_BLOCK, _LONG_BLOCK = 128, 512  # points: long enough to vectorise, and short enough for the cache
_NEGLIGIBLE = 9.0  # nats below a point's likeliest component


@simd_kernel
def _whiten(offset: Array, whitener: Array, padded: Array, white: Array, total: Array) -> None:
    """Whiten the columns of `offset` into `white`, and put their squared lengths in `total`.

    Points go across the inner loops, so that they vectorise in any dimension. Memory is the
    limit, so each pass takes two rows and four columns of the whitener. For that, the work
    arrays have three spare rows, and `padded` three spare columns too, all zero.
    """
    for i in range(len(whitener)):
        for j in range(i + 1):
            padded[i, j] = whitener[i, j]
    for b in range(_BLOCK):
        total[b] = 0.0
    for i in range(0, len(whitener), 2):
        for b in range(_BLOCK):
            white[i, b] = white[i + 1, b] = 0.0
        for j in range(0, i + 2, 4):
            u0, u1, u2, u3 = padded[i, j], padded[i, j + 1], padded[i, j + 2], padded[i, j + 3]
            v0, v1 = padded[i + 1, j], padded[i + 1, j + 1]
            v2, v3 = padded[i + 1, j + 2], padded[i + 1, j + 3]
            for b in range(_BLOCK):
                x0, x1, x2, x3 = offset[j, b], offset[j + 1, b], offset[j + 2, b], offset[j + 3, b]
                white[i, b] += u0 * x0 + u1 * x1 + u2 * x2 + u3 * x3
                white[i + 1, b] += v0 * x0 + v1 * x1 + v2 * x2 + v3 * x3
        for b in range(_BLOCK):
            total[b] += white[i, b] * white[i, b] + white[i + 1, b] * white[i + 1, b]


@simd_kernel
def squared_distances(points: Array, means: Array, whiteners: Array, out: Array) -> None:
    """Fill `out`, shape (k, n), with squared Mahalanobis distances, at most 1e300."""
    n, dim = points.shape
    block, offset = np.zeros((dim, _BLOCK)), np.zeros((dim + 3, _BLOCK))
    padded, white = np.zeros((dim + 3, dim + 3)), np.zeros((dim + 3, _BLOCK))
    total = np.empty(_BLOCK)
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        for b in range(size):
            for i in range(dim):
                block[i, b] = points[start + b, i]
        for k in range(len(means)):
            for i in range(dim):
                mean = means[k, i]
                for b in range(_BLOCK):
                    offset[i, b] = block[i, b] - mean
            _whiten(offset, whiteners[k], padded, white, total)
            row = out[k, start : start + size]
            for b in range(size):
                row[b] = total[b] if total[b] < 1e300 else 1e300


@simd_kernel
def best_components(log_terms: Array, out: Indices) -> None:
    """Fill `out`, shape (n, m), with each point's likeliest components; -1 pads the rows."""
    n, most = out.shape
    best, floors = np.empty(most), np.full(n, -np.inf)
    for k in range(len(log_terms)):
        for point in range(n):
            floors[point] = max(floors[point], log_terms[k, point] - _NEGLIGIBLE)
    for point in range(n):
        kept = 0
        for k in range(len(log_terms)):
            value = log_terms[k, point]
            if value < floors[point] or (kept == most and not value > best[most - 1]):
                continue
            kept = min(kept + 1, most)
            place = kept - 1
            while place > 0 and value > best[place - 1]:
                best[place], out[point, place] = best[place - 1], out[point, place - 1]
                place -= 1
            best[place], out[point, place] = value, k
        for place in range(kept, most):
            out[point, place] = -1


@simd_kernel
def whiten_claims(
    points: Array,
    rows: Indices,
    starts: Indices,
    log_constants: Array,
    means: Array,
    whiteners: Array,
    white: Array,
    log_terms: Array,
    tops: Array,
) -> None:
    """Whiten the points that each component claims: `rows[starts[k]:starts[k + 1]]` for k.

    Fills `white` (d, claims) and the weighted log-densities `log_terms` (claims,), and raises
    `tops` (n,) to each point's largest term.
    """
    dim = points.shape[1]
    offset, padded = np.zeros((dim + 3, _BLOCK)), np.zeros((dim + 3, dim + 3))
    block, total = np.zeros((dim + 3, _BLOCK)), np.empty(_BLOCK)
    for k in range(len(means)):
        for start in range(starts[k], starts[k + 1], _BLOCK):
            size = min(_BLOCK, starts[k + 1] - start)
            own, terms = rows[start : start + size], log_terms[start : start + size]
            for i in range(dim):
                mean = means[k, i]
                for b in range(size):
                    offset[i, b] = points[np.uintp(own[b]), i] - mean
                for b in range(size, _BLOCK):
                    offset[i, b] = 0.0
            _whiten(offset, whiteners[k], padded, block, total)
            for i in range(dim):
                row = white[i, start : start + size]
                for b in range(size):
                    row[b] = block[i, b]
            for b in range(size):
                terms[b] = log_constants[k] - total[b] / 2
                tops[own[b]] = max(tops[own[b]], terms[b])


@simd_kernel
def sum_moments(white: Array, shares: Array, starts: Indices, sums: Array, scatters: Array) -> None:
    """Add each component's weighted first and second moments of `white` (d, claims).

    `sums` has shape (k, d). Of `scatters` (k, d, d), only the lower triangles are written.
    """
    weighted = np.empty(_LONG_BLOCK)
    for k in range(len(sums)):
        for start in range(starts[k], starts[k + 1], _LONG_BLOCK):
            size = min(_LONG_BLOCK, starts[k + 1] - start)
            own = shares[start : start + size]
            for i in range(len(white)):
                row, total = white[i, start : start + size], 0.0
                for b in range(size):
                    weighted[b] = own[b] * row[b]
                    total += weighted[b]
                sums[k, i] += total
                for j in range(i + 1):
                    row, total = white[j, start : start + size], 0.0
                    for b in range(size):
                        total += weighted[b] * row[b]
                    scatters[k, i, j] += total

"""Compiled sums over a mixture's components, whose exponentials would otherwise set its cost.

Points go across the inner loops, so that they vectorise.
"""

import numpy as np

from medsample._core.jit import simd_kernel
from medsample._core.types import Array, Indices

_LOWEST = -200.0  # nats below a point's largest term; lower terms count as this
_HALVINGS, _ORDER = 10, 11  # bring any exponent within 0.2, where this series has 12 digits


@simd_kernel
def _exp_of_negative(x: float) -> float:
    """exp(x) to 12 digits. Without AVX-512, neither NumPy's nor Numba's own vectorises."""
    small, series = (_LOWEST if x < _LOWEST else x) / 2**_HALVINGS, 1.0
    for order in range(_ORDER, 0, -1):
        series = 1 + series * small * (1 / order)
    for _ in range(_HALVINGS):
        series *= series
    return series


@simd_kernel
def _relative_terms(log_terms: Array, tops: Array) -> None:
    """Put each column's largest in `tops`, and replace `log_terms` by the terms over that."""
    for point in range(len(tops)):
        tops[point] = -1e300
    for k in range(len(log_terms)):
        row = log_terms[k]
        for point in range(len(row)):
            tops[point] = row[point] if row[point] > tops[point] else tops[point]
    for k in range(len(log_terms)):
        row = log_terms[k]
        for point in range(len(row)):
            row[point] = _exp_of_negative(row[point] - tops[point])


def log_sum_exp(terms: Array) -> Array:
    """Sum `terms` (k, n) over the first axis in logs, overwriting them."""
    tops = np.empty(terms.shape[1])
    _relative_terms(terms, tops)
    return tops + np.log(terms.sum(axis=0))


@simd_kernel
def _count_below(terms: Array, levels: Array, labels: Indices) -> None:
    for k in range(len(terms) - 1):
        row = terms[k]
        for point in range(len(row)):
            levels[point] -= row[point]
            labels[point] += levels[point] > 0


def draw_labels(log_terms: Array, rng: np.random.Generator) -> Indices:
    """One row index for each column, with probability in proportion to exp(`log_terms`)."""
    terms, n = log_terms.copy(), log_terms.shape[1]
    _relative_terms(terms, np.empty(n))
    labels = np.zeros(n, dtype=np.intp)
    _count_below(terms, rng.random(n) * terms.sum(axis=0), labels)
    return labels


@simd_kernel
def share_out(rows: Indices, tops: Array, weights: Array, terms: Array, totals: Array) -> None:
    """Turn the log `terms` (claims,) into the shares of their points' `weights` (n,).

    Claim i is on the point `rows[i]`. Each point's sum over its `tops` is added to `totals`.
    """
    for claim in range(len(rows)):
        terms[claim] -= tops[np.uintp(rows[claim])]
    for claim in range(len(rows)):
        terms[claim] = _exp_of_negative(terms[claim])
    for claim in range(len(rows)):
        totals[np.uintp(rows[claim])] += terms[claim]
    for claim in range(len(rows)):
        point = np.uintp(rows[claim])
        terms[claim] *= weights[point] / totals[point]


@simd_kernel
def _sum_half_powers(bases: Array, twice: int, least: float, tops: Array, totals: Array) -> None:
    """Add up each column of `bases` over its `tops`, to the power `twice` / 2, by squaring."""
    power = np.empty(len(tops))
    for k in range(len(bases)):
        row = bases[k]
        for point in range(len(row)):
            ratio = row[point] / tops[point]
            row[point] = ratio if ratio > least else least
            power[point] = np.sqrt(row[point]) if twice % 2 else 1.0
        left = twice // 2
        while left > 1:
            for point in range(len(row)):
                power[point] *= row[point] if left % 2 else 1.0
                row[point] *= row[point]
            left //= 2
        for point in range(len(row)):
            totals[point] += power[point] * row[point]


def log_student_sum(log_heights: Array, distances: Array, dim: int, dof: int) -> Array:
    """The log of the sum over k of exp(`log_heights[k]`) (1 + `distances[k]` / dof)^(-(dof+dim)/2).

    The exponent is half an integer, so no term needs a logarithm or an exponential.
    """
    exponent, highest = (dof + dim) / 2, log_heights.max()
    bases = dof + distances
    np.divide(dof * np.exp((log_heights - highest) / exponent)[:, None], bases, out=bases)
    tops, totals = bases.max(axis=0), np.zeros(bases.shape[1])
    _sum_half_powers(bases, dof + dim, np.exp(_LOWEST / exponent), tops, totals)
    return highest + exponent * np.log(tops) + np.log(totals)

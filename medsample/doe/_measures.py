"""Measures of how well a design fills its box (Garud, Karimi and Kraft 2017)."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from medsample._core.checks import check_choice, check_count
from medsample._core.float_errors import shielded
from medsample._core.types import Array
from medsample.doe._box import check_positive, unit_design

_DISCREPANCIES = ("CD", "WD", "MD", "L2-star", "unanchored")
_BLOCK = 2**20  # numbers held at once, so that memory does not grow as n²


def _row_blocks(x: Array) -> Iterator[slice]:
    rows = max(1, _BLOCK // x.size)
    return (slice(start, start + rows) for start in range(0, len(x), rows))


def _pair_gaps(x: Array) -> Iterator[Array]:
    """The differences between all pairs of rows, in blocks of shape (pairs, d)."""
    index = np.arange(len(x))
    for rows in _row_blocks(x):
        first, second = np.nonzero(index[rows, None] > index)
        if len(first):
            yield x[rows][first] - x[second]


def _log_sum_inverse_distances(x: Array, power: float) -> float:
    with np.errstate(divide="ignore"):
        blocks = [
            np.logaddexp.reduce(-power / 2 * np.log((gaps**2).sum(axis=1)))
            for gaps in _pair_gaps(x)
        ]
    return float(np.logaddexp.reduce(blocks))


def _nearest_distances(x: Array) -> Array:
    return KDTree(x).query(x, k=2)[0][:, 1]


@shielded
def discrepancy(
    x: ArrayLike,
    *,
    method: Literal["CD", "WD", "MD", "L2-star", "unanchored"] = "CD",
    bounds: Any = None,
) -> float:
    """An L2 discrepancy: how far the design is from uniform. Lower is better.

    Parameters
    ----------
    x : array_like, shape (n, d)
    method : {"CD", "WD", "MD", "L2-star", "unanchored"}
        The first four are those of `scipy.stats.qmc.discrepancy`, where the centred, wrap-around
        and mixture discrepancies are squares and the star discrepancy is a root. The unanchored
        one averages over all boxes inside the cube, and is a root.
    bounds : sequence of (low, high), dict or scipy.optimize.Bounds, optional
        The box of `x`, by default the unit cube. Every measure scales it to the unit cube first.

    Examples
    --------
    >>> from medsample import doe
    >>> round(doe.discrepancy(doe.grid(5, 2), method="unanchored"), 6)
    0.040397
    """
    check_choice("method", method, _DISCREPANCIES)
    unit, _ = unit_design(x, bounds)
    if method != "unanchored":
        return float(qmc.discrepancy(unit, method=method))
    n, d = unit.shape
    pairs = sum(
        (np.minimum(unit[rows, None], unit) - unit[rows, None] * unit).prod(axis=2).sum()
        for rows in _row_blocks(unit)
    )
    square = 12.0**-d - 2 * (unit * (1 - unit) / 2).prod(axis=1).mean() + pairs / n**2
    return float(np.sqrt(max(square, 0.0)))


@shielded
def kl_divergence(x: ArrayLike, *, bounds: Any = None) -> float:
    """The Kullback–Leibler criterion, ∫ f log f for the design's density f. Lower is better.

    It is estimated from nearest-neighbour distances, by the method of Kozachenko and Leonenko.
    Uniform random points give about zero in few dimensions, and evenly spread ones less.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.

    Examples
    --------
    >>> from medsample import doe
    >>> doe.kl_divergence(doe.grid(5, 2)) < 0
    True
    """
    unit, _ = unit_design(x, bounds, min_rows=2)
    n, d = unit.shape
    log_ball = d / 2 * np.log(np.pi) - special.gammaln(d / 2 + 1)
    with np.errstate(divide="ignore"):
        log_radius = np.log(_nearest_distances(unit)).mean()
    return -float(d * log_radius + log_ball + special.digamma(n) + np.euler_gamma)


@shielded
def min_distance(x: ArrayLike, *, bounds: Any = None) -> float:
    """The smallest Euclidean distance between two points. Higher is better.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.

    Examples
    --------
    >>> from medsample import doe
    >>> doe.min_distance(doe.grid(5, 2))
    0.25
    """
    return float(_nearest_distances(unit_design(x, bounds, min_rows=2)[0]).min())


@shielded
def phi_p(x: ArrayLike, p: float = 10, *, bounds: Any = None) -> float:
    """Morris and Mitchell's φp: the sum over pairs of distance^-p, to the power 1/p.

    Lower is better. As p grows, it tends to the inverse of `min_distance`.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.
    p : float
        A positive power.

    Examples
    --------
    >>> from medsample import doe
    >>> round(doe.phi_p([[0, 0], [0, 0.5]]), 6)
    2.0
    """
    check_positive("p", p, "10")
    return float(np.exp(_log_sum_inverse_distances(unit_design(x, bounds, min_rows=2)[0], p) / p))


@shielded
def potential_energy(x: ArrayLike, *, bounds: Any = None) -> float:
    """Audze and Eglajs's energy: the sum over pairs of distance^-2. Lower is better.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.

    Examples
    --------
    >>> from medsample import doe
    >>> round(doe.potential_energy(doe.grid(2, 2)), 6)
    5.0
    """
    return phi_p(x, 2, bounds=bounds) ** 2


@shielded
def maxpro_measure(x: ArrayLike, *, bounds: Any = None) -> float:
    """The mean over pairs of 1 / ∏(xᵢₗ − xⱼₗ)², to the power 1/d. Lower is better.

    It is infinite if two points share a value in any column.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.

    Examples
    --------
    >>> from medsample import doe
    >>> round(doe.maxpro_measure([[0, 0], [0.5, 0.5]]), 6)
    4.0
    """
    unit, _ = unit_design(x, bounds, min_rows=2)
    n, d = unit.shape
    with np.errstate(divide="ignore"):
        blocks = [
            np.logaddexp.reduce(-2 * np.log(np.abs(gaps)).sum(axis=1)) for gaps in _pair_gaps(unit)
        ]
    return float(np.exp((np.logaddexp.reduce(blocks) - np.log(n * (n - 1) / 2)) / d))


@shielded
def spanning_tree_measure(x: ArrayLike, *, bounds: Any = None) -> tuple[float, float]:
    """The mean and standard deviation of the edge lengths of the minimum spanning tree.

    A high mean with a low deviation is best.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.

    Examples
    --------
    >>> from medsample import doe
    >>> doe.spanning_tree_measure(doe.grid(3, 2))
    (0.5, 0.0)
    """
    unit, _ = unit_design(x, bounds, min_rows=2)
    # Prim's algorithm. SciPy's graphs need n² memory, and read a zero length as no edge.
    newest, rest, reach, edges = unit[:1], unit[1:], np.full(len(unit) - 1, np.inf), []
    while len(rest):
        reach = np.minimum(reach, cdist(newest, rest)[0])
        nearest = reach.argmin()
        edges.append(reach[nearest])
        newest = rest[[nearest]]
        rest, reach = np.delete(rest, nearest, axis=0), np.delete(reach, nearest)
    return float(np.mean(edges)), float(np.std(edges))


def _centred_powers(x: ArrayLike, moment: int, bounds: Any) -> Array:
    powers = unit_design(x, bounds, min_rows=2)[0] ** check_count("moment", moment)
    powers -= powers[0]  # so that a constant column is exactly zero
    return powers - powers.mean(axis=0)


@shielded
def max_correlation(x: ArrayLike, *, moment: int = 1, bounds: Any = None) -> float:
    """The largest absolute Pearson correlation between two columns. Lower is better.

    A constant column counts as uncorrelated with the others.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.
    moment : int
        Each coordinate is raised to this power first.

    Examples
    --------
    >>> from medsample import doe
    >>> round(doe.max_correlation(doe.grid(2, 3)), 6)
    0.0
    """
    centred = _centred_powers(x, moment, bounds)
    norms = np.linalg.norm(centred, axis=0)
    centred /= np.where(norms > 0, norms, 1.0)
    return float(np.abs(np.triu(centred.T @ centred, 1)).max())


@shielded
def max_covariance(x: ArrayLike, *, moment: int = 1, bounds: Any = None) -> float:
    """The largest absolute covariance between two columns, with divisor n. Lower is better.

    Parameters
    ----------
    x, moment, bounds
        As for `max_correlation`.

    Examples
    --------
    >>> from medsample import doe
    >>> doe.max_covariance([[0, 0], [1, 1]])
    0.25
    """
    centred = _centred_powers(x, moment, bounds)
    return float(np.abs(np.triu(centred.T @ centred, 1)).max() / len(centred))

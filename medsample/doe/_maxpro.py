"""Maximum projection designs (Joseph, Gul and Ba 2015)."""

from typing import Any

import numpy as np

from medsample._core.checks import make_rng
from medsample._core.float_errors import shielded
from medsample._core.jit import simd_kernel
from medsample._core.types import Array, Seed
from medsample.doe import _swap_search as swaps
from medsample.doe._box import Box
from medsample.doe._descent import descend
from medsample.doe._latin import check_shape, optimised_lhd
from medsample.doe._swap_search import MAXPRO_SCALE

MAX_RUNS = 2000


@simd_kernel
def log_energy(columns: Array) -> tuple[float, Array]:
    """The log of the MaxPro sum for a (d, n) design, up to a constant, and its gradient."""
    d, n = columns.shape
    gradient, terms, energy = np.zeros((d, n)), np.empty(n), 0.0
    for i in range(1, n):
        for j in range(i):
            terms[j] = 1.0
        for k in range(d):
            for j in range(i):
                terms[j] *= MAXPRO_SCALE * (columns[k, i] - columns[k, j]) ** 2
        for j in range(i):
            terms[j] = 1.0 / terms[j]
            energy += terms[j]
        for k in range(d):
            pull, value = 0.0, columns[k, i]
            for j in range(i):
                force = 2.0 * terms[j] / (value - columns[k, j])
                gradient[k, j] += force
                pull += force
            gradient[k, i] -= pull
    for k in range(d):
        for j in range(n):
            gradient[k, j] /= energy
    return np.log(energy), gradient


def _refine(design: Array, n_steps: int) -> Array:
    """Move the levels of each column, keeping their order.

    A tie has infinite energy, so the search runs over the logs of the gaps between levels, where
    no step can reach one. The end levels go to 0 and 1, as they do at any optimum.
    """
    n, d = design.shape
    ranks = np.argsort(np.argsort(design.T, axis=1), axis=1)
    order = np.argsort(ranks, axis=1)

    def place(log_gaps: Array) -> tuple[Array, Array]:
        gaps = np.exp(log_gaps)
        gaps /= gaps.sum(axis=1, keepdims=True)
        return gaps, np.hstack([np.zeros((d, 1)), np.cumsum(gaps, axis=1)])

    def objective(log_gaps: Array) -> tuple[float, Array]:
        gaps, levels = place(log_gaps)
        value, gradient = log_energy(np.take_along_axis(levels, ranks, axis=1))
        by_level = np.take_along_axis(gradient, order, axis=1)
        by_gap = np.cumsum(by_level[:, :0:-1], axis=1)[:, ::-1]
        return value, gaps * (by_gap - (gaps * by_gap).sum(axis=1, keepdims=True))

    log_gaps, _ = descend(objective, np.zeros((d, n - 1)), n_steps, limits=(-5.0, 5.0))
    return np.take_along_axis(place(log_gaps)[1], ranks, axis=1).T.copy()


@shielded
def maxpro(
    n: int,
    d: int,
    *,
    latin: bool = False,
    bounds: Any = None,
    effort: float = 1.0,
    random_seed: Seed = None,
) -> Array:
    """A maximum projection design, which fills the space of every subset of the inputs.

    It minimises `maxpro_measure`. Choose it when only some of the inputs may matter.

    Parameters
    ----------
    n, d : int
        The numbers of runs (at most 2,000) and of inputs (at most 200).
    latin : bool
        If true, return a Latin hypercube on the midpoints of its strata. By default that design
        is refined continuously, which lowers the measure and puts points on the boundary.
    bounds, effort, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> refined = doe.maxpro(20, 3, random_seed=0)
    >>> latin = doe.maxpro(20, 3, latin=True, random_seed=0)
    >>> doe.maxpro_measure(refined) < doe.maxpro_measure(latin)
    True
    """
    n, d = check_shape(n, d, MAX_RUNS)
    box = Box.parse(bounds, d)
    design = optimised_lhd(swaps.MAXPRO, n, d, effort, make_rng(random_seed))
    if not latin and n > 1:
        design = _refine(design, n_steps=100)
    return box.from_unit(design)

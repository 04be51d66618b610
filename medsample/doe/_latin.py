"""Optimised Latin hypercubes."""

from typing import Any

import numpy as np

from medsample._core.checks import make_rng
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Seed
from medsample.doe import _swap_search as swaps
from medsample.doe._box import Box, check_positive, check_size

_REMEDY = "Use `scipy.stats.qmc.Sobol` or `scipy.stats.qmc.LatinHypercube` at this size."


def check_shape(n: Any, d: Any, max_runs: int = swaps.MAX_RUNS) -> tuple[int, int]:
    """The checked numbers of runs and inputs of a design that is to be optimised."""
    return check_size("n", n, max_runs, _REMEDY), check_size("d", d, swaps.MAX_INPUTS, _REMEDY)


def count_swaps(criterion: int, n: int, d: int, effort: float = 1.0) -> int:
    """How many swaps to try. Each costs O(n), so the count is level from 67 to 1,000 runs."""
    check_positive("effort", effort, "1 or 10")
    per_column = max(min(300 * n, 20_000), 20 * n)
    share = {swaps.MAXPRO: 8.0, swaps.DISCREPANCY: 0.25}.get(criterion, 1.0)
    return int(effort * share * per_column * d)


def optimised_lhd(criterion: int, n: int, d: int, effort: float, rng: np.random.Generator) -> Array:
    """A Latin hypercube on the midpoints of its strata, in the unit cube."""
    start = (np.argsort(rng.random((n, d)), axis=0) + 0.5) / n
    return swaps.search(start, criterion, count_swaps(criterion, n, d, effort), rng)


def _scaled_lhd(
    criterion: int, n: int, d: int, bounds: Any, effort: float, random_seed: Seed
) -> Array:
    n, d = check_shape(n, d)
    box = Box.parse(bounds, d)
    return box.from_unit(optimised_lhd(criterion, n, d, effort, make_rng(random_seed)))


@shielded
def maximin_lhd(
    n: int, d: int, *, bounds: Any = None, effort: float = 1.0, random_seed: Seed = None
) -> Array:
    """A Latin hypercube whose points keep far apart.

    It minimises the φp criterion of Morris and Mitchell, with Euclidean distances and p = 16.

    Parameters
    ----------
    n, d : int
        The numbers of runs (at most 5,000) and of inputs (at most 200).
    bounds : sequence of (low, high), dict or scipy.optimize.Bounds, optional
        The range of each input. The default is the unit cube.
    effort : float
        Multiplies the length of the search, and so its time.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (n, d)
        Each column holds the midpoints of n equal strata.

    Examples
    --------
    >>> from medsample import doe
    >>> x = doe.maximin_lhd(5, 2, bounds=[(0, 10), (0, 1)], random_seed=0)
    >>> sorted(x[:, 0].tolist())
    [1.0, 3.0, 5.0, 7.0, 9.0]
    """
    return _scaled_lhd(swaps.MAXIMIN, n, d, bounds, effort, random_seed)


@shielded
def uniform_lhd(
    n: int, d: int, *, bounds: Any = None, effort: float = 1.0, random_seed: Seed = None
) -> Array:
    """A Latin hypercube of low centred L2 discrepancy, suited to estimating means.

    Parameters
    ----------
    n, d, bounds, effort, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.discrepancy(doe.uniform_lhd(20, 2, random_seed=0)) < 0.001
    True
    """
    return _scaled_lhd(swaps.DISCREPANCY, n, d, bounds, effort, random_seed)


@shielded
def uncorrelated_lhd(
    n: int, d: int, *, bounds: Any = None, effort: float = 1.0, random_seed: Seed = None
) -> Array:
    """A Latin hypercube that minimises the sum of squared correlations between its columns.

    It suits linear regression. It does nothing to keep points apart.

    Parameters
    ----------
    n, d, bounds, effort, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.max_correlation(doe.uncorrelated_lhd(30, 4, random_seed=0)) < 0.01
    True
    """
    return _scaled_lhd(swaps.CORRELATION, n, d, bounds, effort, random_seed)

"""Designs with a regular construction: grids, strata, lattices and Hammersley points."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from medsample._core.checks import check_count, make_rng
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Indices, Seed
from medsample.doe._box import Box, as_numbers, check_size

MAX_VALUES = 10**8  # n × d, which is 800 MB
MAX_LATTICE_SEARCH = 100_000


def _check_values(n: int, d: int) -> None:
    if n * d > MAX_VALUES:
        raise ValueError(
            f"The design would hold about 10^{math.log10(n * d):.0f} numbers, over the limit of "
            f"{MAX_VALUES:,}. Ask for fewer runs, levels or inputs."
        )


def _cells(levels: int | Sequence[int], d: int | None) -> tuple[Indices, Indices]:
    """Every combination of levels, with the last input changing fastest, and their counts."""
    if np.ndim(levels) == 0:
        if d is None:
            raise ValueError("Give `d`, or give `levels` as one count for each input.")
        counts = [check_count("levels", levels)] * check_count("d", d)
    else:
        counts = [check_count("levels", count) for count in np.asarray(levels).tolist()]
        if not counts or (d is not None and d != len(counts)):
            raise ValueError(f"`levels` must have a count for each input, but has {len(counts)}.")
    n = math.prod(counts)
    _check_values(n, len(counts))
    return np.arange(n)[:, None] // (n // np.cumprod(counts)) % counts, np.array(counts)


@shielded
def grid(
    levels: int | Sequence[int], d: int | None = None, *, centered: bool = False, bounds: Any = None
) -> Array:
    """A full factorial design.

    Parameters
    ----------
    levels : int or sequence of int
        The number of levels of every input, or of each.
    d : int, optional
        The number of inputs, needed when `levels` is one number.
    centered : bool
        Put the levels at the midpoints of equal strata. By default they include both ends.
    bounds
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (product of the levels, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.grid([2, 3]).tolist()
    [[0.0, 0.0], [0.0, 0.5], [0.0, 1.0], [1.0, 0.0], [1.0, 0.5], [1.0, 1.0]]
    """
    cells, counts = _cells(levels, d)
    unit = np.where(centered | (counts == 1), (cells + 0.5) / counts, cells / (counts - 1).clip(1))
    return Box.parse(bounds, len(counts)).from_unit(unit)


@shielded
def stratified(
    levels: int | Sequence[int],
    d: int | None = None,
    *,
    per_cell: int = 1,
    bounds: Any = None,
    random_seed: Seed = None,
) -> Array:
    """Stratified Monte Carlo: uniform random points in each cell of a grid.

    Parameters
    ----------
    levels, d
        The number of strata of each input, as for `grid`.
    per_cell : int
        The number of points in each cell.
    bounds, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (per_cell × product of the levels, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.stratified(4, 2, random_seed=0).shape
    (16, 2)
    """
    cells, counts = _cells(levels, d)
    per_cell = check_count("per_cell", per_cell)
    _check_values(len(cells) * per_cell, len(counts))
    cells = np.repeat(cells, per_cell, axis=0)
    unit = (cells + make_rng(random_seed).random(cells.shape)) / counts
    return Box.parse(bounds, len(counts)).from_unit(unit)


@shielded
def hammersley(n: int, d: int, *, bounds: Any = None) -> Array:
    """Hammersley points: k/n and then Halton's sequence, for k = 0, …, n − 1.

    Their columns become correlated beyond about ten inputs; use Sobol points there.

    Parameters
    ----------
    n, d : int
        The numbers of runs and of inputs.
    bounds
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.hammersley(4, 2).tolist()
    [[0.0, 0.0], [0.25, 0.5], [0.5, 0.25], [0.75, 0.75]]
    """
    n, d = check_count("n", n), check_count("d", d)
    _check_values(n, d)
    rest = qmc.Halton(d - 1, scramble=False).random(n) if d > 1 else np.empty((n, 0))
    return Box.parse(bounds, d).from_unit(np.column_stack([np.arange(n) / n, rest]))


def _search_generator(n: int, d: int) -> Indices:
    """Choose each entry in turn for the least wrap-around discrepancy, which is a single sum."""
    check_size("n", n, MAX_LATTICE_SEARCH, "Pass a `generator`, or use `scipy.stats.qmc.Sobol`.")
    steps = np.arange(n)
    unused = 1 + np.flatnonzero(np.gcd(steps + 1, n) == 1)
    if len(unused) < d:
        raise ValueError(
            f"A lattice of n = {n} runs has at most {len(unused)} distinct columns, but `d` is "
            f"{d}. Choose a prime `n` above `d`."
        )
    factors = (1.5 - steps / n * (1 - steps / n)) * 0.75  # of mean 1, so products stay in range
    product = np.ones(n)
    generator: list[int] = []
    for _ in range(d):
        # g and n − g mirror each other, so the second is a last resort.
        options = unused[~np.isin(n - unused, generator)] if generator else unused[:1]
        options = options if len(options) else unused
        options = options[:: 1 + len(options) * n // 2**23]
        scores = np.array([product @ factors[steps * option % n] for option in options])
        generator.append(options[np.argmax(scores <= scores.min() * (1 + 1e-13))])
        product *= factors[steps * generator[-1] % n]
        unused = unused[unused != generator[-1]]
    return np.array(generator)


def _check_generator(generator: ArrayLike, n: int, d: int) -> Indices:
    values = as_numbers("generator", generator)
    if values.shape == (d,) and np.isfinite(values).all() and (values == values.round()).all():
        whole = (values % n).astype(np.intp)
        if len(set(whole)) == d and (np.gcd(whole, n) == 1).all():
            return whole
    raise ValueError(
        f"`generator` must be {d} whole numbers, distinct modulo n = {n} and sharing no factor "
        f"with it, but got {generator!r}."
    )


@shielded
def lattice(n: int, d: int, *, generator: ArrayLike | None = None, bounds: Any = None) -> Array:
    """Good lattice points: the fractional parts of (2kg − 1) / 2n, for k = 1, …, n.

    Parameters
    ----------
    n, d : int
        The numbers of runs and of inputs. A prime n leaves the most choice of generator.
    generator : array_like of int, shape (d,), optional
        The vector g, whose entries are distinct and coprime to n. By default they are chosen one
        at a time for low wrap-around discrepancy, for n up to 100,000.
    bounds
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)
        A Latin hypercube.

    Examples
    --------
    >>> from medsample import doe
    >>> (68 * doe.lattice(34, 2, generator=[1, 21])[:2]).round().tolist()  # Fibonacci
    [[1.0, 41.0], [3.0, 15.0]]
    """
    n, d = check_count("n", n), check_count("d", d)
    _check_values(n, d)
    box = Box.parse(bounds, d)
    if generator is None:
        vector = _search_generator(n, d) if n > 1 else np.ones(d, np.intp)
    else:
        vector = _check_generator(generator, n, d)
    return box.from_unit(((np.arange(1, n + 1)[:, None] * vector - 1) % n + 0.5) / n)

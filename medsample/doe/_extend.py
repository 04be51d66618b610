"""Growing a Latin hypercube, plainly or by bins (Loeppky, Moore and Williams 2009, section 4.2)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.checks import check_count, make_rng
from medsample._core.errors import warn
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Indices, Seed
from medsample.doe import _swap_search as swaps
from medsample.doe._box import as_points, in_order_of, unit_design
from medsample.doe._latin import check_shape, count_swaps


def _cell(position: Array, count: int, right_closed: bool) -> Indices:
    """Which of `count` equal parts of [0, 1] holds each position."""
    index = np.ceil(position * count - 1e-9) - 1 if right_closed else np.floor(position * count)
    return np.clip(index, 0, count - 1).astype(np.intp)


def choose_bins(old: Array, m: int, levels: int, rng: np.random.Generator) -> Indices:
    """Bins for m new runs that balance each column, and make runs share as few bins as they can."""
    n, d = old.shape
    old_bins, bins = _cell(old, levels, right_closed=True), np.empty((m, d))
    for k in range(d):
        counts = np.bincount(old_bins[:, k], minlength=levels) + rng.random(levels) / 2
        for i in rng.permutation(m):
            bins[i, k] = emptiest = counts.argmin()
            counts[emptiest] += 1
    n_swaps = count_swaps(swaps.COINCIDENCE, m, d)
    found = swaps.search(np.vstack([old_bins, bins]), swaps.COINCIDENCE, n_swaps, rng, n_fixed=n)
    return found[n:].astype(np.intp)


def _free_midpoints(taken: Array, count: int, right_closed: bool) -> Array:
    """The midpoints of `count` empty strata, out of len(taken) + count that divide [0, 1]."""
    n_strata = len(taken) + count
    free = np.setdiff1d(np.arange(n_strata), _cell(taken, n_strata, right_closed))
    midpoints = (free + 0.5) / n_strata
    if len(free) == count:
        return midpoints
    # Old points share strata, which leaves spare ones. Fill the widest gaps.
    room, picks = np.abs(midpoints[:, None] - taken).min(axis=1), []
    for _ in range(count):
        picks.append(midpoints[room.argmax()])
        room = np.minimum(room, np.abs(midpoints - picks[-1]))
    return np.array(picks)


def binned_batch(
    old: Array, bins: Indices, levels: int, effort: float, rng: np.random.Generator
) -> Array:
    """New runs in the given bins, on strata that no old run holds, arranged for distance."""
    n, d = old.shape
    # Bins follow the paper. A plain Latin hypercube follows SciPy, whose strata are [a, b).
    right_closed = levels > 1
    old_bins, new = _cell(old, levels, right_closed), np.empty(bins.shape)
    for k in range(d):
        for level in np.unique(bins[:, k]):
            rows = bins[:, k] == level
            taken = old[old_bins[:, k] == level, k] * levels - level
            midpoints = _free_midpoints(taken, int(rows.sum()), right_closed)
            new[rows, k] = (level + rng.permutation(midpoints)) / levels
    n_swaps = count_swaps(swaps.MAXIMIN, len(new), d, effort)
    found = swaps.search(np.vstack([old, new]), swaps.MAXIMIN, n_swaps, rng, n_fixed=n, bins=bins)
    return found[n:]


def _check_bins(bins: ArrayLike, m: int, d: int, levels: int) -> Indices:
    values = as_points("bins", bins)
    if values.shape != (m, d):
        raise ValueError(f"`bins` must have shape ({m}, {d}), a row a new run, not {values.shape}.")
    if not np.isin(values, np.arange(levels)).all():
        raise ValueError(
            f"`bins` must hold whole numbers from 0 to {levels - 1}, since `levels` is {levels}."
        )
    return values.astype(np.intp)


@shielded
def extend_lhd(
    x: ArrayLike,
    m: int,
    *,
    levels: int = 1,
    bins: ArrayLike | None = None,
    bounds: Any = None,
    effort: float = 1.0,
    random_seed: Seed = None,
) -> Array:
    """Grow a Latin hypercube by m runs, which take the strata that the old runs leave empty.

    The result is a Latin hypercube if `x` is one and m is a multiple of n. Otherwise old runs may
    share a stratum, and a warning says so.

    Parameters
    ----------
    x : array_like, shape (n, d)
        The design so far.
    m : int
        The number of runs to add. n + m may be at most 5,000.
    levels : int
        Above 1, build a sequential bin-based Latin hypercube (Loeppky et al. 2009). Each input is
        cut into this many bins, and each bin into as many strata (a, b] as it will hold runs.
    bins : array_like of int, shape (m, d), optional
        The bin of each new run, from 0 to `levels` − 1. By default the bins are chosen to balance
        each input and to complement those of `x`.
    bounds, effort, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n + m, d)
        The rows of `x`, unchanged, and then the new runs.

    Examples
    --------
    >>> from medsample import doe
    >>> first = doe.maximin_lhd(10, 3, random_seed=0)
    >>> doe.extend_lhd(first, 10, random_seed=0).shape
    (20, 3)
    """
    points = as_points("x", in_order_of(bounds, x))
    old, box = unit_design(points, bounds)
    m, rng = check_count("m", m), make_rng(random_seed)
    total, d = check_shape(len(old) + m, old.shape[1])
    levels = check_count("levels", levels)
    if bins is not None:
        chosen = _check_bins(bins, m, d, levels)
    else:
        chosen = choose_bins(old, m, levels, rng) if levels > 1 else np.zeros((m, d), np.intp)
    new = binned_batch(old, chosen, levels, effort, rng)
    if levels == 1 and (np.diff(np.sort(_cell(old, total, False), axis=0), axis=0) == 0).any():
        warn(
            f"Some old runs share one of the {total} strata, so the result is only close to a "
            "Latin hypercube. For an exact one, start from one and add a multiple of its size."
        )
    return np.vstack([points, box.from_unit(new)])

"""Sampling frames: which cells exist, how a start is drawn, and its chance of hitting them."""

import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from medsample._core.checks import check_count
from medsample.doe._cluster.rooks import Cell, Cells, rook_numbers, share_level


class Grid:
    """A full grid of n levels in each factor, started from a random Latin hypercube."""

    def __init__(self, shape: Any) -> None:
        if isinstance(shape, str) or not np.iterable(shape) or not len(shape := tuple(shape)):
            raise TypeError(
                f"`shape` must give each factor's number of levels, such as (4, 4), not {shape!r}."
            )
        if any(np.ndim(levels) for levels in shape):
            raise TypeError("`shape` must be like (4, 4). For a mask, use `doe.adaptive_plhd`.")
        if 0 in shape:
            raise ValueError(f"The region is empty: `shape` {shape} has a factor with no levels.")
        self.shape = tuple(check_count("shape", levels) for levels in shape)
        if len(set(self.shape)) > 1:
            raise ValueError(
                "A Latin hypercube needs the same number of levels in every factor, but `shape` "
                f"is {self.shape}. Use `doe.adaptive_plhd` with `mask=np.ones({self.shape}, bool)`."
            )
        self.n, self.p = self.shape[0], len(self.shape)
        self.size = self.n**self.p
        # 1 - π_i π_j / π_ij, the same for any two cells that can be drawn together
        self.pair_factor = 1 - (1 - 1 / self.n) ** (self.p - 1)
        self.latin_axes = range(1, self.p)

    @property
    def omitted_squares(self) -> float:
        """The least c with Σ y_i y_j ≥ -c Σ y_i², over the pairs of cells that share a level."""
        return (self.n - 1) ** (self.p - 2) + 1 if min(self.n, self.p) > 1 else 0

    def __contains__(self, cell: Cell) -> bool:
        return all(0 <= level < self.n for level in cell)

    def draw(self, rng: np.random.Generator) -> Cells:
        """A Latin hypercube, each as likely as any other."""
        others = (rng.permutation(self.n).tolist() for _ in range(1, self.p))
        return tuple(zip(range(self.n), *others, strict=True))

    def check_start(self, initial: Any, *, partial: bool = False) -> Cells:
        """`initial` as cells, if it is a Latin hypercube (or part of one, when `partial`)."""
        cells = _check_cells(initial, self)
        if len(cells) != self.n and not partial:
            raise ValueError(
                f"`initial` is not a Latin hypercube: it needs {self.n} cells, one for each "
                f"level, but has {len(cells)}."
            )
        for axis in range(self.p):
            _check_no_repeat(cells, axis)
        return cells

    def hit_probability(self, cells: Cells, max_states: int) -> Fraction | None:
        """The chance that the start includes any of `cells`, or None if that costs too much."""
        return _hit_probability(cells, self.n, self.p, max_states)

    def hit_probability_given(self, cells: Cells, drawn: Cell, max_states: int) -> Fraction | None:
        """The same for starts that include `drawn`, whose other cells fill a smaller grid."""
        left = tuple(cell for cell in cells if not share_level(cell, drawn))
        return _hit_probability(left, self.n - 1, self.p, max_states)

    def cell_probability(self, cell: Cell) -> Fraction:
        """The chance that the start includes `cell`."""
        return Fraction(self.n, self.size)


class Region:
    """The true cells of a mask, started from one random cell at each level of the first factor."""

    pair_factor = 0.0  # the levels are drawn independently
    omitted_squares = 1.0
    latin_axes = range(0)

    def __init__(self, mask: Any) -> None:
        try:
            array = np.asarray(mask)
        except ValueError:
            raise ValueError("`mask` must be rectangular. Pad its rows with False.") from None
        if array.ndim < 2 or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
            raise ValueError(
                "`mask` must be a Boolean array with one axis for each of two or more factors, "
                "and True for the cells of the region."
            )
        if not array.any():
            raise ValueError("The region is empty: `mask` has no True cell.")
        self.mask = array.astype(bool)
        self.shape, self.p, self.size = array.shape, array.ndim, int(self.mask.sum())
        cells = np.argwhere(self.mask)
        levels, firsts = np.unique(cells[:, 0], return_index=True)
        self.slices = dict(zip(levels.tolist(), np.split(cells, firsts[1:]), strict=True))
        self.n = len(self.slices)

    def __contains__(self, cell: Cell) -> bool:
        inside = all(0 <= level < n for level, n in zip(cell, self.shape, strict=True))
        return inside and bool(self.mask[cell])

    def draw(self, rng: np.random.Generator) -> Cells:
        """A probability-based Latin hypercube, each as likely as any other."""
        return tuple(tuple(c[rng.integers(len(c))].tolist()) for c in self.slices.values())

    def check_start(self, initial: Any) -> Cells:
        """`initial` as cells, if it is a probability-based Latin hypercube."""
        cells = _check_cells(initial, self)
        _check_no_repeat(cells, 0)
        if missing := sorted(set(self.slices) - {cell[0] for cell in cells}):
            raise ValueError(
                f"`initial` is not a Latin hypercube: it has no cell at level {missing[0]} of "
                "factor 0. Give one for each level that meets the region."
            )
        return cells

    def hit_probability(self, cells: Cells, max_states: int) -> Fraction:
        """The chance that the start includes any of `cells`: (1.3)."""
        counts = Counter(cell[0] for cell in cells)
        misses = (1 - Fraction(count, len(self.slices[level])) for level, count in counts.items())
        return Fraction(1) - math.prod(misses)

    def hit_probability_given(self, cells: Cells, drawn: Cell, max_states: int) -> Fraction:
        """The same for starts that include `drawn`."""
        return self.hit_probability(tuple(c for c in cells if c[0] != drawn[0]), max_states)

    def cell_probability(self, cell: Cell) -> Fraction:
        """The chance that the start includes `cell`."""
        return Fraction(1, len(self.slices[cell[0]]))


Frame: TypeAlias = Grid | Region


def neighbours(frame: Frame, cell: Cell) -> Iterator[Cell]:
    """The cells of the frame that are one level away in one factor."""
    for axis, level in enumerate(cell):
        for step in (-1, 1):
            if (other := (*cell[:axis], level + step, *cell[axis + 1 :])) in frame:
                yield other


def _hit_probability(cells: Cells, n: int, p: int, max_states: int) -> Fraction | None:
    """Theorem 1 of Li (2015), summed in fractions."""
    on_level = Counter(level for cell in cells for level in enumerate(cell))
    if cells and max(on_level.values()) == n ** (p - 1):
        return Fraction(1)  # every Latin hypercube crosses a full slice
    counts = rook_numbers(cells, max_states)
    if counts is None:
        return None
    terms = (Fraction((-1) ** j * q, math.perm(n, j) ** (p - 1)) for j, q in enumerate(counts))
    return Fraction(1) - sum(terms)


def _check_cells(initial: Any, frame: Frame) -> Cells:
    try:
        array = np.asarray(list(initial), dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != frame.p:
        raise ValueError(
            f"`initial` must list the cells of a Latin hypercube, each as {frame.p} levels."
        )
    if not np.isfinite(array).all() or (array != np.round(array)).any():
        raise ValueError(
            "`initial` must hold whole, zero-based levels. Convert a Latin hypercube on the unit "
            "cube with `np.floor(points * n)`."
        )
    cells = tuple(tuple(map(int, row)) for row in array)
    for cell in cells:
        if cell not in frame:
            raise ValueError(
                f"`initial` is not a Latin hypercube of this region: cell {cell} lies outside it. "
                "Levels count from zero."
            )
    return cells


def _check_no_repeat(cells: Cells, axis: int) -> None:
    level, count = Counter(cell[axis] for cell in cells).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"`initial` is not a Latin hypercube: {count} of its cells are at level {level} of "
            f"factor {axis}. Use each level once."
        )

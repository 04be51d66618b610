"""Guess how a model's components could be relabelled, from its parameters' names and order.

Nothing here is evaluated. A labelling is an array of free columns with a row for each component.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from medsample._core.types import Indices
from medsample._mixture.simplex import UNBOUNDED_CHARTS, UNIT_CHARTS
from medsample._mixture.symmetry import NaturalCoordinates
from medsample._target.space import Space

_MAX_COMPONENTS = 12  # a longer axis counts data or groups, not a mixture's components
_MAX_SUBSETS = 31  # of the variables that have as many components: every subset of five
_MAX_BY_ORDER = 30  # parameters; more have too many possible layouts to try without names
_FEW_SHARED = 2  # parameters that belong to no component, such as one noise scale


class Move(NamedTuple):
    """Exchange the columns `one` and `other`, and the first weight with another; negate some."""

    one: Sequence[int] = ()
    other: Sequence[int] = ()
    negated: Sequence[int] = ()
    weight: int = 0

    def as_map(self, coordinates: NaturalCoordinates) -> tuple[Indices, np.ndarray]:
        """The order and signs that do this to `coordinates`."""
        size, first = coordinates.bounds.shape[1], len(coordinates.plain)
        one, other, negated = (np.searchsorted(coordinates.plain, part) for part in self[:3])
        if self.weight:
            one, other = np.r_[one, first], np.r_[other, first + self.weight]
        order, signs = np.arange(size), np.ones(size)
        order[one], order[other], signs[negated] = other, one, -1
        return order, signs

    def leaves(self, columns: range) -> bool:
        return not set(columns) & {*self.one, *self.other, *self.negated}


class Guess(NamedTuple):
    """Moves that should all leave the density as it is, if one of them does."""

    coordinates: NaturalCoordinates
    moves: list[Move]


def guess_relabellings(space: Space) -> Iterator[Guess]:
    """The likeliest first. Some come twice, and some leave the bounds."""
    plain, dim = NaturalCoordinates(space), space.dim
    variables = defaultdict(list)
    labels = [space.parameters.labels[column] for column in space.free]
    for column, label in enumerate(labels):
        variables[re.sub(r"\d+", "#", label)].append(column)
    named = list(_by_name(labels, list(variables.values())))
    whole = [range(own[0], own[-1] + 1) for own in variables.values()]
    for rows in named:
        yield from _with_weights(plain, rows, [run for run in whole if len(run) == len(rows) - 1])
    for rows in named:  # as the loadings and scores of one factor
        yield Guess(plain, [Move(negated=row) for row in rows])
    yield from (Guess(plain, [Move(negated=own)]) for own in (range(dim), *variables.values()))
    few = range(_FEW_SHARED + 1) if dim <= _MAX_BY_ORDER else ()
    yield from chain.from_iterable(_by_order(plain, shared) for shared in few)
    yield from (Guess(plain, [Move(negated=[column])]) for column in range(dim))
    for shared in range(_FEW_SHARED + 1, dim - 1) if few else ():
        yield from _by_order(plain, shared)
    for first, last in combinations(range(dim + 1), 2) if few else ():
        yield Guess(plain, [Move(negated=range(first, last))])


def _by_name(labels: list[str], variables: list[list[int]]) -> Iterator[Indices]:
    """Variables such as `mu[0]`, `mu[1]` or `s1`, `s2`, with as many entries along some axis."""
    by_count = defaultdict(list)
    for columns in variables:
        numbers = np.array([list(map(float, re.findall(r"\d+", labels[c]))) for c in columns])
        for axis in numbers.T:
            counts = np.unique(axis, return_counts=True)[1]
            if 1 < len(counts) <= _MAX_COMPONENTS and not np.ptp(counts):
                rows = np.array(columns)[np.argsort(axis, kind="stable")]
                by_count[len(counts)].append(rows.reshape(len(counts), -1))
    for parts in by_count.values():
        subsets = (c for size in range(len(parts), 0, -1) for c in combinations(parts, size))
        for rows in map(np.hstack, islice(subsets, _MAX_SUBSETS)):
            if len(np.unique(rows)) == rows.size:  # not two axes of one variable
                yield rows


def _by_order(plain: NaturalCoordinates, shared: int) -> Iterator[Guess]:
    """Components listed one by one or kind by kind, with `shared` columns before and after."""
    dim = plain.space.dim
    for count in range(2, _MAX_COMPONENTS + 1):
        for run in [range(0), *(range(i, i + count - 1) for i in range(dim - count + 2))]:
            columns = np.setdiff1d(np.arange(dim), run)
            size = len(columns) - shared
            for start in range(shared + 1) if size > 0 and size % count == 0 else ():
                block = columns[start : start + size]
                for rows in (block.reshape(-1, count).T, block.reshape(count, -1)):
                    yield from islice(_with_weights(plain, rows, [run]), bool(run), None)


def _with_weights(plain: NaturalCoordinates, rows: Indices, runs: list[range]) -> Iterator[Guess]:
    """The labelling alone, and then with each run of columns as the components' weights."""
    moves = [Move(rows[0], row) for row in rows[1:]]
    yield Guess(plain, moves)
    parameters, free = plain.space.parameters, plain.space.free
    for run in (run for run in runs if run and not np.isin(rows, run).any()):
        ends = set(zip(parameters.low[free[run]], parameters.high[free[run]], strict=True))
        if len(rows) == 2:
            yield Guess(plain, [moves[0]._replace(negated=run)])
            continue
        weighted = [move._replace(weight=i) for i, move in enumerate(moves, 1)]
        for fitting, charts in (((0, 1), UNIT_CHARTS), ((-np.inf, np.inf), UNBOUNDED_CHARTS)):
            for chart in charts if ends == {fitting} else ():
                yield Guess(NaturalCoordinates(plain.space, chart, run), weighted)

"""Guess the other modes from one, by exchanging or reflecting its coordinates.

Mixtures, factors and sums of like terms have several labellings. Each guess costs one evaluation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from medsample._core.types import Array, Indices
from medsample._target.parameters import Parameters

_MAX_GROUP = 120  # the labellings of five components
_MAX_COMPONENTS = 5  # with more, the parameters are too many for a small budget
_WITH_WEIGHT = 0.25  # in rank: a swap with a reflected weight comes just behind the plain swap


@dataclass(frozen=True)
class Swaps:
    """k maps of the user's coordinates, `x[order] * signs + shifts`."""

    order: Indices  # (k, p)
    signs: Array
    shifts: Array

    @classmethod
    def identity(cls, size: int) -> "Swaps":
        return cls(np.arange(size)[None], np.ones((1, size)), np.zeros((1, size)))

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, rows: np.ndarray | slice) -> "Swaps":
        return Swaps(self.order[rows], self.signs[rows], self.shifts[rows])

    def __call__(self, x: Array) -> Array:
        """Every image of every point, shape (n, k, p)."""
        return x[:, self.order] * self.signs + self.shifts

    def at_random(self, x: Array, rng: np.random.Generator) -> Array:
        """A random image of each point, with the maps used equally often."""
        if len(self) == 1:
            return x
        chosen = self[(rng.permutation(len(x)) + rng.integers(len(self))) % len(self)]
        return np.take_along_axis(x, chosen.order, axis=1) * chosen.signs + chosen.shifts

    def group(self) -> "Swaps":
        """The group that the maps generate, identity first. Those that overfill it are left out."""
        size = self.order.shape[1]
        members = {(*range(size), *[1] * size): np.zeros(size)}
        used: list[tuple[Indices, Array, Array]] = []
        for generator in zip(self.order, self.signs.astype(int), self.shifts, strict=True):
            grown, waiting = dict(members), list(members)
            while waiting and len(grown) <= _MAX_GROUP:
                key = waiting.pop()
                first, first_signs = np.reshape(key, (2, size))
                for order, signs, shifts in [*used, generator]:
                    product = (*first[order], *(first_signs[order] * signs))
                    if product not in grown:
                        grown[product] = grown[key][order] * signs + shifts
                        waiting.append(product)
            if len(grown) <= _MAX_GROUP:
                members, used = grown, [*used, generator]
        keys = np.array(list(members))
        return Swaps(keys[:, :size], keys[:, size:].astype(float), np.array([*members.values()]))


def plausible_swaps(parameters: Parameters, kinds: Array | None = None) -> Swaps:
    """The exchanges and reflections that the usual orders of parameters suggest, likeliest first.

    After the reflections of one parameter come the maps that change the most, since a model's
    labelled parameters are usually most of them. Those of equal `kinds`, or by default of equal
    bounds, can be exchanged.
    """
    low, high, size = parameters.low, parameters.high, len(parameters)
    can_reflect = parameters.free & (np.isfinite(low) == np.isfinite(high))
    sums = np.where(np.isfinite(low), low, 0) + np.where(np.isfinite(high), high, 0)
    kinds = np.c_[low, high] if kinds is None else kinds
    found: dict[tuple[tuple[int, ...], tuple[int, ...]], float] = {}

    def add(order: Indices, reflected: list[int], rank: float) -> None:
        if can_reflect[reflected].all():
            found.setdefault((tuple(order), tuple(reflected)), rank)

    for first, last in combinations(range(size + 1), 2):
        length = last - first
        add(np.arange(size), list(range(first, last)), size + 1 if length == 1 else length - 0.5)
    for one, other in _exchanges(size):
        order = np.arange(size)
        order[one], order[other] = other, one
        if (kinds[order] == kinds).all():
            add(order, [], 2 * len(one))
            # The weight of one of two components is reflected when they swap.
            for weight in np.flatnonzero(order == np.arange(size)):
                add(order, [int(weight)], 2 * len(one) - _WITH_WEIGHT)
    ranked = sorted(found, key=lambda key: -found[key])
    signs = np.ones((len(ranked), size))
    for row, (_, reflected) in zip(signs, ranked, strict=True):
        row[list(reflected)] = -1
    orders = np.array([order for order, _ in ranked], dtype=np.intp).reshape(-1, size)
    return Swaps(orders, signs, np.where(signs < 0, sums, 0.0))


def _exchanges(size: int) -> Iterator[tuple[Indices, Indices]]:
    """The columns of two components, whether listed component by component or kind by kind."""
    for first, second in combinations(range(size), 2):
        for length in range(1, min(second - first, size - second) + 1):
            yield first + np.arange(length), second + np.arange(length)
        for stride in range(second - first + 1, _MAX_COMPONENTS + 1):
            for length in range(2, (size - 1 - second) // stride + 2):
                yield first + stride * np.arange(length), second + stride * np.arange(length)

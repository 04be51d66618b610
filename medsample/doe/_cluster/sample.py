"""What a survey has seen, and how it grows from its starting cells."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from medsample.doe._cluster.frames import Frame, neighbours
from medsample.doe._cluster.rooks import Cell, Cells


class Result(NamedTuple):
    """An estimator's output. `fallbacks` says where a cap on cost changed the method."""

    mean: float
    variance: float  # never negative, and on average not too low
    thesis_variance: float
    fallbacks: tuple[str, ...] = ()


@dataclass
class Sample:
    """The starting cells in the order drawn, and everything that they led to."""

    frame: Frame
    start: list[Cell] = field(default_factory=list)
    values: dict[Cell, float] = field(default_factory=dict)
    qualifying: set[Cell] = field(default_factory=set)
    networks: list[Cells] = field(default_factory=list)  # connected sets of qualifying cells
    label: dict[Cell, int] = field(default_factory=dict)  # a qualifying cell's network
    edges: set[Cell] = field(default_factory=set)  # their neighbours that do not qualify

    def grow(
        self,
        cells: Cells,
        evaluate: Callable[[list[Cell]], Iterable[tuple[Cell, float]]],
        condition: Callable[[float], bool],
    ) -> None:
        """Add starting cells, then the neighbours of each that qualifies, a wave at a time."""
        self.start.extend(cells)
        wave = [cell for cell in cells if cell not in self.values]
        while wave:
            for cell, value in evaluate(wave):
                self.values[cell] = value
                if condition(value):
                    self.qualifying.add(cell)
            around = (n for c in wave if c in self.qualifying for n in neighbours(self.frame, c))
            wave = [cell for cell in dict.fromkeys(around) if cell not in self.values]
        for cell in cells:
            if cell in self.qualifying and cell not in self.label:
                self._trace_network(cell)

    def _trace_network(self, first: Cell) -> None:
        members = [first]
        self.label[first] = len(self.networks)
        for cell in members:
            for other in neighbours(self.frame, cell):
                if other not in self.qualifying:
                    self.edges.add(other)
                elif other not in self.label:
                    self.label[other] = len(self.networks)
                    members.append(other)
        self.networks.append(tuple(sorted(members)))

    def isolated(self) -> list[Cell]:
        """The cells that are in the sample only because they were drawn."""
        return [cell for cell in self.start if cell not in self.label and cell not in self.edges]


def draw_next(sample: Sample, rng: np.random.Generator) -> Cell | None:
    """A random cell in no drawn network and on no drawn level, or None if there is none."""
    grid = sample.frame
    free = [sorted(set(range(grid.n)) - {c[axis] for c in sample.start}) for axis in range(grid.p)]
    free_sets = [set(levels) for levels in free]
    taken = sum(all(map(set.__contains__, free_sets, cell)) for cell in sample.label)
    if taken == len(free[0]) ** grid.p:
        return None
    while True:
        picks = rng.integers(len(free[0]), size=grid.p)
        cell = tuple(levels[pick] for levels, pick in zip(free, picks, strict=True))
        if cell not in sample.label:
            return cell

"""The φp search for a spread-out start on an irregular region: section 1.3 of Li (2015)."""

from collections import deque

import numpy as np

from medsample._core.types import Array, Indices
from medsample.doe._cluster.frames import Region

POWER, MEMORY = 15, 10


def _energy(first: Indices, second: Indices, power: float) -> Array:
    """d^-p between rows, broadcast, for the L_p distance. Zero for a cell and itself."""
    total = (np.abs(first - second) ** float(power)).sum(axis=-1)
    return np.divide(1.0, total, out=np.zeros_like(total), where=total > 0)


def phi(cells: Indices, power: float) -> float:
    """The criterion (Σ d^-p)^(1/p) over all pairs of cells."""
    return float((_energy(cells[:, None], cells, power).sum() / 2) ** (1 / power))


def _moves(region: Region, cells: Indices, row: int, power: float) -> tuple[Indices, ...]:
    """Feasible changes that involve `row`, best first, as far as they lower the criterion.

    Returns the row's new cells, the partner rows and the partners' new cells. A swap exchanges
    one level with the partner. In a redraw the row is its own partner: swaps alone would never
    change which levels occur.
    """
    redrawn = region.slices[int(cells[row, 0])]
    mine, partners, theirs = [redrawn], [np.full(len(redrawn), row)], [redrawn]
    for axis in range(1, region.p):
        new, others = np.tile(cells[row], (len(cells), 1)), cells.copy()
        new[:, axis], others[:, axis] = cells[:, axis], cells[row, axis]
        feasible = region.mask[tuple(new.T)] & region.mask[tuple(others.T)]
        feasible &= cells[:, axis] != cells[row, axis]
        mine.append(new[feasible])
        partners.append(np.flatnonzero(feasible))
        theirs.append(others[feasible])
    new, partner, others = np.vstack(mine), np.concatenate(partners), np.vstack(theirs)

    # A swap leaves the distance between the two rows as it was.
    rows = np.arange(len(cells))
    bystander = (rows != row) & (rows != partner[:, None])
    before = _energy(cells[:, None], cells, power)
    change = _energy(new[:, None], cells, power) - before[row]
    change += (partner != row)[:, None] * (_energy(others[:, None], cells, power) - before[partner])
    gain = -(change * bystander).sum(axis=1)
    order = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > 1e-12 * before[row].sum())]
    return new[order], partner[order], others[order]


def search(
    region: Region,
    rng: np.random.Generator,
    power: float = POWER,
    memory: int = MEMORY,
    iterations: int | None = None,
) -> Indices:
    """The best start found, shape (n, p). The last `memory` designs visited are forbidden."""
    cells = best = np.array(region.draw(rng))
    best_phi, stalled = phi(best, power), 0
    visited = deque([cells.tobytes()], maxlen=memory)
    for iteration in range(max(2000, 40 * region.n) if iterations is None else iterations):
        row = iteration % region.n
        stalled += 1
        for new, partner, other in zip(*_moves(region, cells, row, power), strict=True):
            trial = cells.copy()
            trial[row], trial[partner] = new, other
            if trial.tobytes() not in visited:
                cells, stalled = trial, 0
                visited.append(cells.tobytes())
                break
        if not stalled and (value := phi(cells, power)) < best_phi:
            best, best_phi = cells, value
        if stalled == region.n:  # a local minimum: redraw a run of neighbouring levels
            cells, stalled = best.copy(), 0
            length = rng.integers(2, max(3, region.n // 2 + 2))
            redraw = (rng.integers(region.n) + np.arange(length)) % region.n
            cells[redraw] = np.array(region.draw(rng))[redraw]
    return best

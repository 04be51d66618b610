"""A Metropolis chain over the orders and entry cells of a sequential survey."""

import numpy as np

from medsample._core.jit import kernel
from medsample._core.types import Array, Indices


@kernel
def path_log_probability(
    path: Indices, cells: Indices, owner: Indices, firsts: Indices, rooms: Array, dead_end: bool
) -> float:
    """The log chance of drawing the rows `path` of `cells` in order, and then stopping.

    Unit u has the rows from `firsts[u]` to `firsts[u + 1]`, and `owner` maps rows to units.
    `rooms[t]` counts the cells on no level of t draws. `dead_end` demands that none is left.
    """
    length, p = len(path), cells.shape[1]
    drawn_at = np.full((p, cells.max() + 1), length)
    for step in range(length):
        for axis in range(p):
            level = cells[path[step], axis]
            if drawn_at[axis, level] < length:
                return -np.inf
            drawn_at[axis, level] = step

    # A drawn network's cell is missing from the room until one of its levels is drawn.
    change = np.zeros(length + 2)
    for step in range(length):
        unit = owner[path[step]]
        for row in range(firsts[unit], firsts[unit + 1]):
            blocked = length
            for axis in range(p):
                blocked = min(blocked, drawn_at[axis, cells[row, axis]])
            if blocked > step:
                change[step + 1] += 1
                change[blocked + 1] -= 1
    total, missing = 0.0, 0.0
    for step in range(length):
        total -= np.log(rooms[step] - missing)
        missing += change[step + 1]
    return -np.inf if dead_end and rooms[length] > missing else total


@kernel
def walk_paths(
    path: Indices,
    cells: Indices,
    owner: Indices,
    firsts: Indices,
    n_required: int,
    rooms: Array,
    dead_end: bool,
    uniforms: Array,
) -> Indices:
    """The first two units of each path visited, shape (steps, 2), from `uniforms` (steps, 4).

    A step swaps two draws, re-enters a network elsewhere, or trades one edge cell for another.
    """
    length = len(path)
    current = path_log_probability(path, cells, owner, firsts, rooms, dead_end)
    openings = np.zeros((len(uniforms), 2), np.intp)
    for step in range(len(uniforms)):
        one = two = int(uniforms[step, 1] * length)
        if uniforms[step, 0] < 0.3:  # the first draw is the estimate, so move it most
            one = 0
        elif uniforms[step, 0] < 0.6:
            one = int(uniforms[step, 2] * length)
        old_one, old_two = path[one], path[two]
        if uniforms[step, 0] < 0.6:
            path[one], path[two] = old_two, old_one
        else:
            unit = owner[old_one]
            low, high = firsts[unit], firsts[unit + 1]
            if unit >= n_required:
                low, high = firsts[n_required], firsts[-1]
            path[one] = low + int(uniforms[step, 2] * (high - low))
        proposed = path_log_probability(path, cells, owner, firsts, rooms, dead_end)
        if uniforms[step, 3] < np.exp(proposed - current):
            current = proposed
        else:
            path[one], path[two] = old_one, old_two
        openings[step, 0], openings[step, 1] = owner[path[0]], owner[path[min(1, length - 1)]]
    return openings

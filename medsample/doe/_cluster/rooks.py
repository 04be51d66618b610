"""Rook numbers: how many j-subsets of some cells have no two that share a level."""

import functools
import math
from collections import defaultdict
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from medsample._core.jit import kernel

Cell: TypeAlias = tuple[int, ...]
Cells: TypeAlias = tuple[Cell, ...]
_Integers: TypeAlias = NDArray[np.int64]
_KEY_BITS = 62


def share_level(first: Cell, second: Cell) -> bool:
    """Whether two cells cannot both be in a Latin hypercube."""
    return any(a == b for a, b in zip(first, second, strict=True))


@functools.lru_cache(maxsize=512)
def rook_numbers(cells: Cells, max_states: int) -> tuple[int, ...] | None:
    """The exact counts for j = 0, 1, ..., or None if they need more than `max_states` states.

    The slices of one axis are swept in turn. A state is the number of rooks so far, and the levels
    that they use on the other axes, so far as later slices can still clash with them.
    """
    if len(cells) < 2:
        return (1,) * (len(cells) + 1)
    widths = [len(set(levels)) for levels in zip(*cells, strict=True)]
    if len(cells) == math.prod(widths):  # a full box, of any size, has a closed form
        return tuple(
            math.prod(math.perm(width, j) for width in widths) // math.factorial(j)
            for j in range(min(widths) + 1)
        )
    plans = (_plan_sweep(cells, axis) for axis in range(len(cells[0])))
    bits, steps = min(plans, key=lambda plan: plan[0])
    if bits + len(steps).bit_length() > _KEY_BITS:
        return None

    # The counts outgrow 64 bits, and their alternating sum cancels, so they are kept as residues.
    moduli = _coprime_moduli(math.prod(len(moves) + 1 for moves, _ in steps))
    keys, counts = np.zeros(1, np.int64), np.ones((1, len(moduli)), np.int64)
    for moves, still_needed in steps:
        room = min(max_states, len(keys) * (len(moves) + 1))
        keep = still_needed | (-1 << bits)
        keys, counts = _place_rook(
            keys, counts, np.array(moves, np.int64), 1 << bits, keep, np.array(moduli), room
        )
        if not len(keys):
            return None
    return tuple(_from_residues(row, moduli) for row in counts[np.argsort(keys)].tolist())


def _plan_sweep(cells: Cells, axis: int) -> tuple[int, list[tuple[list[int], int]]]:
    """The bits in a state, and for each slice its cells' masks and the bits to keep after it."""
    cells = tuple(sorted(cells, key=lambda cell: cell[axis]))
    slices: dict[int, list[int]] = defaultdict(list)
    on_level: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, cell in enumerate(cells):
        slices[cell[axis]].append(index)
        for level in enumerate(cell):
            on_level[level].append(index)

    opening: dict[int, list[tuple[int, ...]]] = defaultdict(list)
    for rivals in sorted(set(map(tuple, on_level.values()))):
        if cells[rivals[0]][axis] < cells[rivals[-1]][axis]:
            opening[cells[rivals[0]][axis]].append(rivals)

    masks, live, width, steps = [0] * len(cells), 0, 0, []
    closing: dict[int, int] = defaultdict(int)
    for position, members in slices.items():
        for rivals in opening[position]:
            bit = ~live & (live + 1)  # the lowest one that is free
            live |= bit
            closing[cells[rivals[-1]][axis]] |= bit
            for index in rivals:
                masks[index] |= bit
        width = max(width, live.bit_length())
        live &= ~closing[position]
        steps.append(([masks[index] for index in members], live))
    return width, steps


@kernel
def _place_rook(
    keys: _Integers,
    counts: _Integers,
    moves: _Integers,
    one_rook: int,
    keep: int,
    moduli: _Integers,
    room: int,
) -> tuple[_Integers, _Integers]:
    """Extend each state by one of `moves` or by none. No states come back if `room` runs out."""
    table_bits = 1
    while (1 << table_bits) < 2 * room:
        table_bits += 1
    wrap = (1 << table_bits) - 1
    table = np.zeros(wrap + 1, np.int32)  # a hash table of one-based rows
    new_keys = np.zeros(room, np.int64)
    new_counts = np.zeros((room, len(moduli)), np.int64)
    size = 0
    for source in range(len(keys)):
        for move in range(-1, len(moves)):
            key = keys[source]
            if move >= 0:
                if key & moves[move]:
                    continue
                key += moves[move] + one_rook
            key &= keep
            slot = (key * -7046029254386353131 >> (64 - table_bits)) & wrap  # Fibonacci hashing
            while table[slot] and new_keys[table[slot] - 1] != key:
                slot = (slot + 1) & wrap
            if not table[slot]:
                if size == room:
                    return new_keys[:0], new_counts[:0]
                new_keys[size] = key
                size += 1
                table[slot] = size
            target = table[slot] - 1
            for m in range(len(moduli)):
                total = new_counts[target, m] + counts[source, m]
                new_counts[target, m] = total - moduli[m] if total >= moduli[m] else total
    return new_keys[:size], new_counts[:size]


def _coprime_moduli(bound: int) -> list[int]:
    """Moduli whose product exceeds `bound`, each small enough to add two residues in 64 bits."""
    moduli: list[int] = []
    product, candidate = 1, 2**62 - 1
    while product <= bound:
        if math.gcd(product, candidate) == 1:
            moduli.append(candidate)
            product *= candidate
        candidate -= 2
    return moduli


def _from_residues(residues: list[int], moduli: list[int]) -> int:
    """The Chinese remainder theorem."""
    value, product = 0, 1
    for residue, modulus in zip(residues, moduli, strict=True):
        value += product * ((residue - value) * pow(product, -1, modulus) % modulus)
        product *= modulus
    return value

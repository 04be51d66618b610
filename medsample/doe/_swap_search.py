"""Simulated annealing over swaps within columns: the one search behind every Latin hypercube.

A swap changes two rows, so its effect costs O(n), or O(d) for column correlation. Designs are
held column by column, shape (d, n), so that those loops run over contiguous memory.
"""

import math

import numpy as np

from medsample._core.jit import kernel, simd_kernel
from medsample._core.types import Array, Indices

# MAXIMIN is φp with p = 16. COINCIDENCE penalises rows that share levels, to choose bins.
MAXIMIN, MAXPRO, DISCREPANCY, COINCIDENCE, CORRELATION = range(5)

MAX_RUNS = 5000  # the table of pairs is then 200 MB
MAX_INPUTS = 200  # products over more inputs can leave the range of floats

MAXPRO_SCALE = math.exp(3.0)  # gives squared gaps a geometric mean of 1, so products stay in range
_STAGES = 30
_FIRST_RATE, _LAST_RATE = 0.3, 0.01  # the share of swaps to accept
_GAIN = 0.05  # how fast the temperature follows that share


@simd_kernel
def _inverse_power(squared_distance: float) -> float:
    value = 1.0 / squared_distance
    value *= value
    value *= value
    return value * value


@simd_kernel
def _factor(criterion: int, a: float, b: float) -> float:
    """One column's factor in the term of a pair. For MAXPRO, the term is the inverse."""
    if criterion == MAXPRO:
        return MAXPRO_SCALE * (a - b) ** 2
    if criterion == DISCREPANCY:
        return 1.0 + 0.5 * (abs(a - 0.5) + abs(b - 0.5) - abs(a - b))
    return 4.0 if a == b else 1.0


@simd_kernel
def _own_term(columns: Array, row: int, column: int, value: float) -> float:
    """What one row adds to n²/2 times the centred discrepancy, with `value` put in `column`."""
    with_itself, with_uniform = 0.5, float(columns.shape[1])
    for k in range(len(columns)):
        offset = abs((value if k == column else columns[k, row]) - 0.5)
        with_itself *= 1.0 + offset
        with_uniform *= 1.0 + 0.5 * offset * (1.0 - offset)
    return with_itself - with_uniform


@simd_kernel
def refresh(criterion: int, columns: Array, table: Array, index: int) -> None:
    """Recompute one row and column of the symmetric table of pairs."""
    d, n = columns.shape
    line = table[index]
    for j in range(len(line)):
        line[j] = 0.0 if criterion in (MAXIMIN, CORRELATION) else 1.0
    for k in range(d):
        if criterion == CORRELATION:
            product = 0.0
            for j in range(n):
                product += (columns[index, j] - 0.5) * (columns[k, j] - 0.5)
            line[k] = product
        elif criterion == MAXIMIN:
            value = columns[k, index]
            for j in range(n):
                line[j] += (value - columns[k, j]) ** 2
        else:
            value = columns[k, index]
            for j in range(n):
                line[j] *= _factor(criterion, value, columns[k, j])
    for j in range(len(line)):
        if criterion == MAXPRO:
            line[j] = 1.0 / line[j]
        table[j, index] = line[j]


@simd_kernel
def total(criterion: int, columns: Array, table: Array, n_fixed: int) -> float:
    """The criterion, up to a constant. Pairs of fixed rows are left out."""
    result = 0.0
    for i in range(n_fixed, len(table)):
        if criterion == DISCREPANCY:
            result += _own_term(columns, i, -1, 0.0)
        for j in range(i):
            if criterion == MAXIMIN:
                result += _inverse_power(table[i, j])
            elif criterion == CORRELATION:
                result += table[i, j] ** 2
            else:
                result += table[i, j]
    return result


@simd_kernel
def change(criterion: int, columns: Array, table: Array, k: int, one: int, two: int) -> float:
    """How `total` would change if rows `one` and `two` swapped their values in column k."""
    d, n = columns.shape
    a, b = columns[k, one], columns[k, two]
    result = 0.0
    if criterion == CORRELATION:
        for j in range(d):
            step = (b - a) * (columns[j, one] - columns[j, two])
            result += step * (2.0 * table[k, j] + step) if j != k else 0.0
    elif criterion == MAXIMIN:
        for j in range(n):
            step = (b - a) * (a + b - 2.0 * columns[k, j])
            term = _inverse_power(table[one, j] + step) - _inverse_power(table[one, j])
            term += _inverse_power(table[two, j] - step) - _inverse_power(table[two, j])
            result += term if (j != one) & (j != two) else 0.0
    else:
        # The inverse of MAXPRO's factors is the same as exchanging their roles.
        old, new = (b, a) if criterion == MAXPRO else (a, b)
        for j in range(n):
            before = _factor(criterion, old, columns[k, j])
            after = _factor(criterion, new, columns[k, j])
            term = (after - before) * (table[one, j] * after - table[two, j] * before)
            term /= before * after
            result += term if (j != one) & (j != two) else 0.0
        if criterion == DISCREPANCY:
            result += _own_term(columns, one, k, b) - _own_term(columns, one, k, a)
            result += _own_term(columns, two, k, a) - _own_term(columns, two, k, b)
    return result


@kernel
def _run_stage(
    criterion: int,
    columns: Array,
    table: Array,
    ranked: Indices,
    spans: Indices,
    best: Array,
    best_value: float,
    temperature: float,
    rate: float,
    draws: Array,
) -> tuple[float, float]:
    """Try one swap for each row of `draws`, steering the temperature to accept `rate` of them."""
    d, n_free = ranked.shape
    n_fixed = columns.shape[1] - n_free
    value = checked = total(criterion, columns, table, n_fixed)
    for draw in range(len(draws)):
        k, first = divmod(int(draws[draw, 0] * d * n_free), n_free)
        start, size = spans[k, first, 0], spans[k, first, 1]
        if size < 2:
            continue
        # Near levels are tried most: late in the search, little else is accepted.
        reach = 1 + int(abs(draws[draw, 1]) ** 3 * (size - 1))
        second = first + (reach if draws[draw, 1] > 0 else -reach)
        if not start <= second < start + size:
            second = start + (second - start) % size
        one, two = ranked[k, first], ranked[k, second]
        if columns[k, one] == columns[k, two]:
            continue
        step = change(criterion, columns, table, k, one, two)
        if temperature == 0.0:
            temperature = 0.1 * abs(step)
        if not step < temperature * draws[draw, 2]:
            temperature *= 1.0 + _GAIN * rate
            continue
        temperature *= 1.0 - _GAIN * (1.0 - rate)
        columns[k, one], columns[k, two] = columns[k, two], columns[k, one]
        ranked[k, first], ranked[k, second] = two, one
        if criterion == CORRELATION:
            refresh(criterion, columns, table, k)
        else:
            refresh(criterion, columns, table, one)
            refresh(criterion, columns, table, two)
        value += step
        if abs(value) < 1e-6 * abs(checked):  # the running sum has lost digits
            value = checked = total(criterion, columns, table, n_fixed)
        if value < best_value and rate < 0.1:
            best_value = value
            for k in range(d):
                for j in range(columns.shape[1]):
                    best[k, j] = columns[k, j]
    return best_value, temperature


def make_table(criterion: int, columns: Array) -> Array:
    """The table that `total` and `change` read: pairs of rows, or of columns for CORRELATION."""
    size = columns.shape[0 if criterion == CORRELATION else 1]
    table = np.zeros((size, size))
    for index in range(size):
        refresh(criterion, columns, table, index)
    return table


def _spans(sorted_bins: Indices) -> Indices:
    """For each column and rank, the first rank of its bin and the size of that bin."""
    starts = np.array([np.searchsorted(column, column) for column in sorted_bins])
    ends = np.array([np.searchsorted(column, column, side="right") for column in sorted_bins])
    return np.stack([starts, ends - starts], axis=-1)


def search(
    design: Array,
    criterion: int,
    n_swaps: int,
    rng: np.random.Generator,
    *,
    n_fixed: int = 0,
    bins: Indices | None = None,
) -> Array:
    """The best rearrangement found of the values in each column of `design`, shape (n, d).

    The first `n_fixed` rows stay. Given `bins`, with a row for each of the others, a value moves
    only between rows of one bin. Bins must be numbered in the order of their values.
    """
    n, d = design.shape
    if d == 1 or n - n_fixed < 2:
        return design
    columns = np.array(design.T, dtype=float, order="C")
    order = np.argsort(columns[:, n_fixed:], axis=1, kind="stable")
    spans = _spans(np.zeros_like(order) if bins is None else np.sort(bins.T, axis=1))
    ranked = order + n_fixed
    table = make_table(criterion, columns)
    best, best_value, temperature = columns.copy(), total(criterion, columns, table, n_fixed), 0.0
    # Short stages bound the memory for draws, and let Ctrl-C through.
    n_stages = max(_STAGES, n_swaps // 100_000)
    for rate in np.geomspace(_FIRST_RATE, _LAST_RATE, n_stages):
        draws = rng.random((n_swaps // n_stages + 1, 3))
        draws[:, 1] = 2 * draws[:, 1] - 1
        draws[:, 2] = -np.log1p(-draws[:, 2])
        best_value, temperature = _run_stage(
            criterion, columns, table, ranked, spans, best, best_value, temperature, rate, draws
        )
    return np.ascontiguousarray(best.T)

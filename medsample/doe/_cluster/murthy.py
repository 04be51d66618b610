"""Estimators for networks drawn without replacement: section 2.3 of Li (2015).

Raj's estimator is the mean of the first network drawn. Murthy's and its improvements are its
expectation over the paths (orders and entry cells) that agree with the observed one in some way.
Each variance estimate is the expectation of Raj's, less the variance of the first network's mean
over those paths. For Murthy's estimator that is (2.16).

Raj's omits the pairs of networks that are never drawn together. Their cells all share a level, so
they hold at most a known share of the variance, and `_Units.result` allows for that much.
"""

import math
from collections import defaultdict
from typing import TypeAlias

import numpy as np

from medsample._core.types import Array
from medsample.doe._cluster.paths import walk_paths
from medsample.doe._cluster.sample import Result, Sample

_WALK_STEPS = 200_000
# Over some paths: the sums of P, P y, P y² and P v, for Raj's estimate y and its variance estimate
_Sums: TypeAlias = list[float]


class _Units:
    """The networks, single cells included, that a path may draw. It must draw `n_required`."""

    def __init__(self, sample: Sample, any_edges: bool) -> None:
        singles = sample.isolated() if any_edges else set(sample.start) - sample.qualifying
        units = sorted(sample.networks + [(cell,) for cell in singles])
        self.n_required = len(units)
        units += [(cell,) for cell in sorted(sample.edges) if any_edges]
        cells = [cell for unit in units for cell in unit]
        self.frame = sample.frame
        self.cells = np.array(cells, dtype=np.intp)
        self.sizes = np.array([len(unit) for unit in units])
        self.firsts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.owner = np.repeat(np.arange(len(units)), self.sizes)
        self.observed = np.array([cells.index(cell) for cell in sample.start])
        means = np.array([np.mean([sample.values[cell] for cell in unit]) for unit in units])
        self.centre = float(means[self.owner[self.observed[0]]])
        self.offsets = means - self.centre  # so that squares lose no digits
        self._pair_variances: dict[tuple[int, int], float] = {}

    def pair_variance(self, one: int, two: int) -> float:
        """Raj's variance estimate, when these units are the first two drawn."""
        if (key := (min(one, two), max(one, two))) not in self._pair_variances:
            chance = self._second_draw(one, two) + self._second_draw(two, one)
            weight = self.sizes[one] * self.sizes[two] / float(self.frame.size) / chance
            self._pair_variances[key] = weight * (self.offsets[one] - self.offsets[two]) ** 2
        return self._pair_variances[key]

    def _second_draw(self, one: int, two: int) -> float:
        """The size of the grid times the chance of drawing `one` and then `two`."""
        entries, seconds = self.cells[self.owner == one], self.cells[self.owner == two]
        room = float((self.frame.n - 1) ** self.frame.p)
        total = 0.0
        for entry in entries:
            if ways := (seconds != entry).all(axis=1).sum():
                total += ways / (room - (entries != entry).all(axis=1).sum())
        return total

    def result(self, sums: Array | _Sums, *fallbacks: str) -> Result:
        """The estimator that averages over the paths with these sums."""
        mean, square, pairs = (float(value / sums[0]) for value in sums[1:])
        gain, n, p = square - mean**2, self.frame.n, self.frame.p
        # The least eigenvalue of the Laplacian of the cells that share no level, over their number
        seen = (1 - 1 / n) ** p * (1 - 1 / (n - 1) ** 2) if min(n, p) > 1 else 1.0
        # The difference is noisy, so it is kept above what independent draws would leave.
        floor = max(gain, 0.0) / max(len(self.observed) - 1, 1)
        variance = max(pairs / seen - gain, floor) if seen else math.nan
        return Result(self.centre + mean, variance, pairs - gain, fallbacks)


def estimate(sample: Sample, n_draws: int, method: str, max_states: int, seed: int) -> Result:
    """The estimator "raj", "murthy", "rao_blackwell" or "star", with its variance estimate."""
    units = _Units(sample, any_edges=method in ("rao_blackwell", "star"))
    drawn = units.owner[units.observed].tolist()
    if method == "raj":
        return units.result([1.0, 0.0, 0.0, units.pair_variance(*drawn[:2]) if drawn[1:] else 0.0])

    # Whether the cap is passed depends only on what the estimator conditions on, so that a
    # fallback with the same conditional mean leaves it unbiased.
    by_set = _sum_over_paths(units, n_draws, max_states)
    too_costly = f"Summing over the orders of the draws needs more than max_states={max_states}"
    if by_set is None and method == "star":
        result = estimate(sample, n_draws, "murthy", max_states, seed)
        message = f"{too_costly} states, so the fallback is Murthy's estimate. That adds no bias."
        return result._replace(fallbacks=(message, *result.fallbacks))
    if by_set is None:
        return units.result(
            _sample_paths(units, n_draws, seed),
            f"{too_costly} states, so the fallback averages over a Markov chain of orders. That "
            "adds a little variance but no bias.",
        )
    sums = np.array(list(by_set.values()))
    if method == "star":
        chance = by_set[sum(1 << unit for unit in drawn)][0]
        sums = sums[np.isclose(sums[:, 0], chance, rtol=1e-12, atol=0)]
    return units.result(sums.sum(axis=0))


def _bitset(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _sum_over_paths(units: _Units, n_draws: int, max_states: int) -> dict[int, _Sums] | None:
    """Sums over the paths that end with each allowed set of units, or None past the cap.

    Sets are bits of integers. A state is the units drawn, the cells on no drawn level, and the
    cells of the drawn units: together they fix the chances of every later draw.
    """
    if 2**units.n_required > max_states:
        return None
    n, p, size = units.frame.n, units.frame.p, units.frame.size
    owner, offsets = units.owner.tolist(), units.offsets.tolist()
    clear_of = [_bitset((units.cells != cell).all(axis=1)) for cell in units.cells]
    members = [_bitset(units.owner == unit) for unit in range(len(offsets))]
    required = (1 << units.n_required) - 1

    states = {(0, (1 << len(owner)) - 1, 0): [1.0, 0.0, 0.0, 0.0]}
    finished: dict[int, Array] = defaultdict(lambda: np.zeros(4))
    budget = max_states
    for step in range(n_draws + 1):
        grown: dict[tuple[int, int, int], _Sums] = defaultdict(lambda: [0.0] * 4)
        for (drawn, clear, removed), sums in states.items():
            room = (n - step) ** p - (clear & removed).bit_count()
            missing = (required & ~drawn).bit_count()
            if step == n_draws or not room:
                if not missing:
                    finished[drawn] += sums
                continue
            # Chances are kept times size ** step, or they would underflow.
            chance, first, square, variance = (value * (size / room) for value in sums)
            options = clear & ~removed
            if missing == n_draws - step:  # no draw to spare for an edge cell
                options &= (1 << int(units.firsts[units.n_required])) - 1
            while options:
                cell = options.bit_length() - 1
                options ^= 1 << cell
                unit = owner[cell]
                if step == 0:
                    first, square = offsets[unit], offsets[unit] ** 2
                elif step == 1:
                    variance = chance * units.pair_variance(drawn.bit_length() - 1, unit)
                target = grown[drawn | 1 << unit, clear & clear_of[cell], removed | members[unit]]
                target[0] += chance
                target[1] += first
                target[2] += square
                target[3] += variance
            if len(grown) > budget:
                return None
        states, budget = grown, budget - len(grown)
    shortest = min(drawn.bit_count() for drawn in finished)
    return {
        drawn: (sums * math.pow(size, shortest - drawn.bit_count())).tolist()
        for drawn, sums in finished.items()
    }


def _sample_paths(units: _Units, n_draws: int, seed: int) -> Array:
    """Sums over a Markov chain of paths.

    The observed path is itself a draw from the chain's stationary distribution. So is every later
    one, which makes the average unbiased however badly the chain mixes.
    """
    n, p = units.frame.n, units.frame.p
    rooms = np.array([float((n - step) ** p) for step in range(len(units.observed) + 1)])
    uniforms = np.random.default_rng([seed, 1]).random((_WALK_STEPS, 4))
    openings = walk_paths(
        units.observed.copy(),
        units.cells,
        units.owner,
        units.firsts,
        units.n_required,
        rooms,
        len(units.observed) < n_draws,
        uniforms,
    )
    first = units.offsets[openings[:, 0]]
    codes, counts = np.unique(openings @ [len(units.sizes), 1], return_counts=True)
    pairs = (divmod(code, len(units.sizes)) for code in codes.tolist())
    variances = [units.pair_variance(one, two) if one != two else 0.0 for one, two in pairs]
    return np.array([_WALK_STEPS, first.sum(), first @ first, counts @ variances])

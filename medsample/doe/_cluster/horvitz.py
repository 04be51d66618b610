"""The Horvitz–Thompson estimator of Li (2015), (1.2) and (2.1), and its two improvements."""

import itertools
from collections import Counter, defaultdict
from fractions import Fraction

from medsample.doe._cluster.frames import Region
from medsample.doe._cluster.rooks import Cell, Cells
from medsample.doe._cluster.sample import Result, Sample

_JOINT_ALLOWANCE = 4  # a joint probability may cost this many times the cap
_SIGN_ALLOWANCE = 2  # up to half of the small samples of a mixed response show one sign only


class _Terms:
    """The estimate and its variance estimate, for any start that gives this sample.

    Such starts hit the same networks, and differ only in their single cells. With S and L the
    sums of `share` and `spread` over a start, the estimate is `network_sum` + S, and the variance
    estimate is `network_variance` + L + `pair_factor` S².

    A network whose inclusion probability is too costly counts as single cells that each hold its
    mean. The choice must depend on that network alone: switching the whole estimator whenever a
    large network happens to be hit would bias it.
    """

    def __init__(self, sample: Sample, max_states: int) -> None:
        self._start = sample.start
        self._has_both_signs = min(sample.values.values()) < 0 < max(sample.values.values())
        self._frame, self._joint_cap = sample.frame, _JOINT_ALLOWANCE * max_states
        self._values = dict(sample.values)
        self._networks: list[tuple[Cells, Fraction, float]] = []
        self.fallbacks: dict[str, None] = {}
        for cells in sorted(cells for cells in sample.networks if len(cells) > 1):
            total = sum(sample.values[cell] for cell in cells)
            chance = self._frame.hit_probability(cells, max_states)
            if chance is not None:
                self._networks.append((cells, chance, total / float(self._frame.size * chance)))
                self._values.update(dict.fromkeys(cells, 0.0))
                continue
            self._values.update(dict.fromkeys(cells, total / len(cells)))
            self._report(
                f"The inclusion probability of a network of {len(cells)} cells needs more than "
                f"max_states={max_states} states, so the fallback counts the network's mean once "
                "for each starting cell in it. That adds variance but no bias."
            )
        self.network_sum = sum(share for _, _, share in self._networks)
        self.network_variance = sum(t * t * (1 - chance) for _, chance, t in self._networks)
        self._uncertain = [net for net in self._networks if net[1] < 1 and net[2]]
        for (one, p_one, t_one), (two, p_two, t_two) in itertools.combinations(self._uncertain, 2):
            either = self._frame.hit_probability(one + two, self._joint_cap)
            given = None if either is None else (p_one + p_two - either) / p_two
            self.network_variance += 2 * t_one * t_two * self._dependence(p_one, given)

    def share(self, cell: Cell) -> float:
        """What drawing `cell` adds to the estimate."""
        return self._values[cell] / (self._frame.size * self._frame.cell_probability(cell))

    def spread(self, cell: Cell) -> float:
        """What drawing `cell` adds to the variance estimate, apart from the term in S²."""
        if not (share := self.share(cell)):
            return 0.0
        total = share * (1 - self._frame.cell_probability(cell) - self._frame.pair_factor)
        for cells, chance, network_share in self._uncertain:
            given = self._frame.hit_probability_given(cells, cell, self._joint_cap)
            total += 2 * network_share * self._dependence(chance, given)
        return share * total

    def result(self, shares: float, squared_shares: float, spreads: float) -> Result:
        """The estimator that averages over some starts, from their means of S, S² and L."""
        variance = self.network_variance + spreads + self._frame.pair_factor * squared_shares
        variance -= squared_shares - shares**2
        mean, safe = float(self.network_sum + shares), self._not_too_low(float(variance))
        return Result(mean, safe, float(variance), tuple(self.fallbacks))

    def _not_too_low(self, variance: float) -> float:
        """The thesis's estimate is off by the products of totals that no start hits together.

        Those lie within one level, and can take away only so much, and only if signs differ.
        """
        frame = self._frame
        singles = [((c,), frame.cell_probability(c), self.share(c)) for c in self._start]
        units: list[tuple[Cells, Fraction, float]] = [*singles, *self._uncertain]
        if self._has_both_signs:
            squares = sum(
                float(chance) * share**2
                for cells, chance, share in units
                if any(len({c[axis] for c in cells}) == 1 for axis in (0, *frame.latin_axes))
            )
            variance += _SIGN_ALLOWANCE * frame.omitted_squares * squares
        if variance < 0:  # take the variance that independent hits would have
            return sum(float(1 - chance) * share**2 for _, chance, share in units)
        return variance

    def _dependence(self, chance: Fraction, given: Fraction | None) -> float:
        """1 - π_k π_h / π_kh, from π_k and π_kh / π_h."""
        if given is None:
            self._report(
                "A joint inclusion probability needs too many states, so the variance estimate "
                "treats that pair as independent. The mean is not affected."
            )
        return float(1 - chance / given) if given else 0.0  # zero is a pair that never occurs

    def _report(self, message: str) -> None:
        self.fallbacks[message] = None


def estimate(sample: Sample, method: str, max_states: int) -> Result:
    """The estimator "ht", "rao_blackwell" or "star", with its variance estimate."""
    terms = _Terms(sample, max_states)
    if method != "ht":
        moments = _average_over_starts(sample, terms, method == "star", max_states)
        if moments is not None:
            return terms.result(*moments)
    shares = sum(map(terms.share, sample.start))
    result = terms.result(shares, shares**2, sum(map(terms.spread, sample.start)))
    if method == "ht":
        return result
    message = (
        f"Averaging over the starts that give this sample needs more than max_states={max_states} "
        "states, so the fallback is the Horvitz–Thompson estimate. That adds no bias."
    )
    return result._replace(fallbacks=(*result.fallbacks, message))


def _candidates(sample: Sample, star: bool) -> list[list[Cell]]:
    """For each level of the first factor, the cells that a start with this sample may have."""
    isolated = sample.isolated()
    if star and isinstance(sample.frame, Region):  # (1.5): edge cells trade places within a level
        isolated = [cell for cell in sample.start if cell not in sample.edges]
    taken = {(axis, cell[axis]) for cell in isolated for axis in (0, *sample.frame.latin_axes)}
    movable = sample.edges if star and isinstance(sample.frame, Region) else sample.values
    by_level = defaultdict(list)
    for cell in isolated + sorted(cell for cell in movable if taken.isdisjoint(enumerate(cell))):
        by_level[cell[0]].append(cell)
    return [by_level[level] for level in sorted(by_level)]


def _average_over_starts(
    sample: Sample, terms: _Terms, star: bool, max_states: int
) -> tuple[float, float, float] | None:
    """Means of S, S² and L over the starts that give this sample (`star`: and these hit counts).

    Dynamic programming over the first factor. A state is the levels used on the other factors, and
    the hits so far on each network. It holds the number of partial starts and their three sums.
    """
    slices = _candidates(sample, star)
    wanted = Counter(sample.label[cell] for cell in sample.start if cell in sample.label)
    goal = [wanted[network] if star else 1 for network in range(len(sample.networks))]

    def levels(cell: Cell) -> int:
        return sum(1 << (axis * sample.frame.n + cell[axis]) for axis in sample.frame.latin_axes)

    # What each slice is the last chance for: states that then lack it are dead.
    due_levels, due_networks, later = [0] * len(slices), defaultdict(list), 0
    for index in reversed(range(len(slices))):
        for cell in slices[index]:
            due_levels[index] |= levels(cell) & ~later
        later |= due_levels[index]
    last = {
        sample.label[c]: i for i, cells in enumerate(slices) for c in cells if c in sample.label
    }
    for network, index in last.items():
        due_networks[index].append(network)

    states = {(0, (0,) * len(goal)): [1.0, 0.0, 0.0, 0.0]}
    for index, cells in enumerate(slices):
        due, scale = due_levels[index], sum(sums[0] for sums in states.values())
        moves = [(levels(c), sample.label.get(c), terms.share(c), terms.spread(c)) for c in cells]
        grown: dict[tuple[int, tuple[int, ...]], list[float]] = defaultdict(lambda: [0.0] * 4)
        for (used, hits), sums in states.items():
            count, shares, squares, spreads = (value / scale for value in sums)
            for bits, label, share, spread in moves:
                if used & bits or due & ~(used | bits):
                    continue
                new_hits = hits
                if label is not None and hits[label] < goal[label]:
                    new_hits = (*hits[:label], hits[label] + 1, *hits[label + 1 :])
                elif label is not None and star:
                    continue
                if any(new_hits[network] < goal[network] for network in due_networks[index]):
                    continue
                target = grown[used | bits, new_hits]
                target[0] += count
                target[1] += shares + count * share
                target[2] += squares + share * (2 * shares + count * share)
                target[3] += spreads + count * spread
            if len(grown) > max_states:
                return None
        states = grown
    ((count, shares, squares, spreads),) = states.values()
    return shares / count, squares / count, spreads / count

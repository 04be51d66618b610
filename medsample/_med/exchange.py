"""Select a minimum energy design from given candidates (Gu 2016, section 1.3)."""

import numpy as np

from medsample._core.jit import kernel
from medsample._core.types import Array, Indices
from medsample._med.criterion import log_distance

_STEPS_PER_CANDIDATE = 4
# In units of the log separation times the dimension, which is a log probability.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.1, 0.003


def select_med(
    points: Array,
    log_density: Array,
    n: int,
    rng: np.random.Generator,
    *,
    s: float = 2.0,
    steps: int | None = None,
    keep: int = 0,
) -> Indices:
    """The indices of `n` rows of `points`, shape (N, p), that form a minimum energy design.

    Simulated annealing swaps the worst point for a random candidate `steps` times. It starts
    from the one-at-a-time design, where the thesis starts from a random one, and returns the
    best design it met. Rows of zero density and repeated rows are chosen only when no others
    remain. The first `keep` rows are always chosen. Fewer than `n` rows give them all.
    Whiten the points first: distances are taken as they are.
    """
    points = np.ascontiguousarray(points, dtype=float)
    size, p = points.shape
    levels = np.where(np.isnan(log_density), -np.inf, log_density).astype(float) / (2 * p)
    chosen = np.empty(min(n, size), dtype=np.intp)
    worst = _one_at_a_time(points, levels, float(s), keep, chosen)
    if len(chosen) < size and keep < len(chosen) and np.isfinite(worst):
        steps = _STEPS_PER_CANDIDATE * size if steps is None else steps
        cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (np.arange(steps) / max(steps, 1))
        slack = _FIRST_TEMPERATURE / p * cooling * rng.standard_exponential(steps)
        offers = rng.integers(size, size=steps)
        _anneal(points, levels, float(s), keep, chosen.copy(), offers, slack, chosen)
    return chosen


@kernel
def _one_at_a_time(points: Array, levels: Array, s: float, keep: int, chosen: Indices) -> float:
    """Fill `chosen` greedily from the highest point, and return the last point's separation."""
    size = len(points)
    # A candidate's separation only falls, so it is brought up to date only while it could win.
    separation = np.empty(size)
    compared = np.empty(size, dtype=np.intp)  # with how many chosen points; -1 once chosen
    for i in range(size):
        separation[i], compared[i] = np.inf, 0
    top = np.inf
    for count in range(len(chosen)):
        best, top = -1, -np.inf
        for i in range(count if count < keep else 0, count + 1 if count < keep else size):
            if compared[i] < 0:
                continue
            while compared[i] < count and separation[i] >= top:
                j = chosen[compared[i]]
                pair = levels[i] + levels[j] + log_distance(points, i, points, j, s)
                if pair < separation[i]:
                    separation[i] = pair
                compared[i] += 1
            tied = separation[i] == top and levels[i] > levels[best]
            if best < 0 or separation[i] > top or tied:
                best, top = i, separation[i]
        chosen[count], compared[best] = best, -1
    return top


@kernel
def _anneal(
    points: Array,
    levels: Array,
    s: float,
    keep: int,
    design: Indices,
    offers: Indices,
    slack: Array,
    best_design: Indices,
) -> None:
    """Try `offers` in turn. One is taken if it lowers the criterion by less than its `slack`."""
    n = len(design)
    nearest = np.empty(n)  # each point's smallest separation from an earlier slot
    partner = np.empty(n, dtype=np.intp)
    offered = np.empty(n)
    for a in range(n):
        partner[a] = -1  # to be found
    best, step = -np.inf, 0
    while True:
        worst = n - 1
        for a in range(max(keep, 1), n):
            if partner[a] < 0:
                i, nearest[a] = design[a], np.inf
                for b in range(a):
                    j = design[b]
                    pair = levels[i] + levels[j] + log_distance(points, i, points, j, s)
                    if pair < nearest[a]:
                        nearest[a], partner[a] = pair, b
        for a in range(max(keep, 1), n):
            if nearest[a] < nearest[worst]:
                worst = a
        if nearest[worst] > best:
            best = nearest[worst]
            for a in range(n):
                best_design[a] = design[a]
        # Either point of the worst pair may go. The rest of the design is no worse than that
        # pair, so an offer needs comparing with the others only, and only until it fails.
        taken, out, i = False, 0, 0
        while not taken:
            if step == len(offers):
                return
            i, floor = offers[step], nearest[worst] - slack[step]
            out = partner[worst] if step % 2 and partner[worst] >= keep else worst
            step, taken = step + 1, i != design[out]
            for b in range(n):
                if taken and b != out:
                    j = design[b]
                    offered[b] = levels[i] + levels[j] + log_distance(points, i, points, j, s)
                    if offered[b] <= floor:
                        taken = False
                        break
        design[out], partner[out] = i, -1
        for a in range(max(keep, out + 1), n):
            if offered[a] < nearest[a]:
                nearest[a], partner[a] = offered[a], out
            elif partner[a] == out:
                partner[a] = -1

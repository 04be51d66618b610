"""Choose where to evaluate next: where there is mass, but no evaluation yet."""

import numpy as np

from medsample._core.types import Array, Indices
from medsample._med.criterion import separations
from medsample._med.distances import Distances

_MAX_KNOWN = 4000


def fill_gaps(candidates: Array, log_density: Array, known: Array, size: int, s: float) -> Indices:
    """Add up to `size` candidates to the `known` points by the minimum energy criterion.

    A pair takes the candidate's charge twice: a known point of low density was only a probe, and
    must not repel from afar.
    """
    known, levels = known[-_MAX_KNOWN:], 2 * np.maximum(log_density, -1e300)

    def scores_beside(others: Array) -> Array:
        return separations(candidates, levels, others, np.zeros(len(others)), s).min(axis=1)

    if s == 2:  # then only the nearest matters, and a matrix product finds it faster
        gaps = np.concatenate([part.min(axis=1) for _, part in Distances(known).blocks(candidates)])
        dim = candidates.shape[1]
        scores = levels / (2 * dim) + np.log(np.maximum(gaps, 1e-300) / np.sqrt(dim))
    else:
        scores = np.min([scores_beside(known[i : i + 256]) for i in range(0, len(known), 256)], 0)
    chosen: list[int] = []
    while len(chosen) < size and scores.max() > -np.inf:
        chosen.append(int(scores.argmax()))
        scores = np.minimum(scores, scores_beside(candidates[chosen[-1:]]))
    return np.array(chosen, dtype=np.intp)


def hiding_places(candidates: Array, known: Array, heights: Array, size: int) -> Indices:
    """The `size` candidates where a mode of unit width could be highest without having shown.

    A mode only adds density, so each known point's height, below the peak at zero, limits it.
    """
    known, heights = known[-_MAX_KNOWN:], heights[-_MAX_KNOWN:]
    heights = np.where(heights > -np.inf, heights, -10.0)  # a zero says little about its side
    limits = np.concatenate(
        [(heights + part * part / 2).min(axis=1) for _, part in Distances(known).blocks(candidates)]
    )
    chosen = np.empty(size, dtype=np.intp)
    for count in range(size):
        chosen[count] = best = limits.argmax()
        limits = np.minimum(limits, np.square(candidates - candidates[best]).sum(axis=1) / 2 - 10)
        limits[best] = -np.inf
    return chosen

"""Choose the stored points at which a change of the function would show, and would matter."""

from itertools import cycle

import numpy as np

from medsample._core.types import Array, Indices, Mask

_CANDIDATES = 2048  # their distances fit in 32 MB, and a mode with 0.5% of the mass has ten
_NEIGHBOURS = 4  # few, to tell modes apart, but enough to steady a volume
_NEGLIGIBLE = 1e-3  # the share of the mass that lies beyond the posterior's extremes
_CHANCE = 1e-3  # that scattered zeros are taken for a region of them


class Probes:
    """Orders a sample of a journal's points, so that the first few already cover the most.

    `log_mass` is the log posterior, a constant for a response, and -inf where there is no value.
    """

    def __init__(self, points: Array, log_mass: Array, rng: np.random.Generator) -> None:
        self._rng = rng
        self._rows = rows = _candidates(points, log_mass, rng)
        self._log_density = log_mass[rows]
        self._is_zero = np.isneginf(self._log_density)
        points = np.nan_to_num(points[rows])  # a transform's derived values may be anything
        self._gaps = _squared_gaps(points, self._log_density)
        count = min(_NEIGHBOURS, len(rows) - 1)
        self._neighbours = np.argpartition(self._gaps, range(count + 1))[:, 1 : count + 1]
        self._dim = int((np.ptp(points, axis=0) > 0).sum())

    def form_a_region(self, marked: Mask) -> bool:
        """Whether the marked points lie together, unlike failures that come at random."""
        from scipy.stats import binom

        marked = marked[self._rows]
        beside = marked[self._neighbours[marked, :1]].sum()
        # Halved, as the nearest neighbour of a point's nearest neighbour is mostly the point.
        chance = binom.sf(beside // 2 - 1, (marked.sum() + 1) // 2, marked.mean())
        return bool(marked.all() or chance < _CHANCE)

    def choose(self, count: int, allowed: Mask) -> Indices:
        """Up to `count` of the `allowed` rows. Each kind of place takes its turn."""
        reach = np.take_along_axis(self._gaps, self._neighbours, 1).max(axis=1, initial=1e-300)
        # The points follow no known density, so each stands for the ball that holds its neighbours.
        mass = self._log_density + self._dim / 2 * np.log(reach)
        has_value = np.where(self._is_zero, -np.inf, 0.0)
        in_bulk = np.where(_holds_the_mass(mass, self._log_density, self._dim), 0.0, -np.inf)
        beside_mass = mass[self._neighbours].max(axis=1, initial=-np.inf)
        zero = np.where(self._is_zero, np.maximum(beside_mass, -1e300), -np.inf)

        def at_random(log_weights: Array) -> Array:
            return log_weights + self._rng.gumbel(size=len(mass))

        by_mass = at_random(mass)
        turns = cycle(
            [
                self._log_density,  # the peaks
                in_bulk,  # its extremes, and any mode that has no probe yet
                zero,  # which a lifted constraint would open
                by_mass,
                in_bulk,
                at_random(has_value),  # samplers go where the mass is, even under an unseen prior
                by_mass,
                has_value,  # the far ends, where a new mode could rise
            ]
        )
        chosen: list[int] = []
        is_open, log_gap = allowed[self._rows], np.zeros(len(mass))
        while len(chosen) < count and is_open.any():
            # As in k-means++, a point counts by its squared distance from those chosen.
            score = np.where(is_open, next(turns) + log_gap, -np.inf)
            if score[row := int(score.argmax())] > -np.inf:
                gap = np.log(np.maximum(self._gaps[row], 1e-300))
                log_gap, is_open[row] = np.minimum(log_gap, gap) if chosen else gap, False
                chosen.append(row)
        return self._rows[chosen]


def _candidates(points: Array, log_mass: Array, rng: np.random.Generator) -> Indices:
    """A random sample, and a quarter as many zeros, since a few may stand for a large region."""
    rows, zeros = rng.permutation(len(points)), np.flatnonzero(np.isneginf(log_mass))
    return np.union1d(rows[:_CANDIDATES], rng.permutation(zeros)[: _CANDIDATES // 4])


def _squared_gaps(points: Array, log_density: Array) -> Array:
    """Between all pairs, in units of the better half's spread, and least for a point itself."""
    better = points[np.argsort(-log_density)[: len(points) // 2 + 1]]
    low, middle, high = np.quantile(better, [0.1, 0.5, 0.9], axis=0)
    spread = np.where(high > low, high - low, np.ptp(points, axis=0))
    z = np.clip((points - middle) / np.where(spread > 0, spread, 1), -1e100, 1e100)
    squares = np.square(z).sum(axis=1)
    gaps = np.maximum(squares[:, None] + squares - 2 * z @ z.T, 0)
    np.fill_diagonal(gaps, -1)
    return gaps


def _holds_the_mass(log_mass: Array, log_density: Array, dim: int) -> Mask:
    """Volumes are rough in many dimensions, so a normal's range of densities counts as well."""
    from scipy.special import chdtri, softmax

    if np.isneginf(log_mass).all():
        return np.zeros(len(log_mass), dtype=bool)
    order = np.argsort(log_density)
    lowest = log_density[order][(np.cumsum(softmax(log_mass)[order]) > _NEGLIGIBLE).argmax()]
    return log_density >= min(lowest, log_density.max() - chdtri(max(dim, 1), _NEGLIGIBLE) / 2)

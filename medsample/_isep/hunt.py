"""Hunt for modes by climbing from MED points, until the same ones keep turning up."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from scipy.stats import iqr

from medsample._isep.modes import Modes
from medsample._isep.scan import across_seams, along_needles
from medsample._isep.survey import Explorer, Survey
from medsample._isep.sweep import Sweep
from medsample._isep.symmetry import mirror_images
from medsample._isep.weights import largest_power, med_rows, whitened
from medsample._target.checks import Array, Indices
from medsample._target.climb import Peaks, climb, evaluate_grid
from medsample._target.curvature import polish
from medsample._target.space import Space

FIRST_STRIDE = 0.25  # short, to keep a climb in the basin where it starts
_ROUND_SIZES = (1, 1, 2, 4, 8, 16)
_INNER_DRAWS = 2048
_MOST_EVALS = 120_000
_VALLEY_PROBES = np.array([0.07, 0.23, 0.47, 0.79])  # uneven, so as to miss a lattice of peaks
_RUGGED_HITS = 24
_MOST_MIRRORINGS = 6
_DRAWS_PER_FOCUSED_START = 256


class Hunt:
    """Holds the modes found so far, so that they outlive an exhausted budget."""

    def __init__(self, explorer: Explorer, survey: Survey, hints: Peaks, effort: float) -> None:
        self._explorer, self._survey, self._hints, self._effort = explorer, survey, hints, effort
        self.modes = Modes(hints[:0], np.empty(0, dtype=np.intp))
        self.may_hide_modes = False
        self._used = np.empty(0, dtype=np.intp)
        self._inner = hints.points[:0], hints.values[:0]
        self._pointed = hints[:0]
        self._ends: list[Array] = []
        self._steps: list[tuple[Array, Array]] = []

    def run(self, rng: np.random.Generator) -> None:
        explorer, dim = self._explorer, self._explorer.dim
        unit = max(4, round(self._effort * np.clip(240 / (dim + 4), 12, 40)))
        deadline = explorer.spent + self._effort * _MOST_EVALS
        if dim >= 5:
            n_inner = max(32, round(self._effort * _INNER_DRAWS))
            self._inner = explorer.look_inward(n_inner, 0.8, explorer.remaining / 4, rng)
        for number, size in enumerate(_ROUND_SIZES):
            before, n_starts = explorer.spent, size * unit
            name = f"Hunting for modes, round {number + 1}"
            explorer.progress.stage(name, n_starts * (dim + 2) * (dim + 6))
            if number:
                self._add(self._later_starts(n_starts, rng), 0)
            else:
                self._add(self._hints + self._choose_starts(n_starts, rng), len(self._hints))
            modes = self.modes
            enough = sum(map(int, (modes.settled, modes.certain, number >= 2))) >= 2
            # Among many peaks, a few hits on the best so far do not rule out a far better one.
            enough &= not modes.rugged or int(modes.hits[modes.shares > 0.02].sum()) >= _RUGGED_HITS
            # Peaks that hold none of the mass that the survey can see are no guide to it.
            enough |= bool(number and logsumexp(modes.log_masses) < self._survey.log_z - 5)
            if enough or explorer.spent + 2 * (explorer.spent - before) > deadline:
                break
        self._follow_clues(rng)

    def _follow_clues(self, rng: np.random.Generator) -> None:
        """Look where the modes found so far suggest others."""
        explorer, modes = self._explorer, self.modes
        if not len(modes.peaks):
            return
        self._add(along_needles(explorer, modes, np.vstack(self._ends), self._effort, rng), 0)
        halves = across_seams(explorer, modes)
        self._add(halves, len(halves))
        self._add_mirror_images()
        sweep = Sweep(explorer, modes, self._pointed, self._effort)
        for points, values in sweep.starts(*self._candidates(), self._used, rng):
            self._add(self._starts(points, values), 0)
        self.may_hide_modes = sweep.inconclusive

    def _starts(self, points: Array, values: Array) -> Peaks:
        return Peaks.at(points, values, FIRST_STRIDE * self._explorer.density.basis)

    def _add_mirror_images(self) -> None:
        """Complete each family of modes that differ only in their labels or signs."""
        modes = self.modes
        for _ in range(_MOST_MIRRORINGS):
            before = len(modes.peaks)
            images, implied = mirror_images(self._explorer, modes)
            # A mode that others imply was no lucky find, so it implies no others unseen.
            modes.hits[implied] = np.maximum(modes.hits[implied], 2)
            self._add(images, len(images))
            if len(modes.peaks) == before:
                break

    def trail(self) -> tuple[Array, Array]:
        """The survey's draws and the points that the climbs went through, with their values."""
        points, values = zip(self._candidates(), *self._steps, strict=True)
        return np.vstack(points), np.concatenate(values)

    def _candidates(self) -> tuple[Array, Array]:
        (points, values), survey = self._inner, self._survey
        return np.vstack([points, survey.points]), np.r_[values, survey.values]

    def _choose_starts(self, n: int, rng: np.random.Generator) -> Peaks:
        survey, density = self._survey, self._explorer.density
        if not len(survey.values):
            return self._hints[:0]
        log_reference = density.reference.log_pdf(survey.points)
        gain = survey.values - log_reference
        gain = np.where(np.isfinite(gain), gain, gain[np.isfinite(gain)].min(initial=0))
        power = largest_power(np.zeros(len(gain)), gain, 0.2, 1.0)
        heated = power * (gain - gain.max()) + np.maximum(log_reference, -1e6)
        n_inner = len(self._inner[1])
        points, values = self._candidates()
        heated = np.r_[np.full(n_inner, -np.inf), heated]
        surprise = _surprise(density.space, points, values)
        heated[self._used] = surprise[self._used] = -np.inf
        odd = np.argsort(-surprise, kind="stable")[: n // 4]
        odd = odd[surprise[odd] > 1]
        heated[odd] = -np.inf
        rows = np.r_[odd, med_rows(whitened(points), heated, n - len(odd), rng)]
        self._used = np.r_[self._used, rows]
        return self._starts(points[rows], values[rows])

    def _later_starts(self, n: int, rng: np.random.Generator) -> Peaks:
        # When one peak among many holds the mass, its basin is small: look more closely.
        needle = self.modes.rugged and self.modes.n_important <= 3
        focused = self._focused_starts(n // 2, rng) if needle else self._hints[:0]
        self._survey.grow_to((64 if needle and not len(focused) else 8) * n, rng)
        return focused + self._choose_starts(n - len(focused), rng)

    def _focused_starts(self, n: int, rng: np.random.Generator) -> Peaks:
        """The highest of many draws that vary only the coordinates on which climbs disagree.

        The others, such as an offset beside an unknown period, are held at the best peak. Left
        free, they would decide each draw's height and say nothing of its basin.
        """
        explorer, peaks = self._explorer, self.modes.peaks
        if not len(peaks) or not len(self._survey.values):
            return peaks[:0]
        agreed = iqr(np.vstack(self._ends), axis=0) < 0.3 * iqr(self._survey.points, axis=0)
        if agreed.all() or not agreed.any():
            return peaks[:0]
        points = explorer.density.reference.draw(rng, _DRAWS_PER_FOCUSED_START * n)
        points[:, agreed] = peaks.points[self.modes.shares.argmax(), agreed]
        values = explorer.at_draws(points)
        rows = np.argsort(-values, kind="stable")[: min(n, np.isfinite(values).sum())]
        return self._starts(points[rows], values[rows])

    def _add(self, starts: Peaks, n_hints: int) -> None:
        modes, dim = self.modes, self._explorer.dim
        if not len(starts):
            return

        def arrived(points: Array, values: Array) -> NDArray[np.bool_]:
            self._steps.append((points, values))
            return modes.owner(points, values) >= 0

        ends = climb(self._explorer, starts, 40 + 4 * dim, arrived)
        modes.climbs += len(ends)
        self._ends.append(ends.points)
        if len(self._ends) == 1:
            self._pointed = ends[:n_hints]
        # A mode that the user pointed to was no lucky find, so it implies no others unseen.
        ends, hits = self._count_hits(ends, 1 + (np.arange(len(ends)) < n_hints))
        ends, hits = self._drop_slopes(ends, hits)
        most = max(2, 100_000 // (dim + 2) ** 2 // 8)
        while len(ends):
            # The climb's own idea of width is rough, so height alone decides what is worth more.
            top = max(ends.values.max(), modes.peaks.values.max(initial=-np.inf))
            worthy = np.flatnonzero(ends.values > top - 12 - 3 * dim)[:most]
            if not len(worthy):
                break
            polished, counts = self._count_hits(polish(self._explorer, ends[worthy]), hits[worthy])
            modes.peaks, modes.hits = modes.peaks + polished, np.r_[modes.hits, counts]
            ends, hits = self._count_hits(ends[len(worthy) :], hits[len(worthy) :])
            if len(modes.peaks) >= 4 * most:
                break
        modes.strays += int((hits == 1).sum())

    def _drop_slopes(self, ends: Peaks, hits: Indices) -> tuple[Peaks, Indices]:
        """Credit each end to the nearest higher peak, if no valley lies between them.

        Climbs stall on steps, ridges and flat tails, and each stall would pass for a new mode.
        """
        modes = self.modes
        peaks, counts = modes.peaks + ends, np.r_[modes.hits, hits]
        if not len(ends):
            return ends, hits
        own = np.arange(len(modes.peaks), len(peaks))
        units = np.linalg.solve(self._explorer.density.basis, peaks.points.T).T
        gaps = cdist(units[own], units)
        higher = (peaks.values >= ends.values[:, None] - 0.1) & (
            np.arange(len(peaks)) < own[:, None]
        )
        gaps[~higher] = np.inf
        rows = np.flatnonzero(higher.any(axis=1))
        above = gaps[rows].argmin(axis=1)
        ways = (peaks.points[above] - ends.points[rows])[:, None] * _VALLEY_PROBES[:, None]
        between = evaluate_grid(self._explorer, ends.points[rows, None] + ways)
        joined = between.min(axis=1) > ends.values[rows] - 1
        modes.slopes += int(hits[rows[joined]].sum())
        for row, peak in zip(own[rows[joined]][::-1], above[joined][::-1], strict=True):
            counts[peak] += counts[row]
        modes.hits = counts[: len(modes.peaks)]
        kept = np.setdiff1d(np.arange(len(ends)), rows[joined])
        return ends[kept], counts[own[kept]]

    def _count_hits(self, ends: Peaks, hits: Indices) -> tuple[Peaks, Indices]:
        """Credit known modes. Returns the other ends, pooled where they meet, highest first."""
        owners = self.modes.owner(ends.points, ends.values)
        np.add.at(self.modes.hits, owners[owners >= 0], hits[owners >= 0])
        order = np.argsort(-ends.values, kind="stable")
        order = order[owners[order] < 0]
        ends, hits = ends[order], hits[order]
        if not len(ends):
            return ends, hits
        near = ends.distances(ends.points) < 1 + ends.points.shape[1] / 4
        near &= near.T
        np.fill_diagonal(near, True)
        leaders = np.arange(len(ends))
        for end in range(len(ends)):
            leaders[end] = leaders[near[: end + 1, end].argmax()]
        distinct = np.unique(leaders)
        return ends[distinct], np.bincount(leaders, hits)[distinct].astype(np.intp)


def _surprise(space: Space, points: Array, values: Array) -> Array:
    """How far each draw lies above the quadratic trend of them all.

    A point well above the trend is on the flank of some other mode, however low it is itself.
    """
    dim = space.dim
    # On an interval the trend is in the user's coordinate, which the internal one distorts.
    x = np.where(space.is_interval, space.to_user(points)[:, space.free], points)
    values = values + np.square(points[:, space.is_interval]).sum(axis=1) / 2
    first, second = np.triu_indices(dim)
    if len(x) < 4 * len(first) or dim > 40:
        first = second = np.arange(dim)
    if len(x) < 8 * (dim + 1):
        return np.zeros(len(x))
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
    x = np.clip((x - middle) / np.maximum(high - low, 1e-300), -10, 10)
    terms = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    values = values - np.median(values)
    residuals = np.minimum(values, 0)
    for _ in range(2):
        rows = np.flatnonzero(np.abs(residuals) <= np.quantile(np.abs(residuals), 0.9))[:4096]
        gram = terms[rows].T @ terms[rows] + 1e-9 * np.eye(terms.shape[1])
        residuals = values - terms @ np.linalg.solve(gram, terms[rows].T @ values[rows])
    return residuals

"""Hunt for modes by climbing from MED points, until the same ones keep turning up."""

import numpy as np
from scipy.special import logsumexp

from medsample._core.types import Array
from medsample._isep.climber import Climber
from medsample._isep.scan import across_seams, along_needles
from medsample._isep.starts import Starts, starts_at
from medsample._isep.survey import Explorer, Survey
from medsample._isep.sweep import Sweep
from medsample._isep.symmetry import mirror_images
from medsample._modes.optimiser import Peaks

_ROUND_SIZES = (1, 1, 2, 4, 8, 16)
_INNER_DRAWS = 2048
_MAX_EVALS = 120_000
_RUGGED_HITS = 24
_MAX_MIRRORINGS = 6


class Hunt:
    """Holds the modes found so far, so that they outlive an exhausted budget."""

    def __init__(self, explorer: Explorer, survey: Survey, hints: Peaks, effort: float) -> None:
        self._explorer, self._survey, self._hints, self._effort = explorer, survey, hints, effort
        self._climber = Climber(explorer)
        self._starts = Starts(explorer, survey, self._climber)
        self.modes = self._climber.modes
        self.may_hide_modes = False

    def run(self, rng: np.random.Generator) -> None:
        explorer, dim = self._explorer, self._explorer.dim
        unit = max(4, round(self._effort * np.clip(240 / (dim + 4), 12, 40)))
        deadline = explorer.spent + self._effort * _MAX_EVALS
        if dim >= 5:
            self._starts.look_inward(max(32, round(self._effort * _INNER_DRAWS)), rng)
        for number, size in enumerate(_ROUND_SIZES):
            before, n_starts = explorer.spent, size * unit
            name = f"Hunting for modes, round {number + 1}"
            explorer.progress.stage(name, n_starts * (dim + 2) * (dim + 6))
            if number:
                self._climber.climb(self._starts.later(n_starts, rng))
            else:
                self._climber.climb(
                    self._hints + self._starts.choose(n_starts, rng), len(self._hints)
                )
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
        self._climber.climb(along_needles(explorer, modes, self._climber.ends, self._effort, rng))
        halves = across_seams(explorer, modes)
        self._climber.climb(halves, len(halves))
        self._add_mirror_images()
        sweep = Sweep(explorer, modes, self._climber.ends[: len(self._hints)], self._effort)
        for points, values in sweep.starts(*self._starts.candidates(), self._starts.used, rng):
            self._climber.climb(starts_at(explorer, points, values))
        self.may_hide_modes = sweep.inconclusive

    def _add_mirror_images(self) -> None:
        """Complete each family of modes that differ only in their labels or signs."""
        modes = self.modes
        for _ in range(_MAX_MIRRORINGS):
            before = len(modes.peaks)
            images, implied = mirror_images(self._explorer, modes)
            # A mode that others imply was no lucky find, so it implies no others unseen.
            modes.hits[implied] = np.maximum(modes.hits[implied], 2)
            self._climber.climb(images, len(images))
            if len(modes.peaks) == before:
                break

    def trail(self) -> tuple[Array, Array]:
        """The survey's draws and the points that the climbs went through, with their values."""
        points, values = zip(self._starts.candidates(), *self._climber.steps, strict=True)
        return np.vstack(points), np.concatenate(values)

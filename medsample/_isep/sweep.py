"""After the hunt, look for modes under the tails of the known ones, at one evaluation a try."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import median_abs_deviation

from medsample._core.types import Array, Indices
from medsample._isep.envelope import Envelope
from medsample._isep.modes import Modes
from medsample._isep.selection import med_rows, whitened
from medsample._isep.survey import Explorer
from medsample._modes.optimiser import Peaks

_MAX_DRAWS = 32_768
_MAX_BATCHES = 16
_MIN_CLIMBS = 6
_DRAWS_PER_CLIMB = 1024
_INFORMATIVE = 0.25  # the scatter about the envelope beyond which it cannot rank the draws
_EXPLAINED = 0.03  # the excess that an envelope of the right shape stays within


@dataclass(frozen=True)
class _Coverage:
    """How closely the draws have searched for a mode as narrow as the narrowest known."""

    # A place is the narrowest mode's volume; each mode could hide as many as it exceeds that by.
    per_place: float
    in_smallest_basin: int

    @property
    def ample(self) -> bool:
        return self.per_place >= 150 or self.in_smallest_basin >= 1000

    @property
    def scant(self) -> bool:
        return self.per_place < 3 and self.in_smallest_basin < 100


class Sweep:
    """Draws with their values, read against the envelope of `modes` as that grows.

    `pointed` are the ends of climbs from the user's own starts.
    """

    def __init__(self, explorer: Explorer, modes: Modes, pointed: Peaks, effort: float) -> None:
        self._explorer, self._modes, self._pointed, self._effort = explorer, modes, pointed, effort
        self.inconclusive = False

    def starts(
        self, points: Array, values: Array, used: Indices, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Yield points to climb from, with their values. Add the peaks to `modes` in between."""
        modes, explorer = self._modes, self._explorer
        if len(values) < 8 * (explorer.dim + 1):
            return
        drawn, most = len(values), round(self._effort * _MAX_DRAWS)
        deadline = explorer.spent + explorer.remaining / 4
        for _ in range(_MAX_BATCHES):
            envelope, known = Envelope(explorer.density.space, modes), len(modes.peaks)
            excess, owners = envelope.compare(points, values)
            excess -= np.median(excess)
            scatter = median_abs_deviation(excess)
            if scatter > _INFORMATIVE:
                return
            explained = np.abs(excess) < _EXPLAINED
            # Only an envelope that explains nearly every draw can say whose basin each is in.
            basins = np.bincount(owners[explained], minlength=known) * (explained.mean() > 0.9)
            coverage = self._coverage(envelope, basins, len(values))
            self.inconclusive = coverage.scant
            excess[used] = 0
            excess[excess < max(3 * scatter, _EXPLAINED)] = 0
            if excess.any():
                rows = self._choose(points, excess, rng)
                used = np.r_[used, rows]
                explorer.progress.stage("Hunting for hidden modes")
                yield points[rows], values[rows]
                if (modes.shares[known:] > 1e-3).any():
                    continue
            modes.hits[:known] = np.maximum(modes.hits[:known], basins)
            if coverage.ample or drawn >= most:
                return
            n = min(drawn, most - drawn)
            explorer.progress.stage("Surveying for hidden modes", n)
            more = explorer.look_inward(n, 1.0, deadline - explorer.spent, rng)
            points, values, drawn = np.vstack([points, more[0]]), np.r_[values, more[1]], drawn + n

    def _choose(self, points: Array, excess: Array, rng: np.random.Generator) -> Indices:
        n = max(2, round(self._effort * _MIN_CLIMBS), len(points) // _DRAWS_PER_CLIMB)
        rows = np.argsort(-excess, kind="stable")[: min(4 * n, np.count_nonzero(excess))]
        # Spread out, or one basin would take the whole batch.
        return rows[med_rows(whitened(points)[rows], points.shape[1] * excess[rows], n, rng)]

    def _coverage(self, envelope: Envelope, basins: Indices, n_draws: int) -> _Coverage:
        modes, rows, log_volumes = self._modes, envelope.rows, envelope.log_volumes
        heavy = modes.important[rows]
        # A mode that the user pointed to was no lucky find, so it implies no others like it.
        found = heavy & ~np.isin(rows, modes.owner(self._pointed.points, self._pointed.values))
        if not found.any():
            return _Coverage(np.inf, n_draws)
        log_ratio = np.clip(log_volumes[heavy].max() - log_volumes[found].min(), 1e-3, 100)
        return _Coverage(
            n_draws / (heavy.sum() * np.expm1(log_ratio)), int(basins[rows[found]].min())
        )

"""A NumPyro model's prior, as draws to search from."""

import numpy as np

from medsample._core.types import Array, Mask
from medsample._interop.model_starts import MIN_USABLE, VAGUE_SPREAD, central_spread
from medsample._interop.numpyro.model import FlatModel
from medsample._interop.numpyro.tails import Tails, find_edges

TRIALS = 1024  # one batch, which shows any event of chance 0.3%
_MIN_IN_TAIL = 2  # trials; an ordinary prior may leave one there by chance
_MAX_LOST = 0.01  # of the trials, in a tail that single precision cannot continue


class ModelPrior:
    """A site that cannot be drawn from, or is very vague, stays at its initial value."""

    def __init__(self, flat: FlatModel, is_limited: bool) -> None:
        self.flat, latent = flat, flat.sites.latent
        self.improper = frozenset(name for name, site in latent.items() if not site.can_draw)
        self._bounded = flat.columns([name for name, site in latent.items() if site.is_bounded])
        self._far = -np.log(float(self.precision.eps)) / 2  # a logit that has lost half its digits
        self.is_costly = is_limited and flat.needs_callback()  # its draws would break the limit
        self.lost: list[str] = []  # sites with mass that the model's precision cannot hold
        self.can_draw = False
        if self.is_costly:
            return
        rows = self._trials()
        if (is_extreme := self.is_extreme(rows)).any():
            self._give_tails(rows[is_extreme])
            rows = self._trials()
        is_vague = self._bounded & (central_spread(rows) > VAGUE_SPREAD)
        self._fixed = self.improper | {n for n, at in flat.slices.items() if is_vague[at].any()}
        self._usable = float(self.is_usable(rows).mean())
        self.can_draw = not self._fixed and self._usable >= MIN_USABLE

    @property
    def precision(self) -> np.finfo:
        return np.finfo(np.float64 if self.flat.is_double else np.float32)

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        rows = np.empty((0, self.flat.size))
        while len(rows) < n:
            rows = np.vstack([rows, self.scatter(rng, int((n - len(rows)) / self._usable))])
        return rows[:n]

    def scatter(self, rng: np.random.Generator, attempts: int) -> Array:
        """The usable vectors among so many attempts."""
        if self.is_costly:
            return np.empty((0, self.flat.size))
        rows = self.flat.draw(rng, attempts, self._fixed)[0]
        return rows[self.is_usable(rows)]

    def log_pdf(self, points: Array) -> Array:
        return self.flat.log_prior(points)

    def is_usable(self, rows: Array) -> Mask:
        is_finite = np.isfinite(rows).all(axis=1)
        return is_finite & (self.log_pdf(np.where(is_finite[:, None], rows, 0.0)) > -np.inf)

    def is_extreme(self, rows: Array) -> Mask:
        """Which draws have entries near the limits of floats, and are possible but for those."""
        is_far = np.isinf(rows) | (self._bounded & (np.abs(rows) > self._far))
        tamed = np.where(is_far | np.isnan(rows), self.flat.start, rows)
        return is_far.any(axis=1) & self.is_usable(tamed)

    def is_held_by_floats(self, rows: Array) -> bool:
        """Whether a density's draws reach where only underflow ends it, as an improper one's do."""
        values = self.flat.tails.clip(rows)[:, self._bounded]
        return bool((np.abs(values) > -np.log(float(self.precision.tiny)) / 2).any())

    def _trials(self) -> Array:
        return self.flat.draw(np.random.default_rng(0), TRIALS, self.improper)[0]

    def _give_tails(self, rows: Array) -> None:
        """Continue the model's density past each edge that the prior's draws cross."""
        flat = self.flat

        def round_trip(points: Array) -> Array:
            return flat.unconstrain(list(flat.constrain(points, list(flat.slices)).values()))

        columns = self._bounded & ((np.abs(rows) > self._far).sum(axis=0) >= _MIN_IN_TAIL)
        edges = find_edges(round_trip, flat.start, columns, self.precision)
        below, above = (rows < edges.low).sum(axis=0), (rows > edges.high).sum(axis=0)
        if flat.is_double:
            flat.tails = Tails(
                np.where(below >= _MIN_IN_TAIL, edges.low, -np.inf),
                np.where(above >= _MIN_IN_TAIL, edges.high, np.inf),
            )
        else:
            is_lost = below + above > _MAX_LOST * TRIALS
            self.lost = [name for name, part in flat.slices.items() if is_lost[part].any()]

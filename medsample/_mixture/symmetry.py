"""A group of swaps and sign flips, and a density spread equally over its images.

One fit then serves every labelling of a mixture. The result is a normalised density whether or not
the target has the symmetry, so chains that use it stay exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._mixture.simplex import SimplexChart
from medsample._mixture.sums import log_sum_exp
from medsample._target.space import Space

# A point's density sums over only its images nearest the fitted mode, as the rest add next to
# nothing: at most the labellings of three components, and only those that a normal at the mode puts
# within this much of the best in log-density.
_MAX_NEAR, _NEAR = 6, 20.0
_MIN_WEIGHT = 1e-9  # smaller weights would lose their digits in 1 - sum
_BLOCK = 4096  # points ranked at once, to bound memory in a large group


@dataclass(frozen=True)
class NaturalCoordinates:
    """Coordinates in which a symmetry only swaps and negates.

    They are the user's, except that a probability is measured from one half, and that the `simplex`
    columns are replaced by all of their weights, which come last.
    """

    space: Space
    chart: SimplexChart | None = None
    simplex: range = range(0)

    @cached_property
    def plain(self) -> Indices:
        return np.setdiff1d(np.arange(self.space.dim), np.array(self.simplex, dtype=np.intp))

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper ends, shape (2, columns)."""
        weights = np.tile([[_MIN_WEIGHT], [1.0]], len(self.simplex) + (self.chart is not None))
        return np.hstack([(self._ends - self._centre)[:, self.plain], weights])

    def of_user(self, x: Array) -> Array:
        """From the free parameters in the user's coordinates."""
        plain = (x - self._centre)[:, self.plain]
        if self.chart is None:
            return plain
        with np.errstate(all="ignore"):
            return np.hstack([plain, self.chart.weights(x[:, self.simplex])])

    def forward(self, z: Array) -> tuple[Array, Array]:
        """The coordinates of internal points, and the log Jacobian up to a constant."""
        x = self.space.to_user(z)[:, self.space.free]
        return self.of_user(x), self._log_jacobian(z, x)

    def inverse(self, y: Array, z: Array, moved: Mask) -> tuple[Array, Array]:
        """Undo `forward`. Internal columns that are not `moved` keep their values in `z`."""
        x = np.empty(z.shape)
        x[:, self.plain] = y[:, : len(self.plain)] + self._centre[self.plain]
        if self.chart is not None:
            x[:, self.simplex] = self.chart.inverse(y[:, len(self.plain) :])
        full = np.tile(self.space.parameters.low, (len(x), 1))
        full[:, self.space.free] = x
        z = np.where(moved, self.space.to_internal(full), z)
        return z, self._log_jacobian(z, x)

    @cached_property
    def _ends(self) -> Array:
        parameters = self.space.parameters
        return np.array([parameters.low, parameters.high])[:, self.space.free]

    @cached_property
    def _centre(self) -> Array:
        return np.where((self._ends.T == (0, 1)).all(axis=1), 0.5, 0.0)

    def _log_jacobian(self, z: Array, x: Array) -> Array:
        with np.errstate(all="ignore"):
            charted = 0.0 if self.chart is None else self.chart.log_jacobian(x[:, self.simplex])
            return self.space.log_jacobian(z) + charted


@dataclass(frozen=True)
class Symmetry:
    """The maps `y[orders[g]] * signs[g]` of natural coordinates. The first is the identity."""

    coordinates: NaturalCoordinates
    orders: Indices  # (size, columns)
    signs: Array  # (size, columns)
    anchor: Array  # (columns,): of a point's images, the nearest has the largest product with this

    def __len__(self) -> int:
        return len(self.orders)

    def apply(self, z: Array, elements: Indices) -> tuple[Array, Array]:
        """Each row's image under its own element, and the log Jacobian of that map.

        A point stays where it is if any of its images would be out of bounds.
        """
        return self._apply(z, *self.coordinates.forward(z), elements)

    def nearest(self, z: Array) -> Indices:
        """For each point, the element that takes it nearest to the fitted mode."""
        return self._near(self.coordinates.forward(z)[0], 1)[:, 0]

    def undo(self, elements: Indices) -> Indices:
        """The inverse elements."""
        return self._inverses[elements]

    def spread(self, z: Array, rng: np.random.Generator) -> Array:
        """Send draws from around the fitted mode to its images at random."""
        y, log_jacobian = self.coordinates.forward(z)
        is_near = (self._near(y) == 0).any(axis=1)
        return self._apply(z, y, log_jacobian, is_near * rng.integers(len(self), size=len(z)))[0]

    def log_pdf(self, z: Array, base: Callable[[Array], Array]) -> Array:
        """The log-density of draws from `base` after `spread`."""
        return log_sum_exp(self._sources(z, base)[2])

    def fold(
        self, z: Array, base: Callable[[Array], Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw where each point was before `spread`. Also gives log(base there / density here).

        A far point goes to its nearest image instead. `spread` would not copy a fit made where it
        is, and its other images would be lost.
        """
        images, log_base, terms = self._sources(z, base)
        chosen = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0), np.arange(len(z))
        with np.errstate(invalid="ignore"):
            folded, log_ratios = (
                images[chosen],
                np.nan_to_num(log_base[chosen] - log_sum_exp(terms)),
            )
        stayed = np.flatnonzero(chosen[0] == 0)
        elements = self.nearest(z[stayed])
        folded[stayed], change = self.apply(z[stayed], elements)
        is_far = (folded[stayed] != z[stayed]).any(axis=1)
        log_ratios[stayed[is_far]] = np.log(len(self)) - change[is_far]
        return folded, log_ratios

    def step(
        self, z: Array, propose: Callable[[Array], tuple[Array, Array]], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A local move from each point's nearest image, sent on to any image at random.

        Also gives the log Hastings ratio.
        """
        folded, log_there = self.apply(z, self.nearest(z))
        moved, log_hastings = propose(folded)
        new, log_back = self.apply(moved, rng.integers(len(self), size=len(z)))
        # The reverse move must go by way of the same two points.
        was, is_now = (self._movable(self.coordinates.forward(at)[0]) for at in (z, moved))
        reversible = (was == is_now) & (~is_now | (self.nearest(moved) == 0))
        return new, np.where(reversible, log_hastings + log_there + log_back, -np.inf)

    def _sources(self, z: Array, base: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """The points that `spread` can send to `z`, `base` at each, and each one's log share."""
        y, log_jacobian = self.coordinates.forward(z)
        near, movable = self._near(y), self._movable(y)
        # An unmovable point is its own source under every element, and a far one is left alone.
        stays = ~movable | (near != 0).all(axis=1)
        shares = np.full((1 + near.shape[1], len(z)), -np.inf)
        images = np.broadcast_to(z, (*shares.shape, z.shape[1])).copy()
        rows, ranks = np.nonzero((near >= 0) & movable[:, None])
        at = ranks + 1, rows
        images[at], change = self._apply(z[rows], y[rows], log_jacobian[rows], near[rows, ranks])
        shares[at], shares[0, stays] = change - np.log(len(self)), 0.0
        log_base = np.full(shares.shape, -np.inf)
        log_base[shares > -np.inf] = base(images[shares > -np.inf])
        return images, log_base, log_base + shares

    def _apply(
        self, z: Array, y: Array, log_jacobian: Array, elements: Indices
    ) -> tuple[Array, Array]:
        rows = np.flatnonzero((elements != 0) & self._movable(y))
        order, signs = self.orders[elements[rows]], self.signs[elements[rows]]
        images, change = z.copy(), np.zeros(len(z))
        images[rows], there = self.coordinates.inverse(
            np.take_along_axis(y[rows], order, axis=1) * signs, z[rows], self._moved
        )
        change[rows] = log_jacobian[rows] - there
        return images, change

    def _near(self, y: Array, count: int = _MAX_NEAR) -> Indices:
        """Up to `count` elements that take each point near the fitted mode, padded with -1."""
        count, y = min(count, len(self)), np.where(self._movable(y)[:, None], y, 0.0)
        near = np.empty((len(y), count), dtype=np.intp)
        for start in range(0, len(y), _BLOCK):
            scores = y[start : start + _BLOCK] @ self._anchors.T
            best = np.argpartition(-scores, count - 1, axis=1)[:, :count]
            scores = np.take_along_axis(scores, best, axis=1)
            is_near = scores >= scores.max(axis=1, keepdims=True) - _NEAR
            near[start : start + _BLOCK] = np.where(is_near, best, -1)
        return near

    def _movable(self, y: Array) -> Mask:
        low, high = self._shared_bounds
        return np.asarray(((y > low) & (y < high)).all(axis=1))

    @cached_property
    def _anchors(self) -> Array:
        return np.take_along_axis(self.signs * self.anchor, np.argsort(self.orders), axis=1)

    @cached_property
    def _shared_bounds(self) -> tuple[Array, Array]:
        """The largest box that the group maps onto itself, less what rounds onto its faces."""
        ends = np.sort(self.coordinates.bounds[:, self.orders] * self.signs, axis=0)
        low, high = np.clip([ends[0].max(axis=0), ends[1].min(axis=0)], -1e100, 1e100)
        margin = 1e-12 * np.minimum(np.abs(low), np.abs(high)) + 1e-100
        margin = np.where(np.isfinite(ends).all(axis=(0, 1)), 1e-12 * (high - low), margin)
        return low + margin, high - margin

    @cached_property
    def _moved(self) -> Mask:
        """The internal columns that some element changes."""
        moved = np.ones(self.coordinates.space.dim, dtype=bool)
        changed = ((self.orders != self.orders[0]) | (self.signs < 0)).any(axis=0)
        moved[self.coordinates.plain] = changed[: len(self.coordinates.plain)]
        return moved

    @cached_property
    def _inverses(self) -> Indices:
        codes = (self.orders + 1) * self.signs
        numbers = {tuple(code): number for number, code in enumerate(codes)}
        back = np.argsort(self.orders)
        inverse_codes = (back + 1) * np.take_along_axis(self.signs, back, axis=1)
        return np.array([numbers[tuple(code)] for code in inverse_codes])

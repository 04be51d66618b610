"""A nonlinear map that straightens ridges, opens funnels and tames tails before a mixture is fit.

Each coordinate is first freed of a curved trend and a changing spread in earlier
coordinates, which is the form that hierarchical models have. Each then passes through the
sinh-arcsinh transform of Jones and Pewsey (2009), which sets its skew and tail weight.
"""

from dataclasses import dataclass

import numpy as np

from medsample._core.types import Array, Indices

# The kinds of feature, in order: x, three rounded hinges, the square and the cube.
LINEAR, STRAIGHT_ENDED, SQUARE, CURVED = range(1), range(4), range(4, 5), range(1, 6)
LOW_END = range(2)  # x and its lowest hinge
MAX_TERMS = 4  # in a trend or a spread; more would fit noise
CLIP = 30.0  # on standardised values and log spreads, so that a wild draw overflows nothing
_MAX_ANGLE = 300  # the square of its sinh is still finite


def features_of(points: Array, low: Array, high: Array) -> Array:
    """A constant, then each of the kinds of feature for every coordinate in turn.

    The first kinds are straight far from the data. The powers are clipped so as not to explode.
    """
    n, dim = points.shape
    features = np.ones((1 + CURVED.stop * dim, n))  # stored by column, since columns get picked
    _fill_features(points.T, low[:, None], high[:, None], features[1:].reshape(CURVED.stop, dim, n))
    return features.T


def _fill_features(x: Array, low: Array, high: Array, out: Array) -> None:
    np.clip(x, -CLIP, CLIP, out=out[0])
    for hinge, knot in zip(out[1:4], (-1.0, 0.0, 1.0), strict=True):
        np.sqrt(np.square(out[0] - knot) + 0.5, out=hinge)
    inner = np.clip(out[0], low, high)
    np.square(inner, out=out[4])
    np.multiply(out[4], inner, out=out[5])


def terms_of(kinds: range, columns: Indices, dim: int) -> Indices:
    """Where `features_of` puts these kinds of feature for these coordinates."""
    return np.concatenate([1 + kind * dim + columns for kind in kinds])


@dataclass(frozen=True)
class Conditional:
    """How one coordinate depends on earlier ones, through columns of `features_of`."""

    column: int
    trend_terms: Indices
    trend: Array
    spread_terms: Indices
    spread: Array
    pull: Array | None = None  # what each trend term gains where the spread is wide
    half_open: float = 0.0  # the log spread at which half of that is gained

    @property
    def n_parameters(self) -> int:
        """Straight terms of the trend are left out: a normal would have them anyway."""
        return len(self.spread) + MAX_TERMS + (0 if self.pull is None else len(self.pull))

    def at(self, features: Array) -> tuple[Array, Array]:
        log_spread = np.clip(features[:, self.spread_terms] @ self.spread, -CLIP, CLIP)
        terms = features[:, self.trend_terms]
        trend = terms @ self.trend
        if self.pull is not None:
            trend += openness(log_spread - self.half_open) * (terms @ self.pull)
        return trend, log_spread


def openness(log_spread: Array) -> Array:
    """How far a normal likelihood pulls a mean from its prior's, as the prior's spread grows."""
    return 1 / (1 + np.exp(-2 * log_spread))


@dataclass(frozen=True)
class Tails:
    """The sinh-arcsinh transform of the chosen `columns`.

    A large `reach` turns it into Johnson's SU, which makes power-law tails exponential.
    """

    columns: Indices
    centre: Array
    scale: Array
    skew: Array
    power: Array
    reach: Array

    def forward(self, x: Array) -> tuple[Array, Array]:
        u = (x - self.centre) / self.scale
        angle = np.clip(
            (self.power * np.arcsinh(u) - self.skew) / self.reach, -_MAX_ANGLE, _MAX_ANGLE
        )
        slopes = np.cosh(angle) * (self.power / self.scale) / np.hypot(1, u)
        return self.reach * np.sinh(angle), np.log(slopes).sum(axis=1)

    def inverse(self, y: Array) -> Array:
        angle = (self.reach * np.arcsinh(y / self.reach) + self.skew) / self.power
        return self.centre + self.scale * np.sinh(np.clip(angle, -_MAX_ANGLE, _MAX_ANGLE))


@dataclass(frozen=True)
class TriangularMap:
    """A one-to-one map of R^d."""

    centre: Array
    scale: Array
    low: Array
    high: Array
    order: Indices  # a conditional depends only on coordinates that come before its own
    conditionals: tuple[Conditional, ...]
    tails: Tails = Tails(np.empty(0, dtype=np.intp), *np.empty((5, 0)))

    @property
    def n_parameters(self) -> int:
        terms = sum(conditional.n_parameters for conditional in self.conditionals)
        return terms + 2 * len(self.tails.columns)

    def necks(self) -> list[tuple[int, int]]:
        """Each coordinate that narrows the others much, and the sign of the side where it does."""
        dim = len(self.centre)
        features = features_of(2 * np.vstack([np.eye(dim), -np.eye(dim)]), self.low, self.high)
        log_volumes = sum(
            (conditional.at(features)[1] for conditional in self.conditionals), np.zeros(2 * dim)
        )
        slopes = (log_volumes[:dim] - log_volumes[dim:]) / 4
        return [(j, -int(np.sign(slope))) for j, slope in enumerate(slopes) if abs(slope) > 1]

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The images of `points` (n, d), and the log of the Jacobian there."""
        y = np.asfortranarray((points - self.centre) / self.scale)
        log_jacobian = np.full(len(y), -np.log(self.scale).sum())
        features = features_of(y, self.low, self.high) if self.conditionals else y
        for conditional in self.conditionals:
            trend, log_spread = conditional.at(features)
            y[:, conditional.column] = (y[:, conditional.column] - trend) * np.exp(-log_spread)
            log_jacobian -= log_spread
        y[:, self.tails.columns], log_slopes = self.tails.forward(y[:, self.tails.columns])
        return np.ascontiguousarray(y), log_jacobian + log_slopes

    def inverse(self, images: Array) -> Array:
        x = images.copy(order="F")
        x[:, self.tails.columns] = self.tails.inverse(x[:, self.tails.columns])
        features = features_of(x, self.low, self.high) if self.conditionals else x
        for conditional in self.conditionals:
            trend, log_spread = conditional.at(features)
            j = conditional.column
            x[:, j] = x[:, j] * np.exp(log_spread) + trend
            _fill_features(x[:, j], self.low[j], self.high[j], features.T[1 + j :: x.shape[1]])
        return np.ascontiguousarray(self.centre + self.scale * x)

"""Priors with mass that floats cannot tell from a bound, or from infinity.

Seven tenths of Gamma(0.001, 0.001) lie below 1e-150. In the logarithm of the distance to the
bound, that mass is an ordinary exponential tail, whose weight the prior's own CDF gives.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from medsample._core.types import Array
from medsample._target.coding import Tail
from medsample._target.priors import Marginal

# The smallest and largest sizes of value that a function is given: their squares are floats too.
SMALLEST, LARGEST = 1e-150, 1e150
PROBE_DEPTH = np.log(1e3)  # how far inside a tail to look: enough for a slope to show
_ULPS = 256  # nearer to a bound than this, rounding spoils the prior's density by over 0.4%
_NEGLIGIBLE_MASS = 1e-6  # data may multiply it by a thousand before log Z shows it
_NEGLIGIBLE_DENSITY = 1e-9  # of the coordinate; that much mass would need a rate under 0.001
_SINGULAR_RATE = 0.9  # a density that stays finite at its bound has a rate of at least 1


@dataclass(frozen=True)
class _End:
    """The exponential tail of the coordinate beyond `edge`."""

    sign: int  # -1 for the lower end
    edge: float
    mass: float = 0.0
    rate: float = 1.0

    @property
    def is_singular(self) -> bool:
        return self.mass > _NEGLIGIBLE_MASS and self.rate < _SINGULAR_RATE


class Stretched:
    """A prior as the distribution of a coordinate on the whole line: a logit, log or asinh."""

    low, high = -np.inf, np.inf
    is_stretched = True

    def __init__(self, marginal: Marginal, distribution: Any) -> None:
        self._marginal, self.key = marginal, ("stretched", marginal.key)
        self._ends = low, high = marginal.low, marginal.high
        self._bounded = np.isfinite(self._ends)
        self._last = inner_ends(low, high)
        # SciPy measures from the lower end, which costs the upper one digits.
        sizes = np.abs(np.where(self._bounded, self._ends, 0.0))
        gaps = _ULPS * np.spacing([sizes[0], sizes.max()])
        self._edges = np.clip([low + gaps[0], high - gaps[1]], *self._last)
        survival = getattr(distribution, "sf", None) or getattr(distribution, "ccdf", None)
        self._tails = (
            self._end(-1, self._edges[:1], getattr(distribution, "cdf", None)),
            self._end(1, self._edges[1:], survival),
        )

    @property
    def is_needed(self) -> bool:
        """Whether the prior's own coordinate would lose mass."""
        return any(end.is_singular for end in self._tails)

    def tails(self, column: int) -> list[Tail]:
        """The tails that hold mass, for values in `column`."""
        return [
            Tail(column, edge, self._inside(end), end.rate * PROBE_DEPTH)
            for end, edge in zip(self._tails, self._edges.tolist(), strict=True)
            if end.is_singular
        ]

    def value(self, t: Array) -> Array:
        """The parameter at coordinates `t`, short of its bounds."""
        (low, high), (has_low, has_high) = self._ends, self._bounded
        with np.errstate(over="ignore"):
            if has_low and has_high:
                gap = (high - low) * expit(-np.abs(t))
                x = np.where(t < 0, low + gap, high - gap)
            else:
                x = low + np.exp(t) if has_low else high - np.exp(-t) if has_high else np.sinh(t)
        return np.clip(x, *self._last)

    def coordinate(self, x: Array, rng: np.random.Generator | None = None) -> Array:
        """The inverse of `value`. With `rng`, a value in a tail is drawn from that tail."""
        t = self._stretch(np.clip(x, *self._last))[0]
        if rng is not None:
            for end, edge in zip(self._tails, self._edges, strict=True):
                beyond = (end.sign * x >= end.sign * edge) & end.is_singular
                t[beyond] = end.edge + end.sign * rng.exponential(1 / end.rate, beyond.sum())
        return t

    def log_pdf(self, t: Array) -> Array:
        values = self._log_pdf_at(np.clip(self.value(t), *self._edges))
        for end in self._tails:
            beyond = end.sign * (t - end.edge)
            height = np.log(end.mass * end.rate) if end.mass else values
            values = np.where(beyond > 0, height - end.rate * beyond, values)
        return values

    def quantile(self, levels: Array) -> Array:
        t = np.empty(levels.shape)
        central = np.ones(levels.shape, dtype=bool)
        for end, outer in zip(self._tails, (levels, 1 - levels), strict=True):
            central &= ~(beyond := outer < end.mass)
            t[beyond] = end.edge - end.sign * np.log(outer[beyond] / end.mass) / end.rate
        t[central] = self.coordinate(self._marginal.quantile(levels[central]))
        return t

    def _stretch(self, x: Array) -> tuple[Array, Array]:
        """The coordinate of `x`, and the log of dx/dt."""
        (low, high), (has_low, has_high) = self._ends, self._bounded
        if not (has_low or has_high):
            return np.arcsinh(x), np.log(np.hypot(1, x))
        below = np.log(x - low) if has_low else np.zeros(x.shape)
        above = np.log(high - x) if has_high else np.zeros(x.shape)
        return below - above, below + above - (np.log(high - low) if has_low and has_high else 0)

    def _log_pdf_at(self, x: Array) -> Array:
        return self._marginal.log_pdf(x) + self._stretch(x)[1]

    def _inside(self, end: _End) -> float:
        return float(self.value(np.array(end.edge - end.sign * PROBE_DEPTH)))

    def _end(self, sign: int, edge: Array, mass_beyond: Any) -> _End:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # few distributions were written for such arguments
            at = float(self._stretch(edge)[0][0])
            try:
                density = np.exp(self._log_pdf_at(edge)).item()
                # The density comes first, since a CDF by quadrature is nonsense so far out.
                if density > _NEGLIGIBLE_DENSITY and 0 < (mass := mass_beyond(edge).item()) < 1:
                    return _End(sign, at, mass, density / mass)
            except (ArithmeticError, TypeError, ValueError):
                pass
        return _End(sign, at)


def inner_ends(low: float, high: float) -> tuple[float, float]:
    """The least and the greatest value that a function is given."""
    return (
        float(np.nextafter(low + SMALLEST, high)) if np.isfinite(low) else -LARGEST,
        float(np.nextafter(high - SMALLEST, low)) if np.isfinite(high) else LARGEST,
    )

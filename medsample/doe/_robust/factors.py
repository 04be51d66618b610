"""Control and noise factors: their checks, their densities, and their unit scale."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.checks import check_count
from medsample._core.types import Array
from medsample._target.parameters import parse_bounds
from medsample._target.priors import Marginal
from medsample.doe._box import Box
from medsample.doe._candidates import even_points

_LOG_FLOOR = -50.0  # below the peak: gaps in a density must not give infinite energy
_EXAMPLE = "such as [scipy.stats.norm(0, 1)]"


class NoiseFactor:
    """A univariate SciPy distribution, continuous or discrete, frozen or of the newer kind."""

    def __init__(self, distribution: Any, label: str) -> None:
        kinds = {kind.__name__ for kind in type(distribution).__mro__}
        self.discrete = bool(kinds & {"rv_discrete_frozen", "rv_sample", "DiscreteDistribution"})
        if "rv_histogram" in kinds:  # it has no parameters to freeze
            distribution = distribution.freeze()
        if self.discrete:
            self.quantile = getattr(distribution, "ppf", None) or distribution.icdf
            if np.ndim(middle := self.quantile(0.5)) or np.isnan(middle):
                raise ValueError(f"{label} has invalid parameters. Give it valid scalar ones.")
            return
        if not hasattr(distribution, "support"):
            raise TypeError(
                f"{label} must be a univariate SciPy distribution, such as scipy.stats.norm(0, 1), "
                f"not {distribution!r}. Write correlated noise in terms of independent factors."
            )
        marginal = Marginal(distribution, label)
        self.quantile, self._log_pdf = marginal.quantile, marginal.log_pdf
        heights = self._log_pdf(self.quantile(np.arange(1, 1000) / 1000))
        self._log_peak = float(heights[np.isfinite(heights)].max())

    def log_height(self, z: Array) -> Array:
        """log f(z) / f_max, kept finite, with f_max from the central 99.8%. Zero if discrete."""
        if self.discrete:
            return np.zeros(z.shape)
        with np.errstate(all="ignore"):
            return np.minimum(np.fmax(self._log_pdf(z) - self._log_peak, _LOG_FLOOR), 0.0)

    def span(self, n: int) -> tuple[float, float]:
        """The range that (3.3.14) maps to [0, 1]: that of n quantiles, plus half a level a side."""
        n = max(n, 2)
        low, high = self.quantile(np.array([0.5 / n, 1 - 0.5 / n]))
        margin = (high - low) / (2 * (n - 1)) or 0.5
        return float(low - margin), float(high + margin)


def parse_noise(noise: Any, name: str = "noise") -> tuple[NoiseFactor, ...]:
    """The factors of a list or dict of distributions, of a single one, or of None."""
    return tuple(NoiseFactor(item, f"`{name}[{key!r}]`") for key, item in listed(noise, name))


def listed(distributions: Any, name: str) -> list[tuple[Any, Any]]:
    """Each entry of a list or dict of distributions, with its key."""
    if distributions is None:
        return []
    if isinstance(distributions, Mapping):
        return list(distributions.items())
    if hasattr(distributions, "cdf"):
        return [(0, distributions)]
    if isinstance(distributions, str) or not np.iterable(distributions):
        raise TypeError(
            f"`{name}` must be a list of SciPy distributions, {_EXAMPLE}, not {distributions!r}."
        )
    return list(enumerate(distributions))


def parse_control(control: Any) -> Box:
    """The ranges of the control factors. A count stands for that many on [0, 1]."""
    if isinstance(control, numbers.Real):
        return Box.parse(None, check_count("control", control))
    try:
        low, high = parse_bounds(control)
    except ValueError as error:
        raise ValueError(str(error).replace("`bounds`", "The ranges in `control`")) from None
    if not (np.isfinite(high - low) & (low < high)).all():
        raise ValueError(
            f"`control` must give each factor a finite range with low < high, not {control!r}."
        )
    return Box(low, high)


def log_height(noise: tuple[NoiseFactor, ...], z: Array) -> Array:
    """log f(z) / f_max for rows of independent noise factors, shape (k,)."""
    heights = (factor.log_height(column) for factor, column in zip(noise, z.T, strict=True))
    return sum(heights, np.zeros(len(z)))


def quantiles(noise: tuple[NoiseFactor, ...], levels: Array) -> Array:
    """The inverse probability transform of each column of `levels`."""
    values = np.empty(levels.shape)
    for column, factor in enumerate(noise):
        values[:, column] = factor.quantile(levels[:, column])
    return values


def integration_levels(count: int, d: int, rng: np.random.Generator) -> Array:
    """At least `count` scrambled Sobol points, strictly inside the unit cube."""
    return even_points(count, d, rng) + 2.0**-31  # the middles of SciPy's 30-bit cells


@dataclass(frozen=True)
class Factors:
    """The p control factors and then the q noise factors."""

    control: Box
    noise: tuple[NoiseFactor, ...]

    @classmethod
    def parse(cls, control: Any, noise: Any) -> "Factors":
        """Check the user's description."""
        return cls(parse_control(control), parse_noise(noise))

    @property
    def p(self) -> int:
        """The number of control factors."""
        return len(self.control.lower)

    def __len__(self) -> int:
        return self.p + len(self.noise)

    def from_levels(self, levels: Array) -> Array:
        """Points of the unit cube, with control factors scaled and noise factors transformed."""
        control = self.control.from_unit(levels[:, : self.p])
        return np.hstack([control, quantiles(self.noise, levels[:, self.p :])])

    def box(self, n: int) -> Box:
        """The box that is the unit cube of the thesis, for n runs."""
        low, high = np.reshape([factor.span(n) for factor in self.noise], (-1, 2)).T
        return Box(np.append(self.control.lower, low), np.append(self.control.upper, high))

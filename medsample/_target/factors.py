"""Each kind of entry in `prior`, as independent continuous coordinates and a map from them."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from medsample._core.types import Array
from medsample._target.coding import Tail, nearest_integer, within_cell
from medsample._target.priors import (
    Marginal,
    Univariate,
    is_discrete,
    quantile_function,
    read_support,
)
from medsample._target.singular import PROBE_DEPTH, SMALLEST, Stretched

_Rng = np.random.Generator | None
_NULL_VARIANCE = 1e-12  # of the largest, in a correlation matrix: rounding, not a direction
_TEXT_PRECISION = 1e-4  # what values may be off by after a text file or single precision


class Factor:
    """An entry with k coordinates and m values. Unless overridden, the two are the same."""

    marginals: Sequence[Univariate]  # the k coordinates' priors
    bounds: list[tuple[float, float]]  # of the m values
    shape: tuple[int, ...] = ()
    is_integer = False  # its values are
    is_rounded = False  # its coordinates are
    can_repeat = False

    def decode(self, x: Array) -> Array:
        return x

    def encode(self, values: Array, rng: _Rng) -> Array:
        return values

    def log_density_shift(self, x: Array) -> Array | float:
        return 0.0

    def tails(self, column: int) -> list[Tail]:
        return []

    def _log_pdf_of_coordinates(self, x: Array) -> Array:
        return np.sum([m.log_pdf(t) for m, t in zip(self.marginals, x.T, strict=True)], axis=0)


class Continuous(Factor):
    """An ordinary prior, which needs no coding."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginals, self.bounds = [marginal], [(marginal.low, marginal.high)]


class Constant(Factor):
    can_repeat = True

    def __init__(self, value: Any, label: str) -> None:
        if not np.isfinite(float(value)):
            raise ValueError(f"{label} is {value}. Give a finite constant, or a distribution.")
        self.marginals, self.bounds = [], [(float(value), float(value))]
        self.is_integer = isinstance(value, numbers.Integral | np.bool_)

    def decode(self, x: Array) -> Array:
        return np.full((len(x), 1), self.bounds[0][0])

    def encode(self, values: Array, rng: _Rng) -> Array:
        return values[:, :0]


class Singular(Factor):
    can_repeat = True

    def __init__(self, marginal: Marginal, stretched: Stretched) -> None:
        self._marginal, self._stretched = marginal, stretched
        self.marginals, self.bounds = [stretched], [(marginal.low, marginal.high)]

    def decode(self, x: Array) -> Array:
        return self._stretched.value(x)

    def encode(self, values: Array, rng: _Rng) -> Array:
        return self._stretched.coordinate(values, rng)

    def log_density_shift(self, x: Array) -> Array:
        return self._marginal.log_pdf(self.decode(x[:, 0])) - self._log_pdf_of_coordinates(x)

    def tails(self, column: int) -> list[Tail]:
        return self._stretched.tails(column)


class Cells:
    """A distribution on the integers, with each one's mass spread over the cell around it."""

    def __init__(self, distribution: Any, label: str) -> None:
        self._distribution, self.key = distribution, id(distribution)
        self._ppf = quantile_function(distribution, label)
        first, last = read_support(distribution, label)
        self.low, self.high = first - 0.5, last + 0.5
        if self._ppf(np.array(0.5)) % 1:
            raise ValueError(
                f"{label} is discrete, but not on whole numbers. Give it a whole `loc`, and shift "
                "the parameter in the function."
            )

    def log_pdf(self, x: Array) -> Array:
        return self._distribution.logpmf(np.rint(x))

    def quantile(self, levels: Array) -> Array:
        k = self._ppf(levels)
        above = (self._distribution.cdf(k) - levels) / self._distribution.pmf(k)
        return k + 0.5 - np.clip(np.nan_to_num(above), 0, 1)


class Discrete(Factor):
    """Integers, or the numbered rows of a table of values."""

    is_rounded = can_repeat = True

    def __init__(self, distribution: Any, label: str) -> None:
        family = getattr(distribution, "dist", distribution)
        self._table: Array | None = None
        self.bounds = [read_support(distribution, label)]
        if hasattr(family, "xk"):  # gaps between its values would be gaps in the density
            held = family.pk > 0
            self._table = (family.xk + (self.bounds[0][0] - family.xk[0]))[held]
            self.bounds = [(self._table[0], self._table[-1])]
            distribution = stats.rv_discrete(values=(np.arange(held.sum()), family.pk[held]))
        self.is_integer = self._table is None or not (self._table % 1).any()
        self.marginals = [Cells(distribution, label)]

    def decode(self, x: Array) -> Array:
        cells = self.marginals[0]
        k = np.clip(nearest_integer(x), cells.low + 0.5, cells.high - 0.5)
        return k if self._table is None else self._table[np.nan_to_num(k).astype(int)]

    def encode(self, values: Array, rng: _Rng) -> Array:
        if (table := self._table) is not None:
            rows = np.searchsorted((table[1:] + table[:-1]) / 2, values)
            slack = 0 if self.is_integer else _TEXT_PRECISION
            values = np.where(np.isclose(table[rows], values, slack, 0), rows, np.nan)
        return within_cell(values, rng)


class Elliptical(Factor):
    """A multivariate normal or Student's t, whitened. Its matrix may be singular.

    Given the earlier white values, each is a scaled t with one more degree of freedom.
    """

    def __init__(self, centre: Array, matrix: Array, df: float, label: str) -> None:
        self._centre, self._df = np.ravel(centre), df
        sd = np.sqrt(np.diag(matrix))
        sd = np.where(sd > 0, sd, 1.0)
        variances, axes = np.linalg.eigh(matrix / np.outer(sd, sd))
        kept = variances > _NULL_VARIANCE * variances.max()
        root = axes[:, kept] * np.sqrt(variances[kept])
        # The symmetric root keeps each coordinate closest to its own parameter.
        root = root @ axes.T if kept.all() else root
        self._root, self._whitener = sd[:, None] * root, np.linalg.pinv(root) / sd
        self._log_volume = np.log(np.abs(np.diag(np.linalg.qr(self._root, mode="r")))).sum()
        self.marginals = [
            Marginal(stats.t(df + i) if df < np.inf else stats.norm(), label)
            for i in range(kept.sum())
        ]
        self.shape, self.bounds = self._centre.shape, [(-np.inf, np.inf)] * len(sd)

    def decode(self, x: Array) -> Array:
        values = np.tile(self._centre, (len(x), 1))
        # Column by column, since a matrix product rounds differently in batches of other sizes.
        for white, axis in zip((x * self._scales(x)).T, self._root.T, strict=True):
            values += white[:, None] * axis
        return values

    def encode(self, values: Array, rng: _Rng) -> Array:
        white = (values - self._centre) @ self._whitener.T
        if self._df == np.inf:
            return white
        earlier = np.cumsum(white**2, axis=1) - white**2
        return white / np.sqrt((self._df + earlier) / (self._df + np.arange(white.shape[1])))

    def log_density_shift(self, x: Array) -> Array:
        return -self._log_volume - np.log(self._scales(x)).sum(axis=1)

    def _scales(self, x: Array) -> Array:
        scales = np.ones(x.shape)
        if self._df < np.inf:
            df = self._df + np.arange(x.shape[1] - 1)
            scales[:, 1:] = np.cumprod(np.sqrt((df + x[:, :-1] ** 2) / (df + 1)), axis=1)
        return scales


class Simplex(Factor):
    """A Dirichlet, by the logits of the share that each weight takes of what is left."""

    def __init__(self, alpha: Array, label: str) -> None:
        self._alpha = np.asarray(alpha, dtype=float)
        rest = np.cumsum(self._alpha[::-1])[-2::-1]
        shares = [stats.beta(a, b) for a, b in zip(self._alpha, rest, strict=False)]
        self.marginals = [Stretched(Marginal(share, label), share) for share in shares]
        self.shape, self.bounds = self._alpha.shape, [(0.0, 1.0)] * len(self._alpha)

    def decode(self, x: Array) -> Array:
        logs = np.zeros((len(x), len(self._alpha)))
        logs[:, :-1] = special.log_expit(x)
        logs[:, 1:] += np.cumsum(special.log_expit(-x), axis=1)
        return np.clip(np.exp(logs), SMALLEST, np.nextafter(1, 0))

    def encode(self, values: Array, rng: _Rng) -> Array:
        logs = np.log(np.maximum(values, SMALLEST))
        if rng is not None:
            logs -= (values <= SMALLEST) * rng.exponential(1 / self._alpha, values.shape)
        rest = np.logaddexp.accumulate(logs[:, ::-1], axis=1)[:, -2::-1]
        sums_to_one = np.abs(values.sum(axis=1, keepdims=True) - 1) < _TEXT_PRECISION * len(logs.T)
        return np.where(sums_to_one, logs[:, :-1] - rest, np.nan)

    def log_density_shift(self, x: Array) -> Array:
        constant = special.gammaln(self._alpha.sum()) - special.gammaln(self._alpha).sum()
        log_pdf = constant + np.log(self.decode(x)) @ (self._alpha - 1)
        return log_pdf - self._log_pdf_of_coordinates(x)

    def tails(self, column: int) -> list[Tail]:
        return [
            Tail(column + i, SMALLEST, SMALLEST * np.exp(PROBE_DEPTH), alpha * PROBE_DEPTH)
            for i, alpha in enumerate(self._alpha.tolist())
            if SMALLEST**alpha > np.finfo(float).eps
        ]


def read_factor(entry: Any, label: str) -> Factor:
    """The factor for one entry of `prior`, or an error that names it by `label`."""
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    if isinstance(entry, numbers.Real | np.bool_):
        return Constant(entry, label)
    if isinstance(entry, tuple | list):
        return _read_pair(entry, label)
    kinds = {kind.__name__ for kind in type(entry).__mro__}
    if "multivariate_normal_frozen" in kinds:
        return Elliptical(entry.mean, entry.cov, np.inf, label)
    if "multivariate_t_frozen" in kinds:
        return Elliptical(entry.loc, entry.shape, entry.df, label)
    if "dirichlet_frozen" in kinds:
        return Simplex(entry.alpha, label)
    if is_discrete(entry):
        return Discrete(entry, label)
    marginal = Marginal(entry, label)
    stretched = Stretched(marginal, entry)
    return Singular(marginal, stretched) if stretched.is_needed else Continuous(marginal)


def _read_pair(pair: Sequence[Any], label: str) -> Factor:
    is_pair = len(pair) == 2 and all(isinstance(end, numbers.Real) for end in pair)
    if not (is_pair and 0 <= pair[1] - pair[0] < np.inf):
        raise ValueError(
            f"{label} is {pair!r}, but a uniform prior is a pair (low, high) of finite numbers, in "
            "that order. For a range with no end, give a distribution such as scipy.stats.expon()."
        )
    low, high = map(float, pair)
    if low == high:
        return Constant(low, label)
    marginal = Marginal(stats.uniform(low, high - low), label)
    marginal.high = min(marginal.high, high)  # the sum of `low` and the width may round up
    return Continuous(marginal)

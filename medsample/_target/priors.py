"""Independent SciPy priors, of the frozen kind or the newer one, behind one interface."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import stats

from medsample._core.types import Array, Mask

_EXAMPLE = "such as scipy.stats.norm(0, 10)"
_MULTIVARIATE_FAMILY = type(stats.dirichlet).__base__


class Univariate(Protocol):
    """The prior of one coordinate. Those with equal keys are the same distribution."""

    low: float
    high: float
    key: Any

    def log_pdf(self, x: Array, /) -> Array: ...

    def quantile(self, levels: Array, /) -> Array: ...


class Marginal:
    """The continuous prior of one parameter."""

    def __init__(self, distribution: Any, label: str) -> None:
        if is_discrete(distribution):
            raise ValueError(f"{label} is discrete, but only continuous priors can be used here.")
        self.quantile: Callable[[Array], Array] = quantile_function(distribution, label)
        self.low, self.high = read_support(distribution, label)
        if self.low == self.high:
            raise _invalid_error(label)
        self.log_pdf = _quickest_log_pdf(distribution)
        self.key: Any = id(distribution)
        family = getattr(distribution, "dist", None)
        if getattr(family, "name", None) == "vonmises":  # SciPy repeats it along the whole line
            centre, scale = _parameters_of(distribution)[1:]
            self.low, self.high = centre - np.pi * scale, centre + np.pi * scale
        if is_plain(distribution):
            numbers = np.hstack([0, *distribution.args, *distribution.kwds.values()])
            self.key = (type(family), tuple(distribution.kwds), *numbers.tolist())


def is_discrete(distribution: Any) -> bool:
    """Whether it is a discrete SciPy distribution, of any generation."""
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    return bool(kinds & {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"})


def is_plain(frozen: Any) -> bool:
    """Whether `getattr(stats, name)(*args, **kwds)` would make this same distribution.

    Not so for a histogram, a subclass, or one with a setting such as `parameterization`.
    """
    family: Any = getattr(frozen, "dist", frozen)
    stock: Any = getattr(stats, str(getattr(family, "name", "")), None)
    if family is frozen or type(stock) is not type(family):
        return False
    fresh = stock(*frozen.args, **frozen.kwds)
    if type(fresh) is not type(frozen) or vars(fresh).keys() != vars(frozen).keys():
        return False
    # The class holds the defaults that another process has; `fresh` has this process's.
    return vars(family).keys() == vars(fresh.dist).keys() and all(
        repr(value) == repr(getattr(fresh.dist, name)) == repr(getattr(type(stock), name, value))
        for name, value in vars(family).items()
        if not (name.startswith("_") or callable(value))
    )


def read_support(distribution: Any, label: str) -> tuple[float, float]:
    """The least and the greatest value of a distribution with valid scalar parameters."""
    _check_complete(distribution, label)
    ends = np.asarray(distribution.support(), dtype=float)
    if ends.size != 2:
        raise ValueError(f"{label} has array parameters. Give one scalar prior a parameter.")
    if not ends.flat[0] <= ends.flat[1]:
        raise _invalid_error(label)
    return float(ends.flat[0]), float(ends.flat[1])


def _invalid_error(label: str) -> ValueError:
    return ValueError(
        f"{label} has invalid parameters. Check their ranges, and that its scale is positive."
    )


def _parameters_of(frozen: Any) -> tuple[list[Array], float, float]:
    """A frozen distribution's shapes, location and scale, however they were passed."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    loc, scale = np.asarray(given.get("loc", 0.0)), np.asarray(given.get("scale", 1.0))
    return [np.ravel(given[name]) for name in shapes], loc.item(), scale.item()


class _UncheckedLogPdf:
    """A frozen distribution's log-density, with no checks of its arguments.

    They cost SciPy 50 microseconds a call, which small batches feel. `_logpdf` is the method
    that SciPy documents for a family to define.
    """

    def __init__(self, frozen: Any) -> None:
        self._family = frozen.dist
        self._low, self._high = np.ravel(frozen.support())
        self._shapes, self._loc, self._scale = _parameters_of(frozen)

    def __call__(self, x: Array) -> Array:
        inside = np.minimum(np.maximum(x, self._low), self._high)
        values = self._family._logpdf((inside - self._loc) / self._scale, *self._shapes)
        return np.where(inside == x, values - np.log(self._scale), -np.inf)


def _quickest_log_pdf(distribution: Any) -> Callable[[Array], Array]:
    """The unchecked log-density if it agrees with the public one, else the public one."""
    try:
        quick = _UncheckedLogPdf(distribution)
        with np.errstate(all="ignore"):
            probes = distribution.ppf([0.1, 0.5, 0.9])
            if np.allclose(quick(probes), distribution.logpdf(probes), rtol=1e-12, atol=1e-12):
                return quick
    except (AttributeError, LookupError, TypeError, ValueError):
        pass
    return distribution.logpdf


def _check_complete(distribution: Any, label: str) -> None:
    """A histogram, or a user's subclass with no shapes, needs no call. SciPy's families do."""
    is_family = hasattr(distribution, "freeze") and (
        distribution.numargs or distribution is getattr(stats, str(distribution.name), None)
    )
    if isinstance(distribution, type | _MULTIVARIATE_FAMILY) or is_family:
        raise TypeError(f"{label} is a family of distributions. Give its parameters, {_EXAMPLE}.")


def quantile_function(distribution: Any, label: str) -> Callable[[Array], Array]:
    """Its inverse CDF, or an error if it is no univariate distribution."""
    _check_complete(distribution, label)
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    has_density = hasattr(distribution, "logpdf") or hasattr(distribution, "logpmf")
    if quantile is None or not has_density or not hasattr(distribution, "support"):
        raise TypeError(
            f"{label} must be a univariate SciPy distribution, {_EXAMPLE}, not {distribution!r}. "
            "`sample`, `med` and `bridge_sampling` also take a number, a pair (low, high), and a "
            "multivariate normal, Student-t or Dirichlet. Write any other as a `prior_transform`."
        )
    return quantile


class Prior:
    """A product of marginals. Equal marginals are evaluated in one call."""

    def __init__(self, marginals: Sequence[Univariate]) -> None:
        self.marginals = tuple(marginals)
        columns: dict[Any, list[int]] = {}
        for column, marginal in enumerate(marginals):
            columns.setdefault(marginal.key, []).append(column)
        self._groups = [(marginals[group[0]], np.array(group)) for group in columns.values()]

    @property
    def is_stretched(self) -> Mask:
        """Which coordinates are the logarithm or logit of a singular prior's parameter."""
        return np.array([getattr(marginal, "is_stretched", False) for marginal in self.marginals])

    def log_pdf(self, x: Array) -> Array:
        """Log-density at points `x` of shape (n, p) that lie in the support."""
        with np.errstate(all="ignore"):
            total = sum((terms.sum(axis=1) for _, terms in self._terms(x)), np.zeros(len(x)))
        # A density can be infinite exactly on a bound, where there is no mass.
        return np.where(np.isfinite(total), total, -np.inf)

    def log_terms(self, x: Array) -> Array:
        """Each marginal's log-density, shape (n, p)."""
        result = np.empty(x.shape)
        for columns, terms in self._terms(x):
            result[:, columns] = terms
        return result

    def _terms(self, x: Array) -> Iterator[tuple[np.ndarray, Array]]:
        for marginal, columns in self._groups:
            values = marginal.log_pdf(x[:, columns].ravel())
            yield columns, np.reshape(values, (len(x), len(columns)))

    def quantile(self, levels: Array) -> Array:
        """Map points of the unit cube, shape (n, p), to draws from the prior."""
        x = np.empty(levels.shape)
        with np.errstate(all="ignore"):
            for marginal, columns in self._groups:
                values = marginal.quantile(levels[:, columns].ravel())
                x[:, columns] = np.reshape(values, (len(x), len(columns)))
        return x

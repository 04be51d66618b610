"""Independent SciPy priors, of the frozen kind or the newer one, behind one interface."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from medsample._core.types import Array

_EXAMPLE = "such as scipy.stats.norm(0, 10)"


class Marginal:
    """The prior of one parameter."""

    def __init__(self, distribution: Any, label: str) -> None:
        family = getattr(distribution, "dist", None)
        self.quantile: Callable[[Array], Array] = _quantile_function(distribution, label)
        ends = np.asarray(distribution.support(), dtype=float)
        if ends.size != 2:
            raise ValueError(f"{label} has array parameters. Give one scalar prior a parameter.")
        if np.isnan(ends).any() or not ends.flat[0] < ends.flat[1]:
            raise ValueError(f"{label} has invalid parameters. Check that its scale is positive.")
        self.low, self.high = ends.ravel()
        self.log_pdf = _quickest_log_pdf(distribution)
        self.key: Any = id(distribution)
        name = getattr(family, "name", None)
        if name == "vonmises":  # SciPy repeats this density along the whole line
            centre, scale = _parameters_of(distribution)[1:]
            self.low, self.high = centre - np.pi * scale, centre + np.pi * scale
        if type(family).__module__.startswith("scipy.") and name != "Distribution":
            numbers = [*distribution.args, *distribution.kwds.values()]
            self.key = (type(family), tuple(distribution.kwds), *np.ravel(numbers).tolist())
            if hasattr(family, "_histogram"):  # its shape is in the object, not in the arguments
                self.key = id(family), self.key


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


def _quantile_function(distribution: Any, label: str) -> Callable[[Array], Array]:
    if isinstance(distribution, type) or hasattr(distribution, "freeze"):
        raise TypeError(f"{label} is a family of distributions. Give its parameters, {_EXAMPLE}.")
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    if kinds & {"rv_discrete_frozen", "DiscreteDistribution"}:
        raise ValueError(
            f"{label} is discrete, and medsample takes continuous parameters. Sum over its values "
            "in the likelihood, or use PyMC with `ms.ISEP` beside a discrete step."
        )
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if quantile is None or not all(hasattr(distribution, name) for name in ("logpdf", "support")):
        raise TypeError(
            f"{label} must be a univariate SciPy distribution, {_EXAMPLE}, not {distribution!r}. "
            "Add a joint prior to the function itself, and pass `bounds` or `x0`."
        )
    return quantile


class Prior:
    """A product of marginals. Equal marginals are evaluated in one call."""

    def __init__(self, marginals: Sequence[Marginal]) -> None:
        self.marginals = tuple(marginals)
        columns: dict[Any, list[int]] = {}
        for column, marginal in enumerate(marginals):
            columns.setdefault(marginal.key, []).append(column)
        self._groups = [(marginals[group[0]], np.array(group)) for group in columns.values()]

    def log_pdf(self, x: Array) -> Array:
        """Log-density at points `x` of shape (n, p) that lie in the support."""
        total = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for marginal, columns in self._groups:
                values = marginal.log_pdf(x[:, columns].ravel())
                total += np.reshape(values, (len(x), len(columns))).sum(axis=1)
        # A density can be infinite exactly on a bound, where there is no mass.
        return np.where(np.isfinite(total), total, -np.inf)

    def quantile(self, levels: Array) -> Array:
        """Map points of the unit cube, shape (n, p), to draws from the prior."""
        x = np.empty(levels.shape)
        with np.errstate(all="ignore"):
            for marginal, columns in self._groups:
                values = marginal.quantile(levels[:, columns].ravel())
                x[:, columns] = np.reshape(values, (len(x), len(columns)))
        return x

"""ArviZ's diagnostics on plain arrays, alike on both generations and safe on degenerate input."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from medsample._core.types import Array

MAX_PARETO_K = 0.7  # above it, a mean of weights cannot be trusted
_MIN_DRAWS = 8  # a chain; ArviZ splits each in two and needs four a half
_MIN_WEIGHTS = 25  # for a tail of five


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' upper tail.

    It is 0 when no weight stands out, and infinite when too few are positive to tell.
    """
    values = np.ravel(log_weights).astype(float)
    values = values[values > -np.inf]
    if len(values) < _MIN_WEIGHTS or values.max() == np.inf:
        return np.inf
    values -= values.max()
    # The fit ignores scale, so it would find heavy tails even in rounding errors.
    if np.exp(values).mean() > 0.5:
        return 0.0
    # Repeated draws tie, and ties at the tail's threshold break the fit.
    values = np.maximum(np.sort(values), -600.0) + np.linspace(-1e-9, 0, len(values))
    with _quiet_arviz() as az:
        if az.__version__.startswith("0."):
            k = az.psislw(values)[1]
        else:
            from arviz_stats.base import array_stats

            k = array_stats.psislw(-values)[1]  # it expects log-likelihoods, and negates them
    return float(k) if np.isfinite(k) else np.inf


def bulk_ess(chains: Array) -> float:
    """The rank-normalised effective sample size of values of shape (chain, draw)."""
    return _ess(chains, "bulk")


def mean_ess(chains: Array) -> float:
    """The effective sample size for the mean of finite values of shape (chain, draw).

    Constant values, and chains too short to tell, count in full.
    """
    return _ess(chains, "mean")


def r_hat(chains: Array) -> float:
    """The rank-normalised split R-hat of values of shape (chain, draw).

    A single chain is compared with itself. Constant values and very short chains give 1.
    """
    values = _standardise(chains)
    if len(values) == 1:
        values = values[0, : values.size // 2 * 2].reshape(2, -1)
    if _tells_nothing(values):
        return 1.0
    if (values == values[:, :1]).all():
        return np.inf
    with _quiet_arviz() as az:
        result = float(az.rhat(values))
    return 1.0 if np.isnan(result) else result


def _ess(chains: Array, method: str) -> float:
    values = _standardise(chains)
    if _tells_nothing(values):
        return float(values.size)
    with _quiet_arviz() as az:
        result = float(az.ess(values, method=method))
    return result if np.isfinite(result) else float(len(values))


def _standardise(chains: Array) -> Array:
    """Scale to [0, 1], since ArviZ takes values that differ by under 1e-15 for constant."""
    values = np.atleast_2d(np.asarray(chains, dtype=float))
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.zeros(values.shape)
    scaled = (values - finite.min()) / (np.ptp(finite) or 1.0)
    return np.nan_to_num(scaled, nan=-1.0, neginf=-1.0, posinf=2.0)


def _tells_nothing(values: Array) -> bool:
    return values.shape[1] < _MIN_DRAWS or np.ptp(values) == 0


@contextmanager
def _quiet_arviz() -> Iterator[Any]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        import arviz

        yield arviz

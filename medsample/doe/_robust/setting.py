"""The control values that minimise the expected loss: (3.3.1) of Gu (2016)."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from medsample._core.checks import check_count, make_rng
from medsample._core.errors import warn
from medsample._core.float_errors import shielded, users_modes
from medsample._core.types import Array, Seed
from medsample.doe._kriging import Kriging
from medsample.doe._robust.factors import (
    Factors,
    NoiseFactor,
    integration_levels,
    listed,
    quantiles,
)

_COARSE_NODES = 256  # the first points of a Sobol sequence are a rule of their own
_CANDIDATES_PER_FACTOR, _N_STARTS, _N_FINALISTS = 32, 8, 2


@dataclass(frozen=True)
class RobustSetting:
    """The result of `robust_setting`. Its figures are the model's, and omit the model's error.

    Attributes
    ----------
    x : ndarray, shape (p,)
        The best control values.
    expected_loss : float
        The mean loss there, over all the noise.
    mean, std : float
        The mean and standard deviation of the response there.

    Examples
    --------
    >>> from scipy import stats
    >>> from medsample import doe
    >>> best = doe.robust_setting(lambda u: u.sum(axis=1), [(0, 9)], [stats.norm(1, 2)], target=5)
    >>> round(best.mean, 1), round(best.std, 1), round(best.expected_loss, 1)
    (5.0, 2.0, 4.0)
    """

    x: Array
    expected_loss: float
    mean: float
    std: float


@shielded
def robust_setting(
    model: Any,
    control: Any,
    noise: Any,
    *,
    target: float | None = None,
    loss: Callable[[Array], Array] | None = None,
    internal_noise: Any = None,
    n_nodes: int = 4096,
    random_seed: Seed = 0,
) -> RobustSetting:
    """Find the control values that minimise the expected loss over the noise.

    Parameters
    ----------
    model : fitted Kriging, other object with `predict`, or callable
        Maps points of shape (k, p + q), control factors first, to k responses. It is asked for
        about a million points, so it must be cheap.
    control, noise
        As for `robust_design`.
    target : float, optional
        The ideal response. The loss is then (y − target)².
    loss : callable, optional
        Maps an array of responses to their losses. With neither this nor `target`, the loss is
        the response itself.
    internal_noise : list or dict of SciPy distributions, optional
        For each control factor the error that is added to its setting, or None. A dict needs only
        the factors that have one, by index or by their names in `control`.
    n_nodes : int
        Sobol points in the average over the noise, rounded up to a power of two.
    random_seed : int or numpy.random.Generator, optional
        For those points and the search. It is fixed by default.

    Returns
    -------
    RobustSetting

    Examples
    --------
    >>> from scipy import stats
    >>> from medsample import doe
    >>> def response(u):  # the noise has no effect where the control is 2
    ...     return 10 + (u[:, 0] - 2) * u[:, 1]
    >>> doe.robust_setting(response, [(0, 5)], [stats.norm()], target=10).x.round(3)
    array([2.])
    """
    factors, rng = Factors.parse(control, noise), make_rng(random_seed)
    internal = _parse_internal(internal_noise, control, factors.p)
    random = (*internal.values(), *factors.noise)
    offsets = np.zeros((1, len(factors)))
    n_nodes = check_count("n_nodes", n_nodes)
    if random:
        levels = integration_levels(n_nodes, len(random), rng)
        offsets = np.zeros((len(levels), len(factors)))
        offsets[:, [*internal, *range(factors.p, len(factors))]] = quantiles(random, levels)
    objective = _ExpectedLoss(model, _parse_loss(target, loss), factors, offsets)

    best = _search(objective, factors.p, rng)
    responses, losses = objective.at(best, len(offsets))
    deviations = np.abs(losses - np.median(losses))
    if len(losses) >= _COARSE_NODES and deviations.max() > 0.1 * np.abs(losses).sum():
        warn(
            "The expected loss rests on a few extreme values of the noise, so it is imprecise or "
            "infinite. Raise `n_nodes`, truncate heavy tails, or use a bounded `loss`."
        )
    x = factors.control.from_unit(best)
    return RobustSetting(x, float(losses.mean()), float(responses.mean()), float(responses.std()))


class _ExpectedLoss:
    """The loss at unit control values, on one fixed set of noise values so that it is smooth."""

    def __init__(
        self, model: Any, loss: Callable[[Array], Array], factors: Factors, offsets: Array
    ) -> None:
        self._predict = getattr(model, "predict", model)
        if not callable(self._predict):
            raise TypeError(f"`model` must be a fitted model or a function, not {model!r}.")
        if isinstance(model, Kriging) and len(model._fitted().theta) != len(factors):
            raise ValueError(
                f"`model` was fitted to {len(model.theta_)} factors, but `control` and `noise` "
                f"have {len(factors)} together. List every column, control factors first."
            )
        self._loss, self._factors, self._offsets = loss, factors, offsets
        self.n_nodes = len(offsets)

    def at(self, unit: Array, n_nodes: int) -> tuple[Array, Array]:
        """The responses and losses over the first `n_nodes` values of the noise."""
        points = self._offsets[:n_nodes].copy()
        points[:, : self._factors.p] += self._factors.control.from_unit(unit)
        responses = _checked("model", self._predict(points), points)
        return responses, _checked("loss", self._loss(responses.copy()), points)

    def __call__(self, unit: Array, n_nodes: int) -> float:
        return float(self.at(unit, n_nodes)[1].mean())


def _search(objective: _ExpectedLoss, p: int, rng: np.random.Generator) -> Array:
    """Screen the box and descend on a coarse rule, then finish the best on the full one."""
    candidates = integration_levels(_CANDIDATES_PER_FACTOR * (p + 1), p, rng)
    values = np.array([objective(unit, _COARSE_NODES) for unit in candidates])
    lowest, scale = values.min(), np.median(values) - values.min() or np.ptp(values) or 1.0

    def settle(start: Array, n_nodes: int) -> tuple[float, Array]:
        def scaled(unit: Array) -> float:
            return (objective(unit, n_nodes) - lowest) / scale

        box = optimize.Bounds(np.zeros(p), np.ones(p))
        options: dict[str, Any] = {"ftol": 1e-12, "gtol": 1e-8, "maxiter": 100, "maxls": 8}
        found = optimize.minimize(scaled, start, jac="3-point", bounds=box, options=options)
        if np.abs(found.x - start).max() < 1e-4:  # a loss with steps has no slope to follow
            simplex = np.vstack([found.x, found.x + np.diag(np.where(found.x < 0.5, 0.05, -0.05))])
            options = {"initial_simplex": simplex, "xatol": 1e-4, "maxfev": 60 * p}
            found = optimize.minimize(
                scaled, found.x, method="Nelder-Mead", bounds=box, options=options
            )
        return found.fun, found.x

    starts = _apart(candidates[np.argsort(values)], 0.1, _N_STARTS)
    coarse = sorted((settle(start, _COARSE_NODES) for start in starts), key=lambda r: r[0])
    finalists = _apart(np.array([unit for _, unit in coarse]), 0.02, _N_FINALISTS)
    return min((settle(start, objective.n_nodes) for start in finalists), key=lambda r: r[0])[1]


def _apart(ranked: Array, gap: float, count: int) -> list[Array]:
    """The first `count` rows that are each more than `gap` from those taken before."""
    taken: list[Array] = []
    for row in ranked:
        if len(taken) < count and all(np.abs(row - other).max() > gap for other in taken):
            taken.append(row)
    return taken


def _checked(name: str, output: Any, points: Array) -> Array:
    values = np.asarray(output, dtype=float)
    if values.shape not in {(len(points),), (len(points), 1)}:
        raise ValueError(
            f"`{name}` must be vectorised: it was given {len(points)} cases and must return one "
            f"value for each, but returned shape {values.shape}."
        )
    if not (finite := np.isfinite(values.ravel())).all():
        raise ValueError(
            f"`{name}` gave NaN or infinity at {points[~finite][0].tolist()}. Narrow `control`, or "
            "truncate the noise."
        )
    return values.ravel()


def _parse_loss(target: Any, loss: Any) -> Callable[[Array], Array]:
    if target is not None and loss is not None:
        raise ValueError("Pass `target` or `loss`, not both: `target` stands for a squared loss.")
    if target is not None:
        if not isinstance(target, numbers.Real) or not np.isfinite(float(target)):
            raise ValueError(f"`target` must be a finite number, not {target!r}.")
        return lambda y: (y - float(target)) ** 2
    if loss is not None and not callable(loss):
        raise TypeError(f"`loss` must be a function such as `lambda y: y**2`, not {loss!r}.")
    return np.asarray if loss is None else users_modes()(loss)


def _parse_internal(internal_noise: Any, control: Any, p: int) -> dict[int, NoiseFactor]:
    """The internal noise of each control factor that has any, by column."""
    entries = listed(internal_noise, "internal_noise")
    if entries and not isinstance(internal_noise, Mapping) and len(entries) != p:
        raise ValueError(
            f"`internal_noise` needs an entry for each of {p} control factors, but has "
            f"{len(entries)}. Use None for a factor that is set exactly."
        )
    columns: dict[Any, int] = {column: column for column in range(p)}
    if isinstance(control, Mapping):
        columns |= {name: column for column, name in enumerate(control)}
    if unknown := [key for key, _ in entries if key not in columns]:
        raise ValueError(f"`internal_noise` has {unknown[0]!r}, which is not a control factor.")
    return {
        columns[key]: NoiseFactor(item, f"`internal_noise[{key!r}]`")
        for key, item in entries
        if item is not None
    }

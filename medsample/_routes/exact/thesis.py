"""The exploratory proposal exactly as in section 1.4 of Gu (2016)."""

from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from medsample._core.types import Array, Indices
from medsample._med.exchange import select_med
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._routes.exact.temper import Stage
from medsample._routes.exact.walkers import Walkers
from medsample._routes.options import SampleOptions
from medsample._target.budget import Budget

_LADDER = (60.0, 15.3, 3.9, 1.0)  # that of section 1.5.2
_MAX_FITTED = 20_000  # explored points, ample for the one scale that is fitted to them
_AIMED_ACCEPTANCE = 0.2  # near the best rate for a random walk
_TUNING_RATE = 0.2  # can change a step size a thousandfold within a default walk
_MIN_MED_POINTS, _MED_POINTS_PER_DIMENSION = 50, 20  # a few for each of a dozen modes
_WALK_LENGTH = 200  # steps, in which a tuned walk crosses its mode many times
_LOG_SCALES = np.arange(-6.0, 13.0)  # a wide first search, as the error of (1.4.4) has local minima


def thesis_proposal(
    budget: Budget, start: Walkers, options: SampleOptions, rng: np.random.Generator
) -> tuple[Proposal, Walkers, tuple[Stage, ...]]:
    """Table 1: explore at each temperature, and select MED points at the next.

    Returns the proposal, its centres and the stages.
    """
    ladder = tuple(options.temperatures or _LADDER)
    ladder = ladder * 2 if len(ladder) == 1 else ladder  # section 1.4.2: T0 = T1 = 1
    n = options.med_points or max(_MIN_MED_POINTS, _MED_POINTS_PER_DIMENSION * budget.dim)
    length = options.walk_length or max(1, round(_WALK_LENGTH * options.effort))
    affordable = budget.remaining / (n * (len(ladder) - 1))
    if affordable < 1:
        raise ValueError(
            f"`max_evals` is too small for the thesis recipe, whose walks take "
            f"{n * length * (len(ladder) - 1):,} evaluations. Raise it, or lower `med_points`."
        )
    length = int(min(length, affordable))
    visited = start
    walkers = start.take(np.resize(_select(budget, start, ladder[0], n, rng), n))
    sizes = np.full(n, 0.5)
    stages = []
    for hot, cold in pairwise(ladder):
        budget.announce(f"Exploring, temperature {hot:.3g}", n * length)
        visited, acceptance = _random_walks(budget, walkers, hot, sizes, length, rng)
        walkers = visited.take(np.resize(_select(budget, visited, cold, n, rng), n))
        stages.append(Stage(cold, budget.spent, acceptance, n, walkers.points.copy()))
    centres = np.unique(walkers.points, axis=0)
    fitted = visited.take(rng.permutation(len(visited))[:_MAX_FITTED])
    mixture = scaled_mixture(centres, local_variances(centres), fitted.points, fitted.values)
    return Proposal(mixture, tail_weight=0.0, defensive_weight=0.0), walkers, tuple(stages)


def _temper(budget: Budget, points: Array, values: Array, temperature: float) -> Array:
    """(1.5.9): tempering acts on the likelihood and leaves the prior alone."""
    if temperature == 1:
        return values
    return values / temperature + (1 - 1 / temperature) * budget.density.reference.log_pdf(points)


def _select(
    budget: Budget, pool: Walkers, temperature: float, n: int, rng: np.random.Generator
) -> Indices:
    distinct = np.unique(pool.points, axis=0, return_index=True)[1]
    points = pool.points[distinct]
    tempered = _temper(budget, points, pool.values[distinct], temperature)
    return distinct[select_med(points, tempered, min(n, len(points)), rng, s=0.0)]


def _random_walks(
    budget: Budget,
    walkers: Walkers,
    temperature: float,
    sizes: Array,
    length: int,
    rng: np.random.Generator,
) -> tuple[Walkers, float]:
    """One random-walk chain from each point. `sizes` adapt in place, toward the aim."""
    points, values, accepted = [], [], 0
    tempered = _temper(budget, walkers.points, walkers.values, temperature)
    for _ in range(length):
        offered = walkers.points + sizes[:, None] * rng.standard_normal(walkers.points.shape)
        offered_values = budget.at_draws(offered)
        offered_tempered = _temper(budget, offered, offered_values, temperature)
        with np.errstate(invalid="ignore"):
            correction = offered_tempered - tempered - (offered_values - walkers.values)
        walkers, moved = walkers.offered(offered, offered_values, correction, rng)
        tempered[moved] = offered_tempered[moved]
        sizes *= np.exp(_TUNING_RATE * (moved - _AIMED_ACCEPTANCE))
        accepted += int(moved.sum())
        points.append(walkers.points)
        values.append(walkers.values)
    total = length * len(walkers)
    return Walkers(np.vstack(points), np.concatenate(values), np.ones(total)), accepted / total


def local_variances(centres: Array) -> Array:
    """(1.4.2): in each coordinate, the mean of the 2p smallest squared gaps to other centres."""
    n, dim = centres.shape
    if n == 1:
        return np.ones((1, dim))
    nearest = min(2 * dim, n - 1)
    variances = [
        np.sort(np.subtract.outer(column, column) ** 2, axis=1)[:, 1 : nearest + 1].mean(axis=1)
        for column in centres.T
    ]
    return np.maximum(np.transpose(variances), 1e-300)


def scaled_mixture(centres: Array, variances: Array, points: Array, log_density: Array) -> Mixture:
    """(1.4.1), with the scale s that minimises (1.4.5) over the explored `points`."""
    target = np.exp(log_density - log_density.max())
    cholesky = np.sqrt(variances)[:, :, None] * np.eye(centres.shape[1])

    def mixture(log_scale: float) -> Mixture:
        return Mixture(
            np.full(len(centres), 1 / len(centres)), centres, cholesky * np.exp(log_scale / 2)
        )

    def squared_error(log_scale: float) -> float:
        log_pdf = mixture(log_scale).log_pdf(points)
        fit = np.exp(log_pdf - log_pdf.max())
        return float(np.square(target - fit * (fit @ target) / (fit @ fit)).sum())  # (1.4.4)

    best = min(_LOG_SCALES, key=squared_error)
    return mixture(minimize_scalar(squared_error, bounds=(best - 1, best + 1)).x)

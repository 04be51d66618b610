"""What a sampler hands back, whichever route it took."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from medsample._core.types import Array, Indices, Mask
from medsample._evidence.record import Evidence
from medsample._execution.evaluator import Evaluator
from medsample._target.space import Space, default_space

_MAX_PLACEHOLDERS = 100  # in each chain; they are no draws, so more would only mislead
MIN_LISTED_MODE = 1e-3  # of the mass: ten of a default run's draws


@dataclass(frozen=True)
class Weighted:
    """Independent draws, shape (n, dim), with importance weights that sum to 1."""

    points: Array
    weights: Array


@dataclass(frozen=True)
class History:
    """The course of a run, kept to plot it."""

    stages: Mapping[str, np.ndarray]  # columns, with a row for each stage
    points: Array  # (n, dim)
    point_stage: Indices  # the stage that chose each point; -1 for draws from the last proposal


@dataclass(frozen=True)
class Run:
    """Everything that a run found, on the internal space."""

    evaluator: Evaluator
    space: Space
    points: Array  # (chain, draw, dim)
    values: Array  # (chain, draw)
    acceptance: Array  # (chain, draw)
    evidence: Evidence
    weighted: Weighted | None = None
    history: History | None = None
    attrs: Mapping[str, float | str | Array] = field(default_factory=dict)  # stored with the result
    # (chain * draw, p): the draws as the function got them, if `points` give them only to rounding
    user_points: Array | None = None
    diverging: Mask | None = None  # (chain, draw), for Hamiltonian moves


def listed_modes(weights: Array) -> Indices:
    """The modes that a result lists, heaviest first."""
    return np.argsort(-weights)[: np.count_nonzero(weights >= MIN_LISTED_MODE)]


def short_chains_doubt(reached: int, draws: int, cause: object) -> str:
    return f"The chains have {reached} of {draws} draws, as {cause}. Raise that limit."


def placeholder_draws(points: Array, values: Array, chains: int) -> tuple[Array, Array, Array]:
    """Points dealt out as chains, with their values and no acceptance, for a run cut short."""
    draws = max(1, min(len(points) // chains, _MAX_PLACEHOLDERS))
    rows = np.linspace(0, len(points) - 1, chains * draws).astype(int).reshape(draws, chains).T
    return points[rows], values[rows], np.full(rows.shape, np.nan)


def stopped_early(evaluator: Evaluator, chains: int, cause: str) -> Run:
    """The best points so far, for a run that a limit stopped before it had any proposal."""
    space, (x, values) = default_space(evaluator.parameters), evaluator.remembered()
    values = values + evaluator.parameters.log_prior(x)
    best = np.argsort(-values, kind="stable")[: min(chains, np.isfinite(values).sum())]
    if not len(best):
        raise ValueError(
            f"There is nothing to return: {cause} before any point of positive density was "
            "found. Raise that limit, or pass an `x0`."
        )
    points = space.to_internal(x[best])
    reason = (
        f"The run had barely begun when {cause}. These are not draws, only the best points so "
        "far. Raise that limit; with a `checkpoint`, nothing is evaluated twice."
    )
    draws = placeholder_draws(points, values[best] + space.log_jacobian(points), chains)
    return Run(evaluator, space, *draws, Evidence(np.nan, np.inf, False, reason))

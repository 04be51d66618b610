"""Choose the next proposal, from the last round and a training set."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from medsample._core.weights import effective_size, normalise
from medsample._isep.rounds import Round
from medsample._isep.selection import med_rows, whitened
from medsample._isep.tail_components import edge_scouts, neck_scouts
from medsample._isep.walkers import Walkers
from medsample._mixture.choose import fit_proposal, narrow_columns
from medsample._mixture.fit import MAX_COMPONENTS, adjust, parameters_per_component
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.regress import regress
from medsample._mixture.transform import Transform
from medsample._target.space import Space

_NEAR_PERFECT = 0.06
_OUTLIER = 8.0  # times the mean weight
_MAX_LEAN = 20.0
FEW_COMPONENTS = 16  # a fit of so few is cheap enough to be thorough with


def next_proposal(
    last: Round,
    training: Walkers,
    space: Space,
    try_transform: bool,
    rng: np.random.Generator,
) -> Proposal:
    """The best of a refit and, if the last round fitted well, of cheaper changes to it."""
    intervals = space.is_interval
    rivals = _cheap_rivals(last, intervals) if last.acceptance > 0.6 else []
    if not any(cost < _NEAR_PERFECT for cost, _ in rivals):
        fitted = _refitted(last, training, intervals, try_transform, rng)
        n_parameters = len(fitted.mixture) * parameters_per_component(fitted.dim)
        optimism = 1.5 * n_parameters / effective_size(training.weights)
        rivals.append((last.cost_of(fitted) + optimism if rivals else 0.0, fitted))
    best = min(rivals, key=lambda pair: pair[0])[1]
    # A sample seldom shows the thinnest places, so the tails go by how good the fit is.
    misfit = 1 - min(last.acceptance, last.efficiency)
    tail_components = edge_scouts(best, space.is_half_line)
    if misfit > 0.15:
        tail_components += neck_scouts(best)
    return replace(
        best, tail_weight=float(np.clip(misfit - 0.05, 0.1, 0.45)), tail_components=tail_components
    )


def _refitted(
    last: Round,
    training: Walkers,
    intervals: NDArray[np.bool_],
    try_transform: bool,
    rng: np.random.Generator,
) -> Proposal:
    points, weights = training.points, training.weights
    passes = 3 if len(last.proposal.mixture) < FEW_COMPONENTS else 2
    fitted = fit_proposal(
        points,
        rng,
        weights,
        last.proposal,
        passes=passes,
        try_transform=try_transform,
        intervals=intervals,
    )
    mixture = _leaned(fitted, training).flattened(0.03 if last.acceptance > 0.5 else 0.1)
    return Proposal(_with_patches(Proposal(mixture, fitted.transform), last, rng), fitted.transform)


def _leaned(fitted: Proposal, training: Walkers) -> Mixture:
    """Lean the mixture toward the points that it covers thinly.

    Likelihood forgives thin places, and importance weights do not. Reweighting by the root of
    target over proposal makes EM lower a Renyi divergence instead.
    """
    images, log_jacobian = fitted.transform.forward(training.points)
    log_ratios = training.values - log_jacobian - Proposal(fitted.mixture).log_pdf(images)
    log_ratios -= np.average(log_ratios, weights=training.weights)
    weights = training.weights * np.sqrt(np.exp(np.minimum(log_ratios, np.log(_MAX_LEAN))))
    return adjust(fitted.mixture, images, weights)


def _cheap_rivals(drawn: Round, intervals: NDArray[np.bool_]) -> list[tuple[float, Proposal]]:
    """The proposal as it was, and regressions on the density's values, each with its cost.

    When the fit is already close, a refit by likelihood can add more noise than it removes.
    """
    old, used = Proposal(drawn.proposal.mixture, drawn.proposal.transform), drawn.values > -np.inf
    points, values = drawn.points[used], drawn.values[used]
    weights = normalise(drawn.log_weights[used])
    rivals = [(drawn.cost_of(old), old)]
    share = len(old.mixture) * parameters_per_component(old.dim) / effective_size(weights)
    if share >= 0.6:
        return rivals
    straight = () if old.transform.transport else narrow_columns(points, weights, intervals)
    for transform in (
        [old.transform, Transform(straight)]
        if straight not in ((), old.transform.straight)
        else [old.transform]
    ):
        images, log_jacobian = transform.forward(points)
        mixture = regress(
            transform.carry(old.mixture, old.transform), images, values - log_jacobian, weights
        )
        rival = Proposal(mixture.flattened(0.02), transform)
        rivals.append((drawn.cost_of(rival) / (1 - share), rival))
    return rivals


def _with_patches(proposal: Proposal, drawn: Round, rng: np.random.Generator) -> Mixture:
    """Add components at MED points of the draws that the proposal still covers too thinly."""
    mixture = proposal.mixture
    if not drawn.efficiency:
        return mixture
    weights = normalise(drawn.log_weights)
    rows = np.flatnonzero(weights * len(weights) > _OUTLIER / 2)
    excess = drawn.values[rows] - proposal.log_pdf(drawn.points[rows]) - drawn.log_z
    thin = excess > np.log(_OUTLIER / max(drawn.acceptance, 0.1))
    rows, excess = rows[thin], excess[thin]
    room = min(2 + len(mixture) // 4, MAX_COMPONENTS - len(mixture))
    if not len(rows) or room < 1:
        return mixture
    images = proposal.transform.forward(drawn.points[rows])[0]
    chosen = med_rows(whitened(images), 2 * mixture.dim * excess, room, rng)
    cholesky = mixture.cholesky[mixture.likeliest(images[chosen], 1)[:, 0]]
    shares = np.maximum(weights[rows[chosen]], 0.02 / len(mixture))
    patched = mixture + Mixture(shares / max(1, 3 * shares.sum()), images[chosen], 0.8 * cholesky)
    return patched.reweighted(patched.weights)

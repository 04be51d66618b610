"""Choose the next proposal, from the last round and a training set."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from medsample._core.weights import effective_size, normalise
from medsample._med.selection import med_rows
from medsample._mixture.choose import fit_proposal, narrow_columns
from medsample._mixture.fit import MAX_COMPONENTS, adjust, parameters_per_component
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import TAIL_WEIGHTS, Proposal
from medsample._mixture.regress import regress
from medsample._mixture.transform import Transform
from medsample._routes.exact.acceptance import CLOSE, POOR
from medsample._routes.exact.rounds import Round
from medsample._routes.exact.tail_components import edge_components, neck_components
from medsample._routes.exact.walkers import Walkers
from medsample._target.space import Space

_NEAR_PERFECT = 0.06  # the loss of log efficiency that the defensive tails cause anyway
_OPTIMISM = 1.5  # of a fit judged on its own points, for each parameter: a little over Akaike's
_ROUGH = 0.15  # a misfit at which funnels' necks may be out of the draws' reach
_EQUAL_SHARES = {False: 0.1, True: 0.03}  # spread over the components, by whether the fit is close
_MAX_REGRESSION_LOAD = 0.6  # parameters for each effective draw, beyond which a regression overfits
_OUTLIER = 8.0  # times the mean weight: a chain would wait that many proposals there
_MAX_LEAN = 20.0  # caps the reweighting, so that no one point drags a component
_PATCH_SHARE, _PATCH_WIDTH = 0.02, 0.8  # enough draws to be refitted, and close to its own point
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
    rivals = _cheap_rivals(last, intervals) if last.acceptance > CLOSE else []
    if not any(cost < _NEAR_PERFECT for cost, _ in rivals):
        fitted = _refitted(last, training, intervals, try_transform, rng)
        n_parameters = len(fitted.mixture) * parameters_per_component(fitted.dim)
        optimism = _OPTIMISM * n_parameters / effective_size(training.weights)
        rivals.append((last.cost_of(fitted) + optimism if rivals else 0.0, fitted))
    best = min(rivals, key=lambda pair: pair[0])[1]
    # A sample seldom shows the thinnest places, so the tails go by how good the fit is.
    misfit = 1 - min(last.acceptance, last.efficiency)
    tail_components = edge_components(best, space.is_half_line)
    if misfit > _ROUGH:
        tail_components += neck_components(best)
    return replace(
        best,
        tail_weight=float(np.clip(misfit / 2, *TAIL_WEIGHTS)),
        tail_components=tail_components,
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
    mixture = _leaned(fitted, training).flattened(_EQUAL_SHARES[last.acceptance > CLOSE])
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
    if share >= _MAX_REGRESSION_LOAD:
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
        rival = Proposal(mixture.flattened(_EQUAL_SHARES[True]), transform)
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
    thin = excess > np.log(_OUTLIER / max(drawn.acceptance, POOR / 2))
    rows, excess = rows[thin], excess[thin]
    room = min(2 + len(mixture) // 4, MAX_COMPONENTS - len(mixture))
    if not len(rows) or room < 1:
        return mixture
    images = proposal.transform.forward(drawn.points[rows])[0]
    chosen = med_rows(images, 2 * mixture.dim * excess, room, rng)
    cholesky = mixture.cholesky[mixture.likeliest(images[chosen], 1)[:, 0]]
    shares = np.maximum(weights[rows[chosen]], _PATCH_SHARE / len(mixture))
    patched = mixture + Mixture(
        shares / max(1, 3 * shares.sum()), images[chosen], _PATCH_WIDTH * cholesky
    )
    return patched.reweighted(patched.weights)

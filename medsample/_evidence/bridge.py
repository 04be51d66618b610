"""The optimal bridge of Meng and Wong (1996) on plain arrays, with its error and its doubts.

Everything here sees only log(target / proposal): at posterior draws, with shape (chain, draw),
and at independent draws from the proposal, with shape (n,).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from medsample._core.doubts import Doubt
from medsample._core.quantiles import ONE_SIGMA
from medsample._core.types import Array
from medsample._evidence.diagnostics import MAX_PARETO_K, bulk_ess, mean_ess, pareto_k, r_hat
from medsample._evidence.record import Evidence

MAX_ITERATIONS = 1000  # a bridge with any overlap settles in tens
MAX_R_HAT = 1.1  # the classical limit; the error already allows for milder autocorrelation
_TOLERANCE = 1e-10  # of log Z, far below any Monte Carlo error
_MIN_SHARED = 25  # effective draws in the overlap, where the error reaches about 0.2
_MIN_EFFECTIVE = 50  # with fewer, the effective size itself is too noisy to give an error
_LARGEST_SHARE = 0.02  # of a sum, that one term may carry before its tail matters
_FALSE_ALARMS = 1e-4  # the chance that true posterior draws are said not to belong
_UNVISITED_ALARMS = 1e-3  # a limit on a bound, which the true chance lies well below
_MIN_PEAK = 10  # times the mean: a smaller term shows no tail, however few the draws
_WARY = 0.1  # of their apparent worth; draws worth still less fail the test of belonging
_CLEAR_RISE = 2.0  # standard errors; a false alarm costs only a somewhat wider error


@dataclass(frozen=True)
class Bridge:
    """One solved bridge. The terms of each side are scaled to a mean of 1."""

    log_z: float
    converged: bool
    at_posterior: Array
    at_proposal: Array
    posterior_terms: Array
    proposal_terms: Array
    ess: float  # of the posterior terms
    shared_draws: float  # how many effective draws lie where both densities have mass
    worth: float = 1.0  # the share of their apparent ESS that the posterior draws were given

    @property
    def posterior_variance(self) -> float:
        """The part of the variance of `log_z` that the posterior draws cause."""
        return float(self.posterior_terms.var(ddof=1) / self.ess)

    @property
    def proposal_variance(self) -> float:
        """The part that the proposal draws cause."""
        return float(self.proposal_terms.var(ddof=1) / self.proposal_terms.size)


def bridge_evidence(
    at_posterior: Array, at_proposal: Array, *, max_iterations: int = MAX_ITERATIONS
) -> Evidence:
    """The evidence from one bridge. The proposal must not have been fitted to these draws."""
    bridge = solve_bridge(at_posterior, at_proposal, max_iterations)
    doubts = find_doubts([bridge], largest_r_hat=r_hat(bridge.at_posterior))
    se = np.sqrt(bridge.posterior_variance + bridge.proposal_variance)
    return make_evidence(bridge.log_z, se, doubts, "bridge")


def make_evidence(log_z: float, se: float, doubts: Sequence[Doubt], method: str) -> Evidence:
    """An `Evidence` that is reliable if there are no doubts."""
    se = float(se) if np.isfinite(log_z) else np.inf
    return Evidence(float(log_z), se, doubts=tuple(doubts), method=method)


def solve_bridge(
    at_posterior: Array, at_proposal: Array, max_iterations: int, worth: float = 1.0
) -> Bridge:
    """Iterate to the fixed point, weighting the posterior side by `worth` times its ESS."""
    at_posterior = np.atleast_2d(at_posterior)
    n_posterior, n_proposal = (
        worth * min(bulk_ess(at_posterior), at_posterior.size),
        at_proposal.size,
    )
    log_s1, log_s2 = np.log(np.array([n_posterior, n_proposal]) / (n_posterior + n_proposal))
    finite = at_posterior[np.isfinite(at_posterior)]
    if not finite.size or not (at_proposal > -np.inf).any():
        ones = np.ones(at_posterior.shape), np.ones(n_proposal)
        return Bridge(np.nan, True, at_posterior, at_proposal, *ones, n_posterior, 0.0)

    # Work relative to a typical ratio, so that the tolerance means the same for any log Z.
    origin = float(np.median(finite))
    first, second = at_posterior - origin, at_proposal - origin
    log_r, step, converged = 0.0, 0.0, False
    for _ in range(max_iterations):
        log_first = -np.logaddexp(log_s1 + first - log_r, log_s2)
        log_second = -np.logaddexp(log_s1, log_s2 + log_r - second)
        log_means = _log_mean(log_first), _log_mean(log_second)
        previous, step = step, log_means[1] - log_means[0]
        # With little overlap the plain iteration swings about the answer without settling.
        log_r += step / 2 if abs(step + previous) < abs(step) else step
        if converged := abs(step) < _TOLERANCE:
            break
    terms = np.exp(log_first - log_means[0]), np.exp(log_second - log_means[1])
    ess = worth * min(
        mean_ess(terms[0]), 2.0 * at_posterior.size
    )  # antithetic chains beat their size
    shared = np.exp(np.mean(log_means) + log_s1) * n_proposal
    return Bridge(
        origin + log_r, converged, at_posterior, at_proposal, *terms, ess, float(shared), worth
    )


def allow_for_shuffle(bridges: list[Bridge], max_iterations: int) -> list[Bridge]:
    """Bridges that lean on the proposal's draws, if those show the others to be worth less.

    A shuffled chain passes for independent draws. Its halves share their noise, the proposal is
    fitted to that noise, and log Z comes out low in proportion to the draws' weight.
    """
    wary = [solve_bridge(b.at_posterior, b.at_proposal, max_iterations, _WARY) for b in bridges]
    rise = variance = 0.0
    for old, new in zip(bridges, wary, strict=True):
        rise += new.log_z - old.log_z
        variance += (new.posterior_terms - old.posterior_terms).var() / old.ess
        variance += (new.proposal_terms - old.proposal_terms).var() / old.at_proposal.size
    return wary if rise > _CLEAR_RISE * np.sqrt(variance) else bridges


def find_doubts(
    bridges: Sequence[Bridge],
    *,
    largest_r_hat: float,
    features: Sequence[tuple[Array, Array]] | None = None,
) -> list[Doubt]:
    """Why the average of these bridges, on separate draws, should not be trusted.

    `features` gives each bridge further functions of the points by which to test whether the
    draws belong to the target, with shapes (chain, draw, k) and (n, k).
    """
    doubts = []
    if not all(bridge.converged for bridge in bridges):
        doubts.append(
            Doubt(
                "not_converged",
                "evidence",
                "The bridge iteration did not converge. Raise `max_iterations`.",
            )
        )
    if largest_r_hat > MAX_R_HAT:
        doubts.append(
            Doubt(
                "r_hat",
                "draws",
                f"The chains disagree (R-hat {largest_r_hat:.2f}). Run them longer and drop the "
                "warm-up; if they sit in different modes, draw with `ms.sample`.",
            )
        )
    elif (ess := sum(bridge.ess for bridge in bridges)) < _MIN_EFFECTIVE:
        doubts.append(
            Doubt(
                "low_ess",
                "draws",
                f"The draws are worth only {ess:.0f} independent ones. Run longer chains.",
            )
        )
    shared = len(bridges) * min(bridge.shared_draws for bridge in bridges)
    if shared < _MIN_SHARED:
        doubts.append(
            Doubt(
                "poor_overlap",
                "evidence",
                f"The draws and the proposal overlap poorly: about {shared:.0f} draws lie where "
                "both have mass. Use more draws or a closer proposal, and check that the draws "
                "are from this target.",
            )
        )
    if (k := max(_tail_shape(bridge) for bridge in bridges)) > MAX_PARETO_K:
        doubts.append(
            Doubt(
                "heavy_weights",
                "evidence",
                f"The bridge's terms are heavy-tailed (Pareto k {k:.2f}), so a few draws decide "
                "the estimate and its error. Use more draws or a closer proposal.",
            )
        )
    if misfit := _misfit(bridges, features, can_test=shared >= _MIN_SHARED):
        doubts.append(
            Doubt(
                "foreign_draws",
                "draws",
                f"The draws do not belong to the target: {misfit}. Check that the model, data and "
                "prior are those that were sampled, that the sampler converged, and that the draws "
                "are in the order of sampling.",
            )
        )
    if any(_finds_unvisited_mass(bridge) for bridge in bridges):
        doubts.append(
            Doubt(
                "unvisited_mass",
                "modes",
                "The proposal found mass where there are no draws, so they miss a mode or a tail. "
                "Draw with `ms.sample`, which searches for modes.",
            )
        )
    return doubts


def _finds_unvisited_mass(bridge: Bridge) -> bool:
    """Whether a proposed point has a ratio that the posterior draws say it cannot have.

    They leave about 1/ESS of the mass beyond their own largest ratio, and where the ratio is
    w times Z the proposal has 1/w of the posterior's mass.
    """
    top = bridge.at_proposal.max()
    if bridge.shared_draws < _MIN_SHARED or top <= bridge.at_posterior.max():
        return False
    chance = bridge.at_proposal.size / bridge.ess * np.exp(bridge.log_z - top)
    return bool(chance < _UNVISITED_ALARMS)


def _log_mean(log_values: Array) -> float:
    top = log_values.max()
    return float(top + np.log(np.exp(log_values - top).mean()))


def _tail_shape(bridge: Bridge) -> float:
    # The terms are bounded, so a long tail is harmless once it has been sampled up to the bound.
    sides = (bridge.posterior_terms, bridge.proposal_terms)
    peaked = [t for t in sides if t.max() > max(_LARGEST_SHARE * t.size, _MIN_PEAK)]
    return max((pareto_k(np.log(np.maximum(t, 1e-300))) for t in peaked), default=0.0)


def _misfit(
    bridges: Sequence[Bridge], features: Sequence[tuple[Array, Array]] | None, can_test: bool
) -> str:
    """How the draws differ from the target, or nothing if they pass for its own.

    Weighted by their terms, both sides are samples of one bridge distribution, provided that the
    draws follow the target. So any function of the points must have the same mean on both.
    """
    if impossible := sum(int((b.at_posterior == -np.inf).sum()) for b in bridges):
        return f"its density is zero at {impossible} of them"
    if not can_test:
        return ""
    gaps, variances, freedom = [], [], []
    for i, bridge in enumerate(bridges):
        first, second = _ratio_features(bridge)
        if features is not None:
            first, second = np.dstack([first, features[i][0]]), np.hstack([second, features[i][1]])
        gap, variance, degrees = _compare_means(bridge, first, second)
        gaps.append(gap)
        variances.append(variance)
        freedom.append(degrees)
    errors = np.sqrt(np.sum(variances, axis=0))
    # In the two ratio features, bridges that swap halves err together, so their errors add.
    errors[:2] = np.sqrt(variances).sum(axis=0)[:2]
    scores = np.abs(np.sum(gaps, axis=0)) / np.maximum(errors, 1e-6)
    chance = 2 * stdtr(np.sum(freedom, axis=0), -scores).min()
    if chance * len(scores) > _FALSE_ALARMS:
        return ""
    sigmas = min(-ndtri(chance / 2), scores.max())
    return f"they depart from its density by {sigmas:.0f} standard errors"


def _ratio_features(bridge: Bridge) -> tuple[Array, Array]:
    """The log ratio, bounded at its own scale and at the scale where the terms saturate."""
    low, middle, high = np.quantile(bridge.at_posterior, ONE_SIGMA, method="nearest")
    scales = np.array([np.clip(high - low, 1e-3, 2.0), 4.0])
    return (
        np.tanh((bridge.at_posterior[..., None] - middle) / scales),
        np.tanh((bridge.at_proposal[:, None] - middle) / scales),
    )


def _compare_means(bridge: Bridge, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The gap between the sides' weighted means, its variance and its degrees of freedom."""
    weights = bridge.posterior_terms[..., None], bridge.proposal_terms[:, None]
    means = (weights[0] * first).mean(axis=(0, 1)), (weights[1] * second).mean(axis=0)
    centre = (means[0] + means[1]) / 2
    first, second = weights[0] * (first - centre), weights[1] * (second - centre)
    ess = np.minimum([mean_ess(column) for column in np.moveaxis(first, 2, 0)], weights[0].size)
    variance = first.var(axis=(0, 1)) / ess + second.var(axis=0) / len(second)
    # An error that rests on an estimated autocorrelation is itself uncertain.
    return means[0] - means[1], variance, np.minimum(ess, bridge.shared_draws) / 2

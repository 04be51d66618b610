"""Bridge sampling from draws alone: fit on one half of every chain, estimate on the other, swap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy.special import expit

from medsample._core.checks import check_memory
from medsample._core.doubts import CUT_SHORT, Doubt
from medsample._core.errors import BudgetExhausted
from medsample._core.quantiles import ONE_SIGMA
from medsample._core.types import Array, Indices
from medsample._evidence.bridge import (
    Bridge,
    allow_for_shuffle,
    find_doubts,
    make_evidence,
    solve_bridge,
)
from medsample._evidence.bridge_chains import correlation_time
from medsample._evidence.bridge_labels import fold_labels
from medsample._evidence.bridge_proposals import fit_mixture_proposal, fit_normal, prior_proposal
from medsample._evidence.diagnostics import r_hat
from medsample._evidence.record import Evidence
from medsample._execution.evaluator import Evaluator
from medsample._mixture.mixture import Mixture
from medsample._target.density import log_posterior
from medsample._target.parameters import Distribution
from medsample._target.space import Space

METHODS = ("mixture", "normal", "warp3", "prior")
_ROUNDS = 16  # each serves both sides, so a run that is stopped still has a bridge
_BLOCK = 256  # points drawn at a time; changing it would stop journals from resuming
_MIN_THINNED = 10_000  # draws; a run no longer than this is evaluated whole
_MAX_DRAWS = 50_000  # evaluated; they bring a fair proposal's error to about 0.002
_GOOD_SE = 0.01  # with a larger error, more proposal draws are worth their cost
_MAX_GROWTH = 4  # halves the proposal's error, after which the draws' own dominates
_SEEMS_INDEPENDENT = 2.0  # a correlation time under which the draws may have been shuffled
_MIN_BATCH = 16  # proposed points in a round, to keep a pool busy
_BYTES_PER_NUMBER = 64  # of a proposed point, with the arrays that the checks make of it


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked keywords of `bridge_sampling`."""

    method: str
    proposal_draws: int | None
    repetitions: int
    max_iterations: int

    @property
    def cost(self) -> int:
        """Evaluations for each point."""
        return 2 if self.method == "warp3" else 1


@dataclass
class _Half:
    """Half of the draws, the proposal fitted to the rest, and what has been evaluated so far.

    Values have a last axis: the log target at the point and, for Warp-III, at its mirror image.
    """

    draws: Array  # (chain, draw, d)
    values: Array  # NaN until evaluated
    normal: Mixture
    proposal: Distribution
    stream: Iterator[Array]  # of points from the proposal
    proposed: list[Array] = field(default_factory=list)
    proposed_values: list[Array] = field(default_factory=list)

    def with_mirrors(self, points: Array) -> Array:
        """`points` (n, d) as (n, cost, d)."""
        if self.values.shape[2] == 1:
            return points[:, None]
        return np.stack([points, 2 * self.normal.means[0] - points], axis=1)

    def posterior_side(self) -> tuple[Array, Array]:
        done = ~np.isnan(self.values[0, :, 0])
        return self.draws[:, done], self.values[:, done]

    def proposal_side(self) -> tuple[Array, Array]:
        return np.concatenate(self.proposed), np.concatenate(self.proposed_values)

    def log_ratio(self, points: Array, values: Array) -> Array:
        target = np.logaddexp.reduce(values, axis=-1) - np.log(values.shape[-1])
        with np.errstate(all="ignore"):
            log_pdf = self.proposal.log_pdf(points.reshape(-1, points.shape[-1]))
            ratio = target - log_pdf.reshape(target.shape)
        # Far in a heavy tail both densities can overflow, and neither has any mass there.
        return np.where(np.isnan(ratio) | (target == -np.inf), -np.inf, ratio)

    def solve(self, max_iterations: int) -> Bridge:
        draws, values = self.posterior_side()
        at_posterior = np.where(values[..., 0] > -np.inf, self.log_ratio(draws, values), -np.inf)
        return solve_bridge(at_posterior, self.log_ratio(*self.proposal_side()), max_iterations)

    def features(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Bounded measures of place, spread and height, at the draws and the proposed points."""
        draws, values = self.posterior_side()
        proposed, proposed_values = self.proposal_side()
        # Choosing between a point and its image by their densities undoes Warp-III's symmetry.
        pick = (proposed_values + rng.gumbel(size=proposed_values.shape)).argmax(axis=1)
        rows = np.arange(len(pick))
        low, middle, high = np.quantile(values[..., 0], ONE_SIGMA, method="nearest")

        def measure(points: Array, heights: Array) -> Array:
            with np.errstate(all="ignore"):
                place = np.tanh((points - self.normal.means[0]) @ self.normal.whiteners[0].T / 3)
                height = np.tanh((heights[..., None] - middle) / (2 * (high - low) + 1e-3))
            return np.nan_to_num(np.concatenate([place, place**2, height, height**2], axis=-1))

        return (
            measure(draws, values[..., 0]),
            measure(self.with_mirrors(proposed)[rows, pick], proposed_values[rows, pick]),
        )


def estimate_by_bridge(
    evaluator: Evaluator,
    space: Space,
    chains: Array,
    settings: Settings,
    log_prior_mass: float,
    rng: np.random.Generator,
) -> Evidence:
    """The log of the target's integral, from internal points of shape (chain, draw, d)."""
    prior = prior_proposal(space, log_prior_mass) if settings.method == "prior" else None
    try:
        evaluator.progress.stage("Trying other labellings")
        folded = fold_labels(evaluator, space, chains)
        chains, affordable = folded.chains, (evaluator.remaining - folded.n_raised) / settings.cost
        evaluator.progress.stage("Fitting the proposal")
        time = correlation_time(chains)
        halves = _split(chains, time, space, settings, prior, affordable, rng)
    except BudgetExhausted as stop:
        return make_evidence(np.nan, np.inf, [_cut_short(stop)], "bridge")
    n_posterior = sum(half.values[..., 0].size for half in halves)
    room = (affordable - n_posterior) // (2 * settings.repetitions)
    each = int(min(-(-(settings.proposal_draws or n_posterior) // 2), room))

    def evaluate(points: Array, remember: bool) -> Array:
        values = folded.log_copies(points)
        counted = values > -np.inf
        values[counted] += log_posterior(evaluator, space, points[counted], remember)
        return values

    def run(name: str, count: int, with_draws: bool) -> None:
        count *= settings.repetitions
        check_memory(
            _BYTES_PER_NUMBER * 2 * count * (space.dim + 2), f"{2 * count:,} proposal draws"
        )
        evaluator.progress.stage(name, settings.cost * (2 * count + with_draws * n_posterior))
        _evaluate_rounds(evaluate, halves, count, with_draws, rng)

    doubts = list(folded.doubts)
    try:
        run("Evaluating both sides", each, with_draws=True)
        extra = int(min(_MAX_GROWTH * each, room)) - each
        if settings.proposal_draws is None and extra > 0 and _wants_more(halves, settings):
            run("Adding proposal draws", extra, with_draws=False)
    except BudgetExhausted as stop:
        doubts.append(_cut_short(stop))
        if sum(map(len, halves[0].proposed)) < 2 * settings.repetitions or (
            halves[0].posterior_side()[1][..., 0].size < 2
        ):
            return make_evidence(np.nan, np.inf, doubts, "bridge")

    evaluator.progress.stage("Checking the estimate")
    bridges = [half.solve(settings.max_iterations) for half in halves]
    doubts += find_doubts(
        bridges,
        largest_r_hat=max(r_hat(column) for column in np.moveaxis(chains, 2, 0)),
        features=[half.features(rng) for half in halves],
    )
    if time < _SEEMS_INDEPENDENT:
        bridges = allow_for_shuffle(bridges, settings.max_iterations)
    log_z = (bridges[0].log_z + bridges[1].log_z) / 2
    evidence = make_evidence(log_z, _error(halves, bridges), doubts, "bridge")
    return replace(evidence, repetitions=_repeat(bridges, settings))


def _cut_short(stop: BudgetExhausted) -> Doubt:
    return Doubt(CUT_SHORT, "evidence", f"The run stopped early, as {stop}. Allow it more.")


def _split(
    chains: Array,
    time: float,
    space: Space,
    settings: Settings,
    prior: Distribution | None,
    affordable: float,
    rng: np.random.Generator,
) -> list[_Half]:
    n_chains, length = chains.shape[:2]
    middle = length // 2
    # Draws next to the cut resemble those across it, and fitting to them would bias log Z down.
    gap = min(int(time), middle // 4)
    size = n_chains * length
    wanted = min(max(2 * size / time, _MIN_THINNED), _MAX_DRAWS, affordable / 2)
    n_chains = min(n_chains, int(wanted // 2))
    kept = _thin(middle, int(wanted // (2 * n_chains)))
    halves = []
    for start, rest in ((0, chains[:, middle + gap :]), (middle, chains[:, : middle - gap])):
        normal = fit_normal(rest)
        proposal = prior or normal
        if settings.method == "mixture":
            proposal = fit_mixture_proposal(rest, space, normal, time, rng)
        values = np.full((n_chains, len(kept), settings.cost), np.nan)
        stream = _stream(proposal, rng.spawn(1)[0])
        halves.append(_Half(chains[:n_chains, start + kept], values, normal, proposal, stream))
    return halves


def _thin(length: int, count: int) -> Indices:
    """Well spread steps. A larger count keeps these, so a journal's evaluations are used again."""
    golden = np.arange(length) * (np.sqrt(5) - 1) / 2 % 1
    return np.sort(np.argsort(golden)[:count])


def _stream(proposal: Distribution, rng: np.random.Generator) -> Iterator[Array]:
    """Points drawn in fixed blocks, so that a longer run begins with those of a shorter one."""
    while True:
        yield from proposal.draw(rng, _BLOCK)


def _evaluate_rounds(
    evaluate: Callable[[Array, bool], Array],
    halves: list[_Half],
    count: int,
    with_draws: bool,
    rng: np.random.Generator,
) -> None:
    """Give each half `count` more proposed points, and evaluate them, and perhaps its draws."""
    n_chains, length, dim = halves[0].draws.shape
    rounds = max(1, min(_ROUNDS, length, count // _MIN_BATCH))
    fresh = [np.array_split(np.array(list(islice(half.stream, count))), rounds) for half in halves]

    def at(points: list[Array], remember: bool) -> Array:
        rows = np.array([h.with_mirrors(p) for h, p in zip(halves, points, strict=True)])
        return evaluate(rows.reshape(-1, dim), remember).reshape(rows.shape[:3])

    for turn in rng.permutation(rounds):
        if with_draws:
            draws = [half.draws[:, turn::rounds].reshape(-1, dim) for half in halves]
            for half, values in zip(halves, at(draws, True), strict=True):
                half.values[:, turn::rounds] = values.reshape(n_chains, -1, values.shape[1])
        points = [parts[turn] for parts in fresh]
        for half, part, values in zip(halves, points, at(points, False), strict=True):
            half.proposed.append(part)
            half.proposed_values.append(values)


def _wants_more(halves: list[_Half], settings: Settings) -> bool:
    bridges = [half.solve(settings.max_iterations) for half in halves]
    return not _error(halves, bridges) <= _GOOD_SE


def _error(halves: list[_Half], bridges: list[Bridge]) -> float:
    """The standard error of the mean of the two estimates, which are not independent.

    Where the proposals differ from the target alike, each half has its own error. Where they
    differ by the noise of the fit, the error is a product of both halves' noise, the same in both.
    """
    own_share = 0.0
    for half, other, bridge in zip(halves, halves[::-1], bridges, strict=True):
        ratios = bridge.at_posterior, other.log_ratio(*half.posterior_side())
        with np.errstate(all="ignore"):
            terms = [expit(bridge.log_z - ratio).ravel() for ratio in ratios]
            own_share += np.fmax(np.corrcoef(terms)[0, 1], 0.0) / 2
    first, second = (bridge.posterior_variance for bridge in bridges)
    variance = first + second + 2 * (1 - own_share) * np.sqrt(first * second)
    return float(np.sqrt(variance + sum(bridge.proposal_variance for bridge in bridges)) / 2)


def _repeat(bridges: list[Bridge], settings: Settings) -> tuple[float, ...]:
    """The estimate from each repetition's own share of the proposal draws."""
    count, limit = settings.repetitions, settings.max_iterations
    if count == 1:
        return ((bridges[0].log_z + bridges[1].log_z) / 2,)
    estimates = [
        [
            solve_bridge(b.at_posterior, b.at_proposal[i::count], limit, b.worth).log_z
            for i in range(count)
        ]
        for b in bridges
    ]
    return tuple(np.mean(estimates, axis=0).tolist())

"""Build the proposal: survey, hunt for modes, temper if that is needed, and refine."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from medsample._core.errors import BudgetExhausted, warn
from medsample._core.types import Array
from medsample._core.weights import largest_power, normalise, resample
from medsample._isep.audit import Audit, with_added
from medsample._isep.hunt import Hunt
from medsample._isep.modes import Modes
from medsample._isep.options import MORE_EFFORT, SampleOptions
from medsample._isep.refine import Refinement
from medsample._isep.rounds import Round
from medsample._isep.starts import starts_at
from medsample._isep.survey import Explorer, Survey
from medsample._isep.temper import Stage, Tempering
from medsample._isep.thesis import thesis_proposal
from medsample._isep.walkers import Walkers
from medsample._mixture.fit import parameters_per_component
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._modes.optimiser import Peaks
from medsample._target.density import Density
from medsample._target.parameters import Distribution

_INTENDED_PARAMETERS = 50
_MAX_PARAMETERS = 200  # memory for measuring a peak grows as the cube
_MAX_AUDITS = 3
_WORTH_A_ROUND = 0.005  # a share of the mass
_N_PARTICLES = 1000


@dataclass(frozen=True)
class Built:
    """A frozen proposal, and what was learnt on the way to it."""

    proposal: Proposal
    particles: Array  # (n, dim), spread roughly like the target
    particle_values: Array
    efficiency: float  # Kish's ESS for each draw, at the last measurement
    acceptance: float
    doubts: tuple[str, ...] = ()
    rounds: tuple[Round, ...] = ()
    stages: tuple[Stage, ...] = ()


def check_dimension(dim: int) -> None:
    """Refuse a target that is too large to explore."""
    if dim > _MAX_PARAMETERS:
        raise ValueError(
            f"The target has {dim} parameters, and the limit is {_MAX_PARAMETERS}. Use NUTS, or "
            "give `ms.ISEP` only the variables that need it."
        )


def build_proposal(density: Density, rng: np.random.Generator, options: SampleOptions) -> Built:
    """Explore `density`. If the budget runs out, return the best proposal so far, with a doubt."""
    check_dimension(density.dim)
    if density.dim > _INTENDED_PARAMETERS:
        warn(
            f"The sampler is meant for up to {_INTENDED_PARAMETERS} parameters, and this target "
            f"has {density.dim}. Unless it is near normal, expect a long run and poor acceptance. "
            "With a gradient, use NUTS."
        )
    explorer = Explorer(density)
    explorer.progress.stage("Surveying", _survey_size(density.dim, options.effort))
    values = density(density.hints[: int(min(len(density.hints), explorer.remaining + 1))])
    rows = np.flatnonzero(values > -np.inf)
    hints = starts_at(explorer, density.hints[rows], values[rows])
    survey = Survey(explorer)
    survey.grow_to(_survey_size(density.dim, options.effort), rng)
    survey.find_support(len(hints) > 0, rng)
    if options.recipe == "thesis":
        points = np.vstack([hints.points, survey.points])
        start = Walkers(points, np.r_[hints.values, survey.values], np.ones(len(points)))
        return _build_as_printed(explorer, start, options, rng)
    return _AdaptiveRun(explorer, survey, hints, options).build(rng)


def _survey_size(dim: int, effort: float) -> int:
    return max(32, round(effort * (1024 if dim <= 15 else 2048)))


def _build_as_printed(
    explorer: Explorer, start: Walkers, options: SampleOptions, rng: np.random.Generator
) -> Built:
    proposal, walkers, stages = thesis_proposal(explorer, start, options, rng)
    particles = walkers.take(resample(walkers.weights, _N_PARTICLES, rng))
    # The thesis takes one proposal for each draw, whatever the acceptance.
    return Built(proposal, particles.points, particles.values, 1.0, 1.0, stages=stages)


class _AdaptiveRun:
    def __init__(
        self, explorer: Explorer, survey: Survey, hints: Peaks, options: SampleOptions
    ) -> None:
        self._explorer, self._survey, self._hints, self._options = explorer, survey, hints, options
        self._hunt = Hunt(explorer, survey, hints, options.effort)
        self._tempering: Tempering | None = None
        self._refinement: Refinement | None = None
        self._doubts: list[str] = []
        self._searched = False

    def build(self, rng: np.random.Generator) -> Built:
        try:
            self._explore(rng)
        except BudgetExhausted as error:
            if not self._searched:
                self._doubts.append(
                    f"Exploration was cut short, as {error}, so modes may be missing. "
                    "Raise that limit."
                )
        refinement = self._refinement or self._start_refinement(Proposal(self._best_so_far()))
        particles = refinement.particles(_N_PARTICLES, rng) or self._best_points()
        last = refinement.rounds[-1] if refinement.rounds else None
        return Built(
            refinement.proposal,
            particles.points,
            particles.values,
            last.efficiency if last else 0.0,
            last.acceptance if last else 0.0,
            tuple(self._doubts),
            tuple(refinement.rounds),
            tuple(self._tempering.stages) if self._tempering else (),
        )

    def _explore(self, rng: np.random.Generator) -> None:
        self._hunt.run(rng)
        modes = self._hunt.modes
        if self._hunt.may_hide_modes:
            self._doubts.append(
                "The modes differ so much in width that the wide ones could hide more narrow "
                f"ones. Pass {MORE_EFFORT}, narrower bounds, or `x0` points near the narrow modes."
            )
        audit = Audit(self._explorer, *self._hunt.trail())
        # Modes that are found again and again leave tempering no work, if they fit.
        if modes.certain and modes.smooth and not self._options.temperatures:
            laplace = Proposal(_weighty(modes.normals()).flattened(0.1))
            missed = audit.missed(laplace, float(logsumexp(modes.log_masses)), rng)
            refinement = self._start_refinement(with_added(laplace, missed))
            if refinement.probe(rng).acceptance <= 0.005 and refinement.leap(rng):
                refinement.probe(rng)
            if refinement.rounds[-1].acceptance > 0.005:
                self._refine(refinement, audit, rng)
                if refinement.rounds[-1].acceptance > 0.35:
                    return
        self._searched = False
        tempering = self._temper(modes, rng)
        assert tempering.proposal is not None and tempering.walkers is not None
        refinement = self._start_refinement(
            self._join(tempering.proposal, tempering.walkers, modes, audit, rng)
        )
        refinement.walkers = tempering.walkers
        refinement.probe(rng)
        self._refine(refinement, audit, rng)

    def _refine(self, refinement: Refinement, audit: Audit, rng: np.random.Generator) -> None:
        """Refine until the audit finds nothing more. Being cut short here loses no mode."""
        self._searched = True
        for _ in range(_MAX_AUDITS):
            refinement.run(rng)
            last = refinement.rounds[-1]
            if last.acceptance < 0.2 or refinement.spent_out:
                return
            missed = audit.missed(refinement.proposal, last.log_z, rng)
            if (share := float(missed.weights.sum())) < _WORTH_A_ROUND:
                # An untried normal fits roughly, so it needs several times its share of draws.
                refinement.proposal = with_added(refinement.proposal, missed, 10 * share)
                return
            refinement.proposal = with_added(refinement.proposal, missed)
            refinement.probe(rng)
        refinement.run(rng)

    def _start_refinement(self, proposal: Proposal) -> Refinement:
        self._refinement = Refinement(self._explorer, proposal, self._options.effort)
        return self._refinement

    def _temper(self, modes: Modes, rng: np.random.Generator) -> Tempering:
        explorer, survey, dim = self._explorer, self._survey, self._explorer.dim
        n_modes = modes.n_important / max(1 - modes.unseen_mass, 0.25)
        if logsumexp(modes.log_masses) < survey.log_z - 5:
            n_modes = 1
        size = np.clip(max(100 * dim, 4 * parameters_per_component(dim) * n_modes), 500, 8000)
        size = max(round(self._options.effort * size), 10 * dim, 50)
        reference: Distribution = explorer.density.reference
        points, values = survey.points, survey.values
        if len(values) < dim + 8:  # the support is too small a part of the reference
            # A peak on the support's edge says little of its width, so try many widths.
            normals = modes.normals()
            widened = [
                replace(normals, cholesky=width * normals.cholesky) for width in (2, 10, 50, 250)
            ]
            if len(values) > 1:
                widened.append(Mixture.from_moments(points, np.ones(len(values))))
            reference = Proposal(_equal_parts(widened))
            points = reference.draw(rng, size)
            points, values = (
                np.vstack([normals.means, points]),
                np.r_[modes.peaks.values, explorer.at_draws(points)],
            )
            points, values = points[values > -np.inf], values[values > -np.inf]
        self._tempering = Tempering(explorer, reference, size, self._options)
        self._tempering.run(points, values, rng)
        return self._tempering

    def _join(
        self,
        proposal: Proposal,
        walkers: Walkers,
        modes: Modes,
        audit: Audit,
        rng: np.random.Generator,
    ) -> Proposal:
        """The tempered mixture, with what the hunt saw and it misses."""
        log_z = np.median(walkers.values - proposal.log_pdf(walkers.points))
        peaks, normals = modes.peaks, modes.normals()
        shortfall = peaks.values - log_z - proposal.log_pdf(peaks.points)
        log_masses = modes.log_masses
        missed = shortfall > 2
        log_total = logsumexp(np.r_[log_z, log_masses[missed]])
        shares = np.exp(log_masses - log_total)
        # If tempering loses modes and the hunt found some by luck, neither has found them all.
        if min(shares[shortfall > 5].sum(), shares[modes.hits <= 1].sum()) > 0.05:
            self._doubts.append(
                "The search was still finding new modes when it stopped, so others may be "
                f"missing. Pass {MORE_EFFORT}, narrower bounds, or `x0` points near the modes."
            )
        cooled = Proposal(proposal.mixture.flattened(0.1), proposal.transform)
        joined = with_added(cooled, replace(normals, weights=shares)[missed & (shares > 1e-4)])
        return with_added(joined, audit.missed(joined, float(log_total), rng))

    def _best_points(self) -> Walkers:
        peaks = self._hunt.modes.peaks + self._hints
        values = np.r_[peaks.values, self._survey.values]
        everything = Walkers(
            np.vstack([peaks.points, self._survey.points]), values, np.ones(len(values))
        )
        return everything.take(np.argsort(-values, kind="stable")[:16])

    def _best_so_far(self) -> Mixture:
        """Whatever an interrupted exploration has to offer, in equal parts."""
        parts = []
        if len(self._hunt.modes.peaks):
            parts.append(_weighty(self._hunt.modes.normals()))
        if self._tempering is not None and (cooled := self._tempering.proposal) is not None:
            parts.append(Transform().carry(cooled.mixture, cooled.transform))
        elif len(values := self._survey.values) > self._explorer.dim:
            gain = values - np.maximum(
                self._explorer.density.reference.log_pdf(self._survey.points), -1e6
            )
            keep = min(1.0, 3 * (self._explorer.dim + 2) / len(gain))
            power = largest_power(np.zeros(len(gain)), gain, 0.99 * keep, 1.0)
            parts.append(Mixture.from_moments(self._survey.points, normalise(power * gain)))
        if not parts:
            centre = self._best_points().points[:1]
            parts.append(Mixture(np.ones(1), centre, np.eye(self._explorer.dim)[None]))
        return _equal_parts(parts)


def _equal_parts(parts: list[Mixture]) -> Mixture:
    joined = sum(parts[1:], parts[0])
    return joined.reweighted(joined.weights)


def _weighty(mixture: Mixture) -> Mixture:
    kept = mixture[mixture.weights > 1e-5 * mixture.weights.max()]
    return kept.reweighted(kept.weights)

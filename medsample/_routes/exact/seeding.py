"""Turn what one stage found into a start for the next."""

from dataclasses import replace

import numpy as np

from medsample._core.errors import BudgetExhausted
from medsample._core.types import Array
from medsample._core.weights import largest_power, normalise
from medsample._mixture.fit import parameters_per_component
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._modes.initial_sample import InitialSample
from medsample._modes.modes import Modes
from medsample._modes.search import ModeSearch
from medsample._routes.exact.coverage import with_added
from medsample._routes.exact.temper import StartingDraws, Tempered
from medsample._target.budget import Budget
from medsample._target.density import Density
from medsample._target.reference import LOG_FLOOR

_EQUAL_SHARE = 0.1  # of a first proposal, spread over its modes, since their weights are rough
_NEGLIGIBLE = 1e-4  # a share of the mass that would not show in a default run's draws
_LAPLACE_ERROR = 10  # the factor by which a skewed or heavy-tailed mode's mass may be underrated
_UNDERWEIGHTED = 2.0  # a summit this far above a mixture, in the log-density, needs a component
_WALKERS_PER_DIMENSION, _WALKERS_PER_PARAMETER = 100, 4  # to fit a normal, and to fit every mode
_WALKER_LIMITS = (500, 8000)  # fewer lose light modes, and more cost a million evaluations
_SUPPORT_WIDTHS = (2, 10, 50, 250)  # a peak on the support's edge says little of its width
_MIN_SEEN_MASS = 0.25  # an estimate of unseen modes from fewer repeats is only noise
_MIN_WALKERS, _MIN_WALKERS_PER_DIMENSION = 50, 10  # however low the effort, to fit one normal
_SPARE_DRAWS = 8  # beyond one for each dimension, or their covariance is all but singular
_MAX_KEPT = 0.99  # of the sample's ESS; keeping it all would ignore the target


def laplace_proposal(modes: Modes) -> tuple[Proposal, float]:
    """A normal at each mode, and Laplace's estimate of log Z."""
    return Proposal(_weighty(modes).flattened(_EQUAL_SHARE), symmetry=modes.symmetry), modes.log_z


def starting_draws(
    budget: Budget,
    sample: InitialSample,
    search: ModeSearch,
    effort: float,
    rng: np.random.Generator,
) -> StartingDraws:
    """The draws that tempering starts from, and how many walkers the modes call for."""
    modes, dim = search.modes, budget.dim
    # Good and Turing's estimate scales up the modes seen to those there are.
    n_modes = modes.important.sum() / max(1 - modes.unseen_mass, _MIN_SEEN_MASS)
    n_parameters = parameters_per_component(dim) * (1 if sample.dwarfs(modes.log_z) else n_modes)
    size = max(_WALKERS_PER_DIMENSION * dim, _WALKERS_PER_PARAMETER * n_parameters)
    fewest = max(_MIN_WALKERS_PER_DIMENSION * dim, _MIN_WALKERS)
    size = max(round(effort * np.clip(size, *_WALKER_LIMITS)), fewest)
    pool = StartingDraws(
        budget.density.reference, sample.points, sample.values, size, modes.symmetry
    )
    if len(sample.values) >= dim + _SPARE_DRAWS or not len(modes):
        return pool
    # The support is too small a part of the reference, so start from around the modes instead.
    normals = modes.normals
    parts = [replace(normals, cholesky=width * normals.cholesky) for width in _SUPPORT_WIDTHS]
    if len(sample.values) > 1:
        parts.append(Mixture.from_moments(sample.points, np.ones(len(sample.values))))
    reference = Proposal(_equal_parts(parts), symmetry=modes.symmetry)
    points = reference.draw(rng, size)
    try:
        values = budget.at_draws(points)
    except BudgetExhausted:
        points, values = points[:0], np.empty(0)
    points, values = np.vstack([normals.means, points]), np.r_[modes.peaks.values, values]
    finite = values > -np.inf
    return replace(pool, reference=reference, points=points[finite], values=values[finite])


def after_tempering(tempered: Tempered, modes: Modes) -> tuple[Proposal, float]:
    """The tempered mixture with the modes that it misses, and a rough log Z."""
    assert tempered.proposal is not None
    shortfall, shares, log_z = tempered_shortfall(tempered, modes)
    cooled = replace(tempered.proposal, mixture=tempered.proposal.mixture.flattened(_EQUAL_SHARE))
    missed = (shortfall > _UNDERWEIGHTED) & (shares > _NEGLIGIBLE)
    if missed.any():
        cooled = with_added(cooled, replace(modes.normals, weights=shares)[missed])
    return cooled, log_z


def tempered_shortfall(tempered: Tempered, modes: Modes) -> tuple[Array, Array, float]:
    """How far each summit stands above the tempered fit, each mode's share of Z, and log Z."""
    proposal, walkers = tempered.proposal, tempered.walkers
    assert proposal is not None and walkers is not None
    log_z = np.median(walkers.values - proposal.log_pdf(walkers.points))
    shortfall = modes.peaks.values - log_z - proposal.log_pdf(modes.peaks.points)
    log_z = np.logaddexp.reduce(np.r_[log_z, modes.log_masses[shortfall > _UNDERWEIGHTED]])
    return shortfall, np.exp(np.minimum(modes.log_masses - log_z, 0)), float(log_z)


def rough_proposal(
    density: Density, sample: InitialSample, modes: Modes, tempered: Tempered | None = None
) -> Proposal:
    """Whatever an interrupted exploration has to offer, in equal parts."""
    parts, dim = [_weighty(modes)] if len(modes) else [], density.dim
    if tempered is not None and (cooled := tempered.proposal) is not None:
        parts.append(Transform().carry(cooled.mixture, cooled.transform))
    elif len(sample.values) > dim:
        # The hottest target under which the sample still has the points to fit a normal.
        gain = sample.values - np.maximum(density.reference.log_pdf(sample.points), LOG_FLOOR)
        keep = min(_MAX_KEPT, 3 * (dim + 2) / len(gain))
        beta = largest_power(np.zeros(len(gain)), gain, keep, 1.0)
        parts.append(Mixture.from_moments(sample.points, normalise(beta * gain)))
    if not parts:
        best = np.r_[sample.hint_values, sample.values].argmax()
        centre = np.vstack([sample.hints, sample.points])[[best]]
        parts.append(Mixture(np.ones(1), centre, np.eye(dim)[None]))
    return Proposal(_equal_parts(parts), symmetry=modes.symmetry)


def _equal_parts(parts: list[Mixture]) -> Mixture:
    joined = sum(parts[1:], parts[0])
    return joined.reweighted(joined.weights)


def _weighty(modes: Modes) -> Mixture:
    kept = modes.normals[modes.shares > _NEGLIGIBLE * modes.shares.max() / _LAPLACE_ERROR]
    return kept.reweighted(kept.weights)

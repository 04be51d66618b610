"""Integrate the density of one of a model's variables, by a bridge from its own random draws."""

import numpy as np

from medsample._core.types import Array
from medsample._evidence.bridge import bridge_evidence
from medsample._evidence.record import Evidence
from medsample._interop.pymc.model import LogDensity
from medsample._interop.pymc.prior import ModelPrior
from medsample._mixture.choose import fit_proposal

_DRAWS = 8000  # half to fit a proposal and half to bridge, for an error of about 0.005
_MIN_REACHED = 400  # of those, within the transform's range; fewer leave an error above 0.05
_PARENT_DRAWS = 3  # values of its parents at which the mass must be the same
_MAX_SCORE = 4.0  # standard errors that chance exceeds once in 15,000
MAX_SE = 0.05  # a Bayes factor is then known to 10%


def measured_mass(prior: ModelPrior, index: int) -> Evidence:
    """The log mass of variable `index`. A `reason` completes "The prior of x ..."."""
    flat, rng, sampler = prior.flat, np.random.default_rng(0), prior.samplers[index]
    assert sampler is not None
    density = LogDensity(flat, flat.log_density([flat.rvs[index]]))
    count = _PARENT_DRAWS if sampler.parents else 1
    settings, found = prior.draw_natural(rng, count, prior.vague), []
    for row in range(count):
        values = [np.repeat(value[row : row + 1], _DRAWS, axis=0) for value in settings]
        values[index] = prior.in_order(index, sampler(rng, _DRAWS, values))
        found.append(_bridge(prior, index, values, density, rng))
        if not found[-1].reliable:
            return found[-1]
    masses, errors = np.array([(mass.log_z, max(mass.se, 1e-6)) for mass in found]).T
    mean, se = np.average(masses, weights=errors**-2), (errors**-2).sum() ** -0.5
    if (np.abs(masses - mean) > _MAX_SCORE * errors).any():
        return _unknown("has a mass that changes with its parameters, so it lacks a term in them")
    return Evidence(float(mean) if abs(mean) > 2 * se else 0.0, float(se))


def _bridge(
    prior: ModelPrior,
    index: int,
    values: list[np.ndarray],
    density: LogDensity,
    rng: np.random.Generator,
) -> Evidence:
    flat, part = prior.flat, prior.flat.slices[index]
    rows = flat.unconstrain(values)
    draws = rows[prior.is_reached(values, [index]) & np.isfinite(rows[:, part]).all(axis=1), part]
    if len(draws) < _MIN_REACHED:
        return _unknown("has too few of its draws within the range of its transform")
    if any(len(np.unique(column)) < len(column) / 2 for column in draws.T):
        return _unknown("has point masses, which a density leaves out")
    fitted, held_out = np.array_split(draws, 2)
    proposal = fit_proposal(fitted, rng)

    def log_ratio(points: Array) -> Array:
        full = np.tile(np.nan_to_num(rows[0]), (len(points), 1))
        full[:, part] = points
        repeated = (flat.circular[part] & (np.abs(points) > np.pi)).any(axis=1)
        with np.errstate(all="ignore"):
            ratio = density(full) - proposal.log_pdf(points)
        return np.where(repeated | np.isnan(ratio), -np.inf, ratio)

    mass = bridge_evidence(log_ratio(held_out)[None], log_ratio(proposal.draw(rng, len(held_out))))
    if not (mass.reliable and mass.se < MAX_SE):
        return _unknown("has a density that could not be shown to match its random draws")
    return mass


def _unknown(reason: str) -> Evidence:
    return Evidence(np.nan, np.inf, False, reason)

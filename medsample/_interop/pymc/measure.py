"""Integrate the density of one of a model's variables, at several values of its parents."""

import numpy as np

from medsample._core.types import Array
from medsample._interop.prior_mass import DRAWS, PriorMass, measure_mass
from medsample._interop.pymc.density import LogDensity
from medsample._interop.pymc.prior import ModelPrior

_PARENT_DRAWS = 3  # a term that is missing shows between any two, unless they happen to be close
_MAX_TIES = 4  # of the draws at one value; even single precision ties only two or three by chance
_MAX_SCORE = 4.0  # standard errors that chance exceeds once in 15,000


def measured_mass(prior: ModelPrior, index: int) -> PriorMass:
    """The mass of variable `index`. A doubt completes "The prior ..."."""
    flat, rng, sampler = prior.flat, np.random.default_rng(0), prior.samplers[index]
    assert sampler is not None
    density = LogDensity(flat, flat.log_density([flat.rvs[index]]))
    count = _PARENT_DRAWS if sampler.parents else 1
    settings, found = prior.draw_natural(rng, count, prior.vague), []
    for row in range(count):
        values = [np.repeat(value[row : row + 1], DRAWS, axis=0) for value in settings]
        values[index] = prior.in_order(index, sampler(rng, DRAWS, values))
        if flat.rvs[index].dtype.startswith("float") and _has_ties(values[index]):
            return PriorMass(doubt="has point masses, which its density and the draws leave out")
        found.append(_given_parents(prior, index, values, density, rng))
        if found[-1].doubt:
            return found[-1]
    masses, errors = np.array([(mass.log_mass, max(mass.se, 1e-6)) for mass in found]).T
    mean, se = np.average(masses, weights=errors**-2), (errors**-2).sum() ** -0.5
    if (np.abs(masses - mean) > _MAX_SCORE * errors).any():
        return PriorMass(doubt="has a mass that changes with its parameters, so it lacks a term")
    return PriorMass(float(mean), float(se)).rounded()


def _has_ties(draws: np.ndarray) -> bool:
    """An entry that never changes, as in a correlation matrix, is no parameter."""
    most = [np.unique(c, return_counts=True)[1].max() for c in draws.reshape(len(draws), -1).T]
    return any(_MAX_TIES < count < len(draws) for count in most)


def _given_parents(
    prior: ModelPrior,
    index: int,
    values: list[np.ndarray],
    density: LogDensity,
    rng: np.random.Generator,
) -> PriorMass:
    flat, part = prior.flat, prior.flat.slices[index]
    rows = flat.unconstrain(values)

    def log_density(points: Array) -> Array:
        full = np.tile(np.nan_to_num(rows[0]), (len(points), 1))
        full[:, part] = points
        repeated = (flat.circular[part] & (np.abs(points) > np.pi)).any(axis=1)
        return np.where(repeated, -np.inf, density(full))

    usable = prior.is_reached(values, [index]) & np.isfinite(rows[:, part]).all(axis=1)
    return measure_mass(rows[usable, part], log_density, flat.integers[part], rng)

"""The total mass of a PyMC model's prior, which the evidence must be divided by."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from medsample._interop.prior_mass import MAX_SE, PriorMass
from medsample._interop.pymc.measure import measured_mass
from medsample._interop.pymc.model import is_circular, links_of
from medsample._interop.pymc.normalised import (
    LACK_A_CONSTANT,
    default_transform,
    is_pymc_s_own,
    known_log_mass,
)
from medsample._interop.pymc.prior import MAX_NUMBERS, ModelPrior, op_name

_MASS_SE = 0.002  # draws are counted until the log mass is known as well as a typical evidence
_LOOP_COST = 200  # a draw made in a Python loop costs as much as this many numbers
_BLOCK = 20_000  # draws counted at a time, which meet `_MASS_SE` if nine in ten are kept
_CHECKED_DRAWS = 1000
_MAX_IMPOSSIBLE = 0.01  # the share of the prior's draws that may overflow, or be refused
_SPARED = (
    "The prior of {!r} calls your Op, so the prior's mass cannot be measured within `max_evals`. "
    "Use PyMC's own distributions with their default transforms, or leave `max_evals` out."
)


def prior_mass(prior: ModelPrior) -> PriorMass:
    """The same on every call: where it is estimated, the seed is fixed.

    A density is trusted only if a test has integrated it. Any other is integrated here.
    """
    flat = prior.flat
    if doubts := [doubt for i in range(len(flat.rvs)) if (doubt := _doubt(prior, i))]:
        return PriorMass(doubt=" ".join(doubts))
    log_mass, variance, narrowed = 0.0, 0.0, []
    for index, rv in enumerate(flat.rvs):
        if (known := _known_log_mass(prior, index)) is None:
            measured = measured_mass(prior, index)
            if measured.doubt:
                return PriorMass(
                    doubt=f"The prior of {rv.name!r} {measured.doubt}. Its mass is unknown, and "
                    f"so is the evidence. {_remedy(rv)}"
                )
            log_mass, variance = log_mass + measured.log_mass, variance + measured.se**2
            continue
        log_mass += known
        if index in prior.sorted:
            *batch, length = flat.natural_shapes[index]
            log_mass -= np.prod(batch) * gammaln(length + 1)
        if _may_narrow(prior, index):
            narrowed.append(index)
    if prior.spared and any(s and s.parents for s in map(prior.samplers.__getitem__, narrowed)):
        return PriorMass(doubt=_SPARED.format(flat.rvs[min(prior.spared)].name))
    share, se = _share_kept(prior, narrowed) if narrowed else (1.0, 0.0)
    if se > MAX_SE:
        names = [flat.rvs[i].name for i in narrowed]
        return PriorMass(
            doubt=f"The transform of {names} keeps too little of the prior for its mass to "
            "be measured. Give ordered entries one common prior, or use a prior whose "
            "support matches the transform."
        )
    # A likelihood that lacks its constant scales the integral just as a prior does.
    for rv in flat.model.observed_RVs:
        if (known := known_log_mass(rv, flat.model)) is None and op_name(rv) in LACK_A_CONSTANT:
            return PriorMass(
                doubt=f"PyMC's density for the observed {rv.name!r} lacks a constant, so the "
                "evidence does too. Write that likelihood as a pm.Potential with its constant."
            )
        log_mass += known or 0.0
    lost = _share_impossible(prior, bool(narrowed or variance))
    if lost > _MAX_IMPOSSIBLE:
        return PriorMass(
            doubt=f"The prior gives zero density to {lost:.0%} of its own draws, so its mass is "
            "below 1. Keep each variable within the range that its uses allow."
        )
    # A few draws may be lost to rounding alone, so they widen the error and correct nothing.
    return PriorMass(float(log_mass + np.log(share)), float(np.sqrt(variance + se**2 + lost**2)))


def _known_log_mass(prior: ModelPrior, index: int) -> float | None:
    if not all(map(is_pymc_s_own, links_of(prior.flat.transforms[index]))):
        return None
    return known_log_mass(prior.flat.rvs[index], prior.flat.model)


def _may_narrow(prior: ModelPrior, index: int) -> bool:
    """Whether the user's transform may reach less than the variable's whole support."""
    links = links_of(prior.flat.transforms[index])
    if index in prior.sorted and not links[-1].positive:
        links = links[:-1]
    return bool(links) and not _is_default(links, prior.flat.rvs[index])


def _share_kept(prior: ModelPrior, narrowed: list[int]) -> tuple[float, float]:
    """The share of prior draws that the transforms reach, and the error of its logarithm."""
    flat, rng = prior.flat, np.random.default_rng(0)
    cost = flat.size + _LOOP_COST * sum(bool(s and s.loops) for s in prior.samplers)
    most = max(MAX_NUMBERS // cost, 1000)
    block, kept, tried, se = min(most, _BLOCK), 0, 0, np.inf
    while se > _MASS_SE and tried < most:
        kept += int(prior.is_reached(prior.draw_natural(rng, block), narrowed).sum())
        tried += block
        se = float(np.sqrt(1 / kept - 1 / tried)) if kept else np.inf
        if (kept + 3) * most / tried < MAX_SE**-2:  # no number of draws would do
            break
    return kept / tried, se


def _doubt(prior: ModelPrior, index: int) -> str:
    rv, transform = prior.flat.rvs[index], prior.flat.transforms[index]
    if index in prior.spared:
        if _known_log_mass(prior, index) is None or _may_narrow(prior, index):
            return _SPARED.format(rv.name)
    elif prior.samplers[index] is None:
        return (
            f"The prior of {rv.name!r} is improper or cannot be drawn from, so its mass is "
            "unknown. Give it a proper prior (a CustomDist needs `random` or `dist`)."
        )
    if not is_circular(transform) and any(map(is_circular, links_of(transform))):
        return (
            f"The prior of {rv.name!r} is improper: with a second transform, its circular "
            "density repeats along the whole line. Remove that transform."
        )
    return ""


def _remedy(rv: Any) -> str:
    if op_name(rv) == "_LKJCholeskyCovRV":
        return "Give it a fixed `eta` and a positive `sd_dist`, such as pm.HalfNormal."
    if op_name(rv) == "LKJCorrRV":
        return "Upgrade PyMC, or use pm.LKJCholeskyCov."
    return "Use one of PyMC's own distributions, or make its `logp` match its draws."


def _share_impossible(prior: ModelPrior, is_narrowed: bool) -> float:
    """A parent may stray where its child has no density, as a normal that is a scale does."""
    if not prior.is_whole or not any(sampler and sampler.parents for sampler in prior.samplers):
        return 0.0
    values = prior.draw_natural(np.random.default_rng(0), _CHECKED_DRAWS, prior.vague)
    rows = prior.flat.unconstrain(values)
    share = np.sum(prior.log_pdf(rows[np.isfinite(rows).all(axis=1)]) == -np.inf) / len(rows)
    if not is_narrowed:  # else the draws that a transform cannot take are already counted
        share += np.isnan(rows).any(axis=1).mean()
    return float(share)


def _is_default(links: list[Any], rv: Any) -> bool:
    default = default_transform(rv)
    if len(links) != 1 or type(links[0]) is not type(default):
        return False
    if not hasattr(default, "args_fn"):
        return True
    # An Interval of the user's own may be narrower than the distribution's.
    return getattr(links[0].args_fn, "__code__", None) is default.args_fn.__code__

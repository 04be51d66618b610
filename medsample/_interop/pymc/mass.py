"""The total mass of a PyMC model's prior, which the evidence must be divided by."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from scipy.special import gammaln

from medsample._interop.pymc.graph import numpy_backend
from medsample._interop.pymc.model import is_circular, links_of
from medsample._interop.pymc.prior import MAX_NUMBERS, ModelPrior, op_name

_MASS_SE = 0.002  # draws are counted until the log mass is known this well
_MAX_MASS_SE = 0.05
_LOOP_COST = 200  # a draw made in a Python loop costs as much as this many numbers
_LKJ_PARAMETERS = {"_LKJCholeskyCovRV": slice(1, 3), "LKJCorrRV": slice(2, 4)}  # n and eta


@dataclass(frozen=True)
class PriorMass:
    """The integral of the prior density that PyMC evaluates, or why it is not known."""

    log_mass: float = 0.0
    se: float = 0.0
    doubt: str = ""


def prior_mass(prior: ModelPrior) -> PriorMass:
    """The same on every call: where it is estimated, the seed is fixed."""
    flat = prior.flat
    if doubts := [doubt for i in range(len(flat.rvs)) if (doubt := _doubt(prior, i))]:
        return PriorMass(doubt=" ".join(doubts))
    log_mass = sum(_log_lkj_mass(rv) for rv in flat.rvs)
    for index in prior.sorted:
        *batch, length = flat.natural_shapes[index]
        log_mass -= np.prod(batch) * gammaln(length + 1)
    narrowed = [i for i in range(len(flat.rvs)) if _may_narrow(prior, i)]
    if not narrowed:
        return PriorMass(float(log_mass))
    share, se = _share_kept(prior, narrowed)
    if se > _MAX_MASS_SE:
        names = [flat.rvs[i].name for i in narrowed]
        return PriorMass(
            doubt=f"The transform of {names} keeps too little of the prior for its mass to "
            "be measured. Give ordered entries one common prior, or use a prior whose "
            "support matches the transform."
        )
    return PriorMass(float(log_mass + np.log(share)), se)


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
    block, kept, tried, se = min(most, 20_000), 0, 0, np.inf
    while se > _MASS_SE and tried < most:
        values = prior.draw_natural(rng, block)
        back = flat.constrain(flat.unconstrain(values))
        same = [np.isclose(back[i], values[i], 1e-4).reshape(block, -1) for i in narrowed]
        kept += int(np.hstack(same).all(axis=1).sum())
        tried += block
        se = float(np.sqrt(1 / kept - 1 / tried)) if kept else np.inf
        if (kept + 3) * most / tried < _MAX_MASS_SE**-2:  # no number of draws would do
            break
    return kept / tried, se


def _doubt(prior: ModelPrior, index: int) -> str:
    rv, transform = prior.flat.rvs[index], prior.flat.transforms[index]
    if prior.samplers[index] is None:
        return (
            f"The prior of {rv.name!r} is improper or cannot be drawn from, so its mass is "
            "unknown. Give it a proper prior (a CustomDist needs `random` or `dist`)."
        )
    if not is_circular(transform) and any(map(is_circular, links_of(transform))):
        return (
            f"The prior of {rv.name!r} is improper: with a second transform, its circular "
            "density repeats along the whole line. Remove that transform."
        )
    if op_name(rv) == "CensoredRV":
        return (
            f"The prior of {rv.name!r} has point masses, which a density leaves out. "
            "Use pm.Truncated for a prior."
        )
    if op_name(rv) == "_LKJCholeskyCovRV" and _default_transform(rv.owner.inputs[-1]) is None:
        return (
            f"The `sd_dist` of {rv.name!r} may have mass below zero, which the prior leaves "
            "out. Use a positive distribution, such as pm.HalfNormal."
        )
    return ""


def _default_transform(rv: Any) -> Any:
    return pm.distributions.transforms._default_transform(rv.owner.op, rv)


def _is_default(links: list[Any], rv: Any) -> bool:
    default = _default_transform(rv)
    if len(links) != 1 or type(links[0]) is not type(default):
        return False
    # An Interval of the user's own may be narrower than the distribution's.
    return "Interval.__init__" not in getattr(getattr(links[0], "args_fn", 0), "__qualname__", "")


def _log_lkj_mass(rv: Any) -> float:
    """PyMC 5 multiplies the LKJ density by its integral, where it should divide."""
    if op_name(rv) not in _LKJ_PARAMETERS or not pm.__version__.startswith("5."):
        return 0.0
    with numpy_backend():
        n, eta = pytensor.function([], rv.owner.inputs[_LKJ_PARAMETERS[op_name(rv)]])()
        used = pm.distributions.multivariate._lkj_normalizing_constant(float(eta), int(n)).eval()
    # Lewandowski, Kurowicka and Joe's integral of det(R)^(eta - 1) over correlation matrices.
    k = np.arange(1, n)
    terms = k * np.log(np.pi) / 2 + gammaln(eta + (n - 1 - k) / 2) - gammaln(eta + (n - 1) / 2)
    return float(used + terms.sum())

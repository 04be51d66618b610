"""The total mass of a NumPyro model's prior, which the evidence must be divided by."""

import warnings
from dataclasses import replace

import numpy as np

from medsample._core.errors import BudgetExhausted, MedsampleWarning
from medsample._core.types import Mask
from medsample._execution.settings import Execution
from medsample._interop.function.coded import with_integers
from medsample._interop.model_starts import SCATTERED_STARTS
from medsample._interop.numpyro.prior import TRIALS, ModelPrior
from medsample._interop.prior_mass import DRAWS, HAS_POINT_MASSES, MAX_SE, PriorMass, measure_mass
from medsample._interop.problem import PlainLayout, Problem
from medsample._routes.exact.build import INTENDED_PARAMETERS
from medsample._routes.exact.sampler import sample_exactly
from medsample._routes.options import SampleOptions
from medsample._target.parameters import Parameters

_COUNTED_SE = 0.005  # draws are counted until they tell as much as a bridge would
_COUNTED_NUMBERS = 2**23  # or until they hold so many numbers, which takes a second or two
_SAMPLED = Execution(vectorized=True, max_evals=300_000, random_seed=0, progressbar=False)


def prior_mass(prior: ModelPrior, parameters: Parameters, integers: Mask) -> PriorMass:
    """The cheapest answer that holds: count the prior's draws, bridge from them, or sample it."""
    if doubt := _doubt(prior):
        return PriorMass(doubt=doubt)
    rng = np.random.default_rng(0)
    counted, names = _count(prior, rng)
    if counted.se < MAX_SE / 2:
        return counted
    mass = PriorMass(doubt="is too vague, or keeps too few of its draws, to be integrated")
    if prior.can_draw:
        mass = measure_mass(prior.draw(rng, DRAWS), prior.log_pdf, integers, rng)
    is_masked = any(site.is_masked for site in prior.flat.sites.latent.values())
    if mass.doubt not in ("", HAS_POINT_MASSES) and not is_masked:  # a mask leaves it flat
        mass = _sample(prior, parameters, integers, rng) or mass
    if not mass.doubt:
        return mass.rounded()
    return PriorMass(
        doubt=f"The mass of the prior of {names} is unknown, and so is the evidence: the model's "
        f"prior {mass.doubt}. Use NumPyro's common distributions on their own supports, with "
        "valid parameters and no mask or scale."
    )


def _doubt(prior: ModelPrior) -> str:
    if prior.improper:
        return (
            f"The prior of {sorted(prior.improper)} is improper or cannot be drawn from, so its "
            "mass is unknown, and so is the evidence. Give it a proper prior."
        )
    if prior.lost:
        return (
            f"The prior of {prior.lost} has mass too near a bound for single precision, which the "
            "draws and the evidence lack. Call numpyro.enable_x64() first."
        )
    if prior.is_costly:
        return (
            "The prior depends on the model's callback, so its mass cannot be checked within the "
            "limit, and the evidence is unknown. Sample standard noise, and add the callback's "
            "result to it."
        )
    return ""


def _count(prior: ModelPrior, rng: np.random.Generator) -> tuple[PriorMass, list[str]]:
    """The share of its draws that a normalised prior keeps, and the sites that are in question.

    A narrowed support refuses some, as does a child whose parent has strayed. The error is
    infinite if counting cannot tell.
    """
    flat, names = prior.flat, np.array(list(prior.flat.slices))
    tried = kept = overflowed = 0
    while True:
        rows, is_shown = flat.draw(rng, max(tried, TRIALS), frozenset())
        is_kept = prior.is_usable(rows)
        is_overflow = ~is_kept & prior.is_extreme(rows)
        # Invalid parameters do no harm where they are seen to leave no density.
        matters = is_kept | (np.isnan(rows).any(axis=1) & ~is_overflow)
        if (unshown := ~is_shown[matters].all(axis=0)).any():
            return PriorMass(se=np.inf), names[unshown].tolist()
        tried, kept = tried + len(rows), kept + int(is_kept.sum())
        overflowed += int(is_overflow.sum())
        if kept and kept + overflowed == tried:
            return PriorMass(), []
        se = float(np.sqrt(1 / kept - 1 / tried)) if kept else np.inf
        if se < _COUNTED_SE or 2 * tried * flat.size > _COUNTED_NUMBERS:
            se += np.log1p(overflowed / max(kept, 1))
            return PriorMass(float(np.log(max(kept, 1) / tried)), float(se)), names.tolist()


def _sample(
    prior: ModelPrior, parameters: Parameters, integers: Mask, rng: np.random.Generator
) -> PriorMass | None:
    """The evidence of the prior alone, which needs no draws that follow its density."""
    if prior.flat.size > INTENDED_PARAMETERS:
        return None
    starts = np.vstack([prior.scatter(rng, SCATTERED_STARTS), prior.flat.start])
    alone = Problem(
        prior.log_pdf, replace(parameters, x0=starts, reference=None), _SAMPLED, PlainLayout(None)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MedsampleWarning)  # they would seem to be the posterior's
        try:
            with with_integers(alone, integers).open() as evaluator:
                run = sample_exactly(evaluator, DRAWS // 4, 4, SampleOptions())
        except (BudgetExhausted, ValueError):
            return None
    found, draws = run.evidence, run.space.to_user(run.points.reshape(-1, run.space.dim))
    if not found.reliable or found.se > MAX_SE or prior.is_held_by_floats(draws):
        return None
    return PriorMass(found.log_z, found.se)

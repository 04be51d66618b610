"""A NumPyro model's prior: draws to search from, and its total mass."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from medsample._core.types import Array, Mask
from medsample._interop.model_starts import MIN_USABLE, TRIALS, VAGUE_SPREAD, central_spread
from medsample._interop.numpyro.model import FlatModel
from medsample._interop.prior_mass import DRAWS, PriorMass, measure_mass

# A name belongs here only once tests/interop/test_numpyro.py integrates its density.
NORMALISED = frozenset(
    name
    for names in (
        "Beta Cauchy Exponential Gamma HalfCauchy HalfNormal InverseGamma Laplace LogNormal",
        "LogUniform Logistic Normal Pareto StudentT Uniform VonMises Weibull",
        "Dirichlet GaussianRandomWalk LKJCholesky MultivariateNormal ZeroSumNormal",
        "BernoulliProbs BinomialProbs CategoricalProbs DiscreteUniform Poisson",
        # These are normalised if the distributions that they are made of are.
        "ExpandedDistribution Independent LeftTruncatedDistribution MixtureSameFamily",
        "RightTruncatedDistribution TransformedDistribution TwoSidedTruncatedDistribution",
    )
    for name in names.split()
)


class ModelPrior:
    """A site that cannot be drawn from, or is very vague, stays at its initial value."""

    def __init__(self, flat: FlatModel, sites: Mapping[str, Any]) -> None:
        self.flat = flat
        self.improper = frozenset(n for n in flat.slices if not _can_draw(sites[n]["fn"], flat))
        rows = flat.draw(np.random.default_rng(0), TRIALS, self.improper)
        spread = central_spread(rows)
        self._fixed = self.improper | {
            name
            for name, part in flat.slices.items()
            if name not in flat.discrete
            and _is_bounded(sites[name]["fn"].support)
            and (spread[part] > VAGUE_SPREAD).any()
        }
        self._usable = np.isfinite(rows).all(axis=1).mean()
        self.can_draw = not self._fixed and self._usable >= MIN_USABLE

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        rows = np.empty((0, self.flat.size))
        while len(rows) < n:
            rows = np.vstack([rows, self.scatter(rng, int((n - len(rows)) / self._usable))])
        return rows[:n]

    def scatter(self, rng: np.random.Generator, attempts: int) -> Array:
        """The usable vectors among so many attempts."""
        rows = self.flat.draw(rng, attempts, self._fixed).astype(float)
        return rows[np.isfinite(rows).all(axis=1)]

    def log_pdf(self, points: Array) -> Array:
        return self.flat.log_prior(points)


def prior_mass(prior: ModelPrior, sites: Mapping[str, Any], integers: Mask) -> PriorMass:
    """A density is trusted only if a test has integrated it. Any other is integrated here."""
    if prior.improper:
        return PriorMass(
            doubt=f"The prior of {sorted(prior.improper)} is improper or cannot be drawn from, so "
            "its mass is unknown, and so is the evidence. Give it a proper prior."
        )
    if not (names := [name for name in prior.flat.slices if not _is_normalised(sites[name])]):
        return PriorMass()
    mass, rng = PriorMass(doubt="is too vague to be integrated"), np.random.default_rng(0)
    if prior.can_draw:
        mass = measure_mass(prior.draw(rng, DRAWS), prior.log_pdf, integers, rng)
    if not mass.doubt:
        return mass.rounded()
    return PriorMass(
        doubt=f"The mass of the prior of {names} is unknown, and so is the evidence: the model's "
        f"prior {mass.doubt}. Use NumPyro's common distributions, with no mask or scale."
    )


def parts_of(part: Any) -> Iterator[Any]:
    """A distribution, and the distributions and transforms that it is made of."""
    yield part
    for value in vars(part).values():
        for inner in value if isinstance(value, list | tuple) else [value]:
            is_inverse = inner is vars(part).get("_inv")
            if isinstance(inner, dist.Distribution | dist.transforms.Transform) and not is_inverse:
                yield from parts_of(inner)


def _is_normalised(site: Mapping[str, Any]) -> bool:
    return site["scale"] is None and all(
        type(part).__module__.startswith("numpyro.")
        and (type(part).__name__ in NORMALISED or not isinstance(part, dist.Distribution))
        for part in parts_of(site["fn"])
    )


def _can_draw(distribution: Any, flat: FlatModel) -> bool:
    try:
        with jax.enable_x64(flat.is_double):
            jax.eval_shape(distribution.sample, jax.random.key(0))
    except NotImplementedError:
        return False
    return True


def _is_bounded(support: Any) -> bool:
    """Whether the unconstrained values are logarithms or logits."""
    return getattr(support, "base_constraint", support) is not dist.constraints.real

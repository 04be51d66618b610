"""Which of NumPyro's distributions are shown to have mass 1, and where they have any."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

# A class belongs here only once tests/interop/test_numpyro.py integrates its density.
NORMALISED = frozenset(
    getattr(dist, name)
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
_WRAPPERS = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution


def parts_of(part: Any) -> Iterator[Any]:
    """A distribution, and the distributions and transforms that it is made of."""
    yield part
    for value in vars(part).values():
        for inner in value if isinstance(value, list | tuple) else [value]:
            is_inverse = inner is vars(part).get("_inv")
            if isinstance(inner, dist.Distribution | dist.transforms.Transform) and not is_inverse:
                yield from parts_of(inner)


def is_normalised(site: Mapping[str, Any], key: Any) -> Any:
    """Whether the site's density is that of its draws, given its parents. It may be a tracer.

    A narrower support may still refuse some of the draws.
    """
    parts = list(parts_of(site["fn"]))
    if site["scale"] is not None or not all(map(_is_as_tested, parts)):
        return False
    return all_of(check for part in parts for check in _checks(part, key))


def can_give(distribution: Any, value: Any) -> Any:
    """Whether a draw could be `value`. NumPyro's formula may be finite where none could."""
    # It cannot validate a parameter that is traced, as one that depends on another site is.
    checks = [
        constraint(parameter)
        for part in parts_of(distribution)
        for constraint, parameter in _parameters(part)
        if isinstance(parameter, jax.core.Tracer) and not _base(constraint).event_dim
    ]
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    if type(distribution) is dist.TransformedDistribution:  # its base may not be validating
        for transform in reversed(distribution.transforms):
            value = transform.inv(value)
        checks.append(distribution.base_dist.support(value))
    return all_of(checks)


def all_of(checks: Iterable[Any]) -> Any:
    return jnp.array([jnp.all(check) for check in checks], bool).all()


def is_numpyro_s_own(distribution: Any) -> bool:
    return all(type(part).__module__.startswith("numpyro.") for part in parts_of(distribution))


def is_real(support: Any) -> bool:
    """Whether NumPyro samples such values as they are, with no logarithm or logit."""
    return _base(support) is constraints.real


def _base(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _parameters(part: Any) -> Iterator[tuple[Any, Any]]:
    """Each parameter that a distribution was given, after its constraint."""
    for name, constraint in getattr(part, "arg_constraints", {}).items():
        if name in vars(part) and not constraints.is_dependent(constraint):
            yield constraint, vars(part)[name]


def _is_as_tested(part: Any) -> bool:
    if not isinstance(part, dist.Distribution):
        return type(part).__module__ == dist.transforms.__name__
    if type(part) not in NORMALISED or vars(part).keys() & {"log_prob", "sample"}:
        return False
    if type(part) is dist.TransformedDistribution and part.base_dist.support.is_discrete:
        return False
    # Only the whole line is sure to hold any support that is set in its place.
    return "support" not in vars(part) or is_real(type(part).support)


def _checks(part: Any, key: Any) -> Iterator[Any]:
    """That the parameters are valid, and that each transform is given values in its domain."""
    yield from (constraint(value) for constraint, value in _parameters(part))
    if type(part) is dist.TransformedDistribution:
        value = part.base_dist.sample(jax.random.fold_in(key, 1))
        for transform in part.transforms:
            yield transform.domain(value)
            value = transform(value)

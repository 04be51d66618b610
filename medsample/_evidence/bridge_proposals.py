"""The distributions that a bridge can reach the posterior from, on the internal space."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from medsample._core.types import Array
from medsample._mixture.choose import fit_proposal
from medsample._mixture.fit import parameters_per_component
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.proposal import Proposal
from medsample._mixture.transform import Transform
from medsample._target.parameters import Distribution
from medsample._target.reference import GivenReference, PriorReference
from medsample._target.space import Space

_FOLDS = 8  # each fit then sees seven eighths of the draws, so its noise is nearly the whole's
_MIN_FITTED = 1000  # draws left after thinning, so that a small mode still has tens
_MAX_FITTED = 10_000  # more would cost time and hardly improve the overlap
_MIN_SHRUNK = 5  # dimensions; below this the sample covariance is as good


def fit_normal(chains: Array) -> Mixture:
    """One normal for draws of shape (chain, draw, d), with the noise taken out of its covariance.

    A sample's largest variances are too large and its smallest too small, which ruins the overlap
    in many dimensions. So the variance along each principal axis is measured on held-out draws.
    """
    dim = chains.shape[2]
    points = chains.reshape(-1, dim)
    plain = Mixture.from_moments(points, np.ones(len(points)))
    if dim < _MIN_SHRUNK:
        return plain
    sd = np.linalg.norm(plain.cholesky[0], axis=1)
    blocks = np.array_split((points - plain.means[0]) / sd, _FOLDS)
    scatters = np.array([block.T @ block for block in blocks])
    total = scatters.sum(axis=0)
    held_out = np.zeros(dim)
    for block, scatter in zip(blocks, scatters, strict=True):
        held_out += np.square(block @ np.linalg.eigh(total - scatter)[1]).sum(axis=0)
    variances = np.maximum(isotonic_regression(held_out / len(points)).x, 1e-14)
    factor = sd[:, None] * np.linalg.eigh(total)[1] * np.sqrt(variances)
    return Mixture(plain.weights, plain.means, lower_root(factor)[None])


def fit_mixture_proposal(
    chains: Array, space: Space, normal: Mixture, correlation_time: float, rng: np.random.Generator
) -> Proposal:
    """The sampler's proposal. Where one normal is enough, that one is as `fit_normal` makes it."""
    points = chains.reshape(-1, space.dim)
    # The fit takes its points for independent, and would find modes in a slow chain's loops.
    redundancy = max(correlation_time / 2, 1)
    step = max(min(int(redundancy), len(points) // _MIN_FITTED), -(-len(points) // _MAX_FITTED))
    proposal = fit_proposal(points[::step], rng, intervals=space.is_interval)
    if len(proposal.mixture) > 1:
        plain = Proposal(Mixture.from_moments(points, np.ones(len(points))), Transform())
        gain = (proposal.log_pdf(points) - plain.log_pdf(points)).sum() / redundancy
        penalty = (len(proposal.mixture) - 1) * parameters_per_component(space.dim)
        return proposal if gain > penalty else replace(plain, mixture=normal)
    if proposal.transform.transport is not None or proposal.transform.straight:
        normal = fit_normal(proposal.transform.forward(points)[0].reshape(chains.shape))
    return replace(proposal, mixture=normal)


@dataclass(frozen=True)
class NormalisedPrior:
    """The prior with a mass of 1, and independent draws from it."""

    space: Space
    log_mass: float

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        prior = self.space.parameters.prior
        if prior is None:
            return self._density.draw(rng, n)
        # Not Sobol points, whose error the bridge's formula would overstate.
        return self.space.to_internal(prior.quantile(rng.uniform(1e-16, 1, (n, self.space.dim))))

    def log_pdf(self, points: Array) -> Array:
        return self._density.log_pdf(points) - self.log_mass

    @property
    def _density(self) -> Distribution:
        given = self.space.parameters.reference
        return PriorReference(self.space) if given is None else GivenReference(self.space, given)


def prior_proposal(space: Space, log_mass: float) -> Distribution:
    """The prior, as in Gu (2016). Finite bounds alone stand for a uniform one."""
    if space.parameters.prior is not None or space.parameters.reference is not None:
        return NormalisedPrior(space, log_mass)
    if not space.is_interval.all():
        raise ValueError(
            '`method="prior"` needs a proper prior to draw from. Give `prior`, finite `bounds` or '
            "a model whose priors are all proper, or use another `method`."
        )
    return Mixture(np.ones(1), np.zeros((1, space.dim)), np.eye(space.dim)[None])

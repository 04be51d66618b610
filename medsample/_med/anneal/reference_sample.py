"""A large weighted sample from an emulator, for a design to be calibrated against."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from medsample._core.sobol import sobol_levels
from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._core.weights import effective_size
from medsample._med.anneal.rounds import Annealing
from medsample._mixture.choose import fit_proposal
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal

_REFITS = 2
_WIDE_SHARE = 0.15
_MAX_BATCHES = 5
_OUTLIER = 30  # times the 90th percentile of the weights


@dataclass(frozen=True)
class Sample:
    """Internal points, and the target's and the proposal's log-densities there."""

    z: Array
    log_density: Array
    log_proposal: Array

    def __add__(self, other: "Sample") -> "Sample":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sample(*(np.concatenate(pair) for pair in pairs))

    @property
    def weights(self) -> Array:
        """Importance weights that sum to one, or all zero.

        They are capped, since a huge one marks a place that no walker found and no datum is near.
        """
        ratios = self.log_density - self.log_proposal
        if not (finite := ratios > -np.inf).any():
            return np.zeros(len(ratios))
        cap = np.quantile(ratios[finite], 0.9, method="higher") + np.log(_OUTLIER)
        weights = np.exp(np.minimum(np.where(finite, ratios - cap, -np.inf), 0))
        return weights / weights.sum()

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights)


def sample_size(n: int, dim: int) -> int:
    """Enough draws that their noise is a small part of a design's energy distance."""
    return min(3000 + 10 * n + 200 * dim, 40_000)


def _even_draws(proposal: Proposal, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Sobol draws from the proposal's normals and wider twins, with their log-density.

    Random ones would give the modes noticeably wrong shares.
    """
    normals, dim = proposal.mixture, proposal.dim
    wide = Mixture(normals.weights, normals.means, (1 + 1 / np.sqrt(dim)) * normals.cholesky)
    mixture = normals.reweighted(normals.weights, 1 - _WIDE_SHARE)
    mixture += wide.reweighted(wide.weights, _WIDE_SHARE)
    levels = sobol_levels(rng, size, dim + 1)
    labels = mixture.labels_at(levels[:, 0])
    with np.errstate(all="ignore"):
        z = proposal.transform.inverse(
            mixture.means[labels] + mixture.colour(labels, ndtri(levels[:, 1:]))
        )
        z = z[np.isfinite(z).all(axis=1)]
        images, log_jacobian = proposal.transform.forward(z)
        log_pdf = mixture.log_pdf(images) + log_jacobian
    return z[np.isfinite(log_pdf)], log_pdf[np.isfinite(log_pdf)]


@one_thread()
def sample_emulator(annealing: Annealing, size: int, rng: np.random.Generator) -> Sample:
    """Draws from the emulator with an effective size of about `size`.

    Walkers find its shape, and importance weights then give each mode its due.
    """
    emulator, dim = annealing.refit(1.0), annealing.ledger.dim
    walkers, _ = annealing.spread(1.0, 500 + 60 * dim, steps=4, hopeful=False)

    def draw(proposal: Proposal) -> Sample:
        z, log_proposal = _even_draws(proposal, size, rng)
        return Sample(z, emulator(z), log_proposal)

    proposal = fit_proposal(annealing.cloud, rng, try_transform=dim > 2)
    sample = draw(proposal)
    for _ in range(_REFITS):
        if not 2 * dim + 2 < sample.effective_size < 0.4 * size:
            break
        proposal = fit_proposal(
            sample.z, rng, sample.weights, proposal, passes=4, try_transform=dim > 2
        )
        sample = draw(proposal)
    if sample.effective_size < 0.02 * size:
        z = np.vstack([walkers, annealing.spread(1.0, size, steps=8, hopeful=False)[0]])
        values = np.maximum(emulator(z), -1e300)
        return Sample(z, values, values)
    for _ in range(min(round(size / sample.effective_size), _MAX_BATCHES) - 1):
        sample += draw(proposal)
    return sample

"""The proposal that the sampler, the PyMC step, the emcee move and the bridge all share."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import lgamma

import numpy as np

from medsample._core.types import Array
from medsample._mixture.mixture import Mixture
from medsample._mixture.sums import draw_labels, log_student_sum, log_sum_exp
from medsample._mixture.symmetry import Symmetry
from medsample._mixture.transform import Transform

_TAIL_DOF = 4  # heavier than most posteriors' tails, yet with most draws near the mode
_DEFENSIVE_DOF = 2  # of infinite variance, to bound the weights of nearly any target
TAIL_WEIGHTS = (0.1, 0.45)  # for a perfect fit, and for one so poor that the normals are a guess
_DEFENSIVE_WEIGHT = 0.01  # costs as little acceptance, and gives a default run a hundred draws
_SMALLEST_STEP = 0.3  # over √dim: an eighth of a random walk's best step on a normal


def _student_log_heights(mixture: Mixture, dof: int) -> Array:
    """The log peak of each weighted Student-t that has a component's mean and scale matrix."""
    dim = mixture.dim
    over_normal = lgamma((dof + dim) / 2) - lgamma(dof / 2) - dim * np.log(dof / 2) / 2
    return mixture.log_constants + over_normal


def _student_log_pdf(mixture: Mixture, distances: Array, dof: int) -> Array:
    return log_student_sum(_student_log_heights(mixture, dof), distances, mixture.dim, dof)


@dataclass(frozen=True)
class Proposal:
    """A normalised density on the internal space, with heavier tails than its mixture.

    Each normal gives the share `tail_weight` to a Student-t twin, and `defensive_weight` goes to
    one very heavy-tailed component that spans them all. `tail_components` are
    more of that kind, and take the shares that their weights give. The mixtures live on the
    images of `transform`. With a `symmetry`, all this describes one mode of a family.
    """

    mixture: Mixture
    transform: Transform = field(default_factory=Transform)
    tail_weight: float = TAIL_WEIGHTS[0]
    defensive_weight: float = _DEFENSIVE_WEIGHT
    tail_components: Mixture | None = None
    symmetry: Symmetry | None = None

    @property
    def dim(self) -> int:
        return self.mixture.dim

    @cached_property
    def _defensive(self) -> Mixture:
        spanning = self.mixture.collapsed().reweighted(np.ones(1), self.defensive_weight)
        return spanning if self.tail_components is None else spanning + self.tail_components

    @cached_property
    def base(self) -> "Proposal":
        """The proposal for the one mode that was fitted."""
        return self if self.symmetry is None else replace(self, symmetry=None)

    def fold(self, points: Array, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points of the target and its log-density, as the target that `base` should fit."""
        if self.symmetry is None:
            return points, values
        images, log_ratios = self.symmetry.fold(points, self.base.log_pdf, rng)
        return images, values + log_ratios

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """`n` independent draws, shape (n, d)."""
        if self.symmetry is not None:
            return self.symmetry.spread(self.base.draw(rng, n), rng)
        labels = self.mixture.labels_at(rng.random(n))
        white = rng.standard_normal((n, self.dim))
        defensive, levels = self._defensive, rng.random(n)
        defended = levels < defensive.weights.sum()
        heavy = defended | (rng.random(n) < self.tail_weight)
        dof = np.where(defended[heavy], _DEFENSIVE_DOF, _TAIL_DOF)
        white[heavy] *= np.sqrt(dof / rng.chisquare(dof))[:, None]
        images = self.mixture.means[labels] + self.mixture.colour(labels, white)
        labels = defensive.labels_at(levels[defended] / max(defensive.weights.sum(), 1e-300))
        images[defended] = defensive.means[labels] + defensive.colour(labels, white[defended])
        return self.transform.inverse(images)

    def log_pdf(self, points: Array) -> Array:
        if self.symmetry is not None:
            return self.symmetry.log_pdf(points, self.base.log_pdf)
        images, log_jacobian = self.transform.forward(points)
        terms = np.empty((3, len(points)))
        constants = self.mixture.log_constants[:, None]
        for rows, distances in self.mixture.distance_blocks(images):
            terms[0, rows] = log_sum_exp(constants - distances / 2)
            terms[1, rows] = _student_log_pdf(self.mixture, distances, _TAIL_DOF)
        for rows, distances in self._defensive.distance_blocks(images):
            terms[2, rows] = _student_log_pdf(self._defensive, distances, _DEFENSIVE_DOF)
        tail, rest = self.tail_weight, 1 - self._defensive.weights.sum()
        with np.errstate(divide="ignore"):
            terms[:2] += np.log([[rest * (1 - tail)], [rest * tail]])
        return log_sum_exp(terms) + log_jacobian

    def local_step(
        self, rng: np.random.Generator, points: Array, size: float | Array | None = None
    ) -> tuple[Array, Array]:
        """Propose a point near each row. Also returns log q(old | new) - log q(new | old).

        It is a Crank-Nicolson step that leaves the mixture of Student-t twins unchanged, so it
        stays efficient in many dimensions. `size` runs from 0 (no move) to 1 (a fresh draw from
        the local component); by default each row draws its own, over a wide range.
        """
        if self.symmetry is not None:
            return self.symmetry.step(
                points, lambda folded: self.base.local_step(rng, folded, size), rng
            )
        n, mixture = len(points), self.mixture
        if size is None:
            size = np.exp(rng.uniform(np.log(_SMALLEST_STEP / np.sqrt(self.dim)), 0, n))
        size = np.minimum(size, 1.0) * np.ones(n)
        images, log_old = self.transform.forward(points)
        labels, own_distance = np.empty(n, dtype=np.intp), np.empty(n)
        for rows, distances in mixture.distance_blocks(images):
            terms = self._twin_terms(distances)
            labels[rows] = draw_labels(terms, rng)
            own_distance[rows] = distances[labels[rows], np.arange(distances.shape[1])]
            log_old[rows] += log_sum_exp(terms)
        stretch = np.sqrt((_TAIL_DOF + own_distance) / rng.chisquare(_TAIL_DOF + self.dim, n))
        noise = mixture.colour(labels, rng.standard_normal((n, self.dim)))
        means = mixture.means[labels]
        pulled = np.sqrt(1 - size**2)[:, None] * (images - means)
        moved = self.transform.inverse(means + pulled + (size * stretch)[:, None] * noise)
        images, log_new = self.transform.forward(moved)
        for rows, distances in mixture.distance_blocks(images):
            log_new[rows] += _student_log_pdf(mixture, distances, _TAIL_DOF)
        return moved, log_old - log_new

    def _twin_terms(self, distances: Array) -> Array:
        falls = (_TAIL_DOF + self.dim) / 2 * np.log(1 + distances / _TAIL_DOF)
        return _student_log_heights(self.mixture, _TAIL_DOF)[:, None] - falls

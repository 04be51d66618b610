"""bilby's joint priors, each as one map from its own part of the unit cube."""

from functools import cached_property
from typing import Any

import numpy as np
from bilby.core.prior import JointPrior, MultivariateGaussianDist
from scipy import linalg, special, stats

from medsample._core.types import Array, Mask

_BISECTIONS = 60  # as many as a float has bits, and a few for modes that lie far apart


class Joint:
    """The parameters that share one distribution. Columns follow `keys`, which follow its names."""

    def __init__(self, dist: Any, keys: list[str]) -> None:
        self.dist, self.keys = dist, keys
        self.low, self.high = np.array([dist.bounds[name] for name in dist.names], dtype=float).T

    def rescale(self, levels: Array) -> Array:
        """Map (n, k) in the cube to values (n, k), which may break the bounds."""
        return np.reshape(self.dist.rescale(levels), levels.shape)

    def log_pdf(self, x: Array) -> Array:
        """The log-density of the values of `rescale`, at rows within the bounds."""
        return np.reshape(self.dist.ln_prob(x), len(x))

    def contains(self, x: Array) -> Mask:
        return np.asarray(((x >= self.low) & (x <= self.high)).all(axis=1))


class GaussianJoint(Joint):
    """A mixture of normals, mapped by the quantiles of each parameter given those before it.

    bilby's `rescale` picks a mode at random, and its `ln_prob` leaves the weights out. This
    follows its `sample`, in which a mode keeps its weight however much the bounds cut from it.
    """

    def __init__(self, dist: Any, keys: list[str]) -> None:
        super().__init__(dist, keys)
        self._means = np.array(dist.mus, dtype=float)
        self._roots = np.linalg.cholesky(np.array(dist.covs, dtype=float))
        # bilby draws along axes from `eig`, which are complex under NumPy 2.5, and askew if two
        # eigenvalues are equal.
        axes = [np.linalg.eigh(matrix) for matrix in dist.corrcoefs]
        dist.eigvalues, dist.eigvectors = map(list, zip(*axes, strict=True))
        dist.sqeigvalues = [np.sqrt(values) for values in dist.eigvalues]

    def rescale(self, levels: Array) -> Array:
        x, scores = np.empty(levels.shape), np.zeros((len(levels), *self._means.shape))
        log_shares = np.tile(self._log_weights, (len(levels), 1))
        for column, level in enumerate(levels.T):
            rows = self._roots[:, column]
            means, sds = self._means[:, column] + (scores * rows).sum(axis=2), rows[:, column]
            x[:, column] = _mixture_quantile(level, special.softmax(log_shares, axis=1), means, sds)
            scores[:, :, column] = (x[:, [column]] - means) / sds
            log_shares -= scores[:, :, column] ** 2 / 2 + np.log(sds)
        return x

    def log_pdf(self, x: Array) -> Array:
        terms = [
            stats.norm.logpdf(linalg.solve_triangular(root, (x - mean).T, lower=True)).sum(axis=0)
            - np.log(root.diagonal()).sum()
            for mean, root in zip(self._means, self._roots, strict=True)
        ]
        return special.logsumexp(np.transpose(terms) + self._log_weights, axis=1)

    @cached_property
    def _log_weights(self) -> Array:
        """Of the modes before the bounds cut them, such that they have bilby's weights after."""
        dist = self.dist
        weights = np.array(dist.weights, dtype=float)
        if len(weights) > 1 and np.isfinite([self.low, self.high]).any():
            for mode, (mean, sds) in enumerate(zip(self._means, dist.sigmas, strict=True)):
                scores = stats.multivariate_normal(cov=dist.corrcoefs[mode], seed=0)
                kept = scores.cdf((self.high - mean) / sds, lower_limit=(self.low - mean) / sds)
                if not kept > 0:
                    raise ValueError(
                        f"The mode at {mean.tolist()} of the joint prior of {self.keys} has no "
                        "mass within its `bounds`. Widen them, or leave that mode out."
                    )
                weights[mode] /= kept
        return special.xlogy(1, weights / weights.sum())


def find_joints(priors: Any, keys: list[str]) -> list[Joint]:
    """Each joint distribution among the priors of `keys`."""
    members: dict[int, list[str]] = {}
    for key in keys:
        if isinstance(priors[key], JointPrior):
            members.setdefault(id(priors[key].dist), []).append(key)
    joints = []
    for group in members.values():
        dist, names = priors[group[0]].dist, [priors[key].name for key in group]
        if sorted(names) != sorted(dist.names):
            raise ValueError(
                f"`priors` has {names} from a joint distribution of {dist.names}. Give each of "
                "its names one prior, all made from the same distribution object."
            )
        is_gaussian = type(dist)._rescale is MultivariateGaussianDist._rescale
        ordered = [group[names.index(name)] for name in dist.names]
        joints.append((GaussianJoint if is_gaussian else Joint)(dist, ordered))
    return joints


def _mixture_quantile(levels: Array, shares: Array, means: Array, sds: Array) -> Array:
    """A quantile of each row's mixture of normals. `shares` and `means` are (n, modes)."""
    # Mirror the upper half, where a distribution function would round to 1.
    signs, tails = np.where(levels > 0.5, -1.0, 1.0), np.minimum(levels, 1 - levels)
    means = signs[:, None] * means
    own = means + sds * special.ndtri(tails)[:, None]
    low, high = own.min(axis=1), own.max(axis=1)
    for _ in range(_BISECTIONS if len(sds) > 1 else 0):
        middle = (low + high) / 2
        is_short = (shares * special.ndtr((middle[:, None] - means) / sds)).sum(axis=1) < tails
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return signs * high

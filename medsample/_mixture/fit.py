"""Fit a mixture to weighted points, splitting and merging components as the points warrant.

Akaike's criterion decides, because it estimates the divergence on fresh points, and that is
what a proposal's efficiency depends on.
"""

import numpy as np

from medsample._core.types import Array, Indices
from medsample._core.weights import effective_size
from medsample._mixture.em import Claims, Moments, expect, maximise, run_em
from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.sums import draw_labels

MAX_COMPONENTS = 600  # beyond this, the proposal costs more than most targets do
_CANDIDATES = 5  # components that may share one point
_PENALTY = 1.2  # a little over Akaike's, since a split is the best of many possible
_MIN_GAIN = 0.01  # nats for each point of a component: a 1% gain in efficiency
_EM_STEPS, _SPLIT_STEPS = 5, 8  # a settled fit needs few, and two new halves need more to part
_HALF_OFFSET = 0.8  # the mean of half a normal, in standard deviations
_SHRUNK_PAIR = 1.5  # a pair was shrunk toward an earlier fit, so it owes less than the full penalty
MAX_PASSES = 12  # of splitting; each can double the components, so these can reach the limit
_EMPTY = 1e-5  # of an even share of the points: a component with less is dropped


def parameters_per_component(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def fit_mixture(
    points: Array,
    rng: np.random.Generator,
    weights: Array | None = None,
    start: Mixture | None = None,
    passes: int = MAX_PASSES,
) -> Mixture:
    """Fit `points` (n, d). Each of the `passes` can double the number of components."""
    weights = np.ones(len(points)) if weights is None else weights
    used = weights > 1e-9 * weights.max()
    points, weights = np.ascontiguousarray(points[used]), weights[used] / weights[used].mean()
    if start is None:
        mixture = Mixture.from_moments(points, weights)
    else:
        mixture = _settle(start, points, weights)
        mixture = _merge(mixture, points, weights, rng)
    failures = 0
    for attempt in range(passes):
        # The widest axis separates distant modes; the skewed one follows ridges and funnels.
        grown = _split(mixture, points, weights, rng, by_skew=(attempt + (start is not None)) % 2)
        failures = failures + 1 if grown is mixture else 0
        if failures == 2:
            break
        if grown is not mixture:
            mixture = _settle(grown, points, weights)
    # Splitting from the top can cut a mode in two.
    return _merge(mixture, points, weights, rng) if start is None else mixture


def penalised_log_likelihood(mixture: Mixture, points: Array, weights: Array) -> float:
    """Akaike's estimate of the mean log-density of fresh points, for a mixture of this shape.

    The mixture is first freed of its shrinkage, which the penalty does not allow for.
    """
    points = np.ascontiguousarray(points)
    _, moments = run_em(mixture, points, weights, mixture.likeliest(points, _CANDIDATES), 1)
    penalty = len(mixture) * parameters_per_component(mixture.dim) / effective_size(weights)
    return float(np.average(moments.log_pdf, weights=weights)) - penalty


def adjust(mixture: Mixture, points: Array, weights: Array) -> Mixture:
    """One step of EM."""
    claims = Claims(points, weights, mixture.likeliest(points, _CANDIDATES), len(mixture))
    return maximise(mixture, expect(mixture, claims), mixture, trust_anchor=False)


def _settle(mixture: Mixture, points: Array, weights: Array) -> Mixture:
    candidates = mixture.likeliest(points, _CANDIDATES)
    mixture, moments = run_em(mixture, points, weights, candidates, _EM_STEPS, trust_start=True)
    kept = moments.masses > _EMPTY * moments.masses.sum() / len(mixture)
    return mixture[kept].reweighted(moments.masses[kept])


def _draw_owners(mixture: Mixture, points: Array, rng: np.random.Generator) -> Indices:
    """Give each point to one component at random, so that each gets a fair sample of itself."""
    owners = np.empty(len(points), dtype=np.intp)
    for rows, distances in mixture.distance_blocks(points):
        owners[rows] = draw_labels(mixture.log_constants[:, None] - distances / 2, rng)
    return owners


def _worth_two(one: Moments, two: Moments, groups: Indices, weights: Array, dim: int) -> Array:
    """For each group of points, by how much two components beat one, after the penalty."""
    size = len(one.masses)
    gain = np.bincount(groups, weights * (two.log_pdf - one.log_pdf), size)
    per_point = gain / np.maximum(one.masses, 1e-150)
    penalty = (_PENALTY * parameters_per_component(dim) + 2) / np.maximum(one.counts, 1e-9)
    return per_point - np.maximum(penalty, _MIN_GAIN)


def _split(
    mixture: Mixture, points: Array, weights: Array, rng: np.random.Generator, by_skew: int
) -> Mixture:
    """Try every component as two, all at once. Returns `mixture` itself if none gains."""
    size, dim = len(mixture), mixture.dim
    least_count = 2 * dim + 4
    if size >= MAX_COMPONENTS or effective_size(weights) < 2 * least_count:
        return mixture
    owners = _draw_owners(mixture, points, rng)
    parents, one = run_em(mixture, points, weights, owners[:, None], 1)
    axes = _skewed_axes(parents, points, weights, owners) if by_skew else _widest_axes(parents)
    shift = _HALF_OFFSET * np.einsum("kij,kj->ki", parents.cholesky, axes)
    squeezed = lower_root(parents.cholesky - 0.5 * shift[:, :, None] * axes[:, None])
    halves = Mixture(parents.weights / 2, parents.means + shift, squeezed)
    halves += Mixture(parents.weights / 2, parents.means - shift, squeezed)
    halves, two = run_em(
        halves, points, weights, np.column_stack([owners, owners + size]), _SPLIT_STEPS
    )

    merit = _worth_two(one, two, owners, weights, dim)
    merit[two.counts.reshape(2, size).min(axis=0) < least_count] = 0
    chosen = np.argsort(-merit * one.masses)[: min((merit > 0).sum(), MAX_COMPONENTS - size)]
    if not len(chosen):
        return mixture
    whole = np.setdiff1d(np.arange(size), chosen)
    return mixture[whole] + halves[np.concatenate([chosen, chosen + size])]


def _widest_axes(mixture: Mixture) -> Array:
    """Unit vectors, in whitened coordinates, along each component's longest axis."""
    return np.linalg.eigh(mixture.cholesky.transpose(0, 2, 1) @ mixture.cholesky)[1][:, :, -1]


def _skewed_axes(mixture: Mixture, points: Array, weights: Array, owners: Indices) -> Array:
    """Unit vectors, in whitened coordinates, toward where each component's outliers lie."""
    axes = np.empty(mixture.means.shape)
    order = np.argsort(owners, kind="stable")
    groups = np.split(order, np.searchsorted(owners[order], np.arange(1, len(mixture))))
    for k, rows in enumerate(groups):
        white = (points[rows] - mixture.means[k]) @ mixture.whiteners[k].T
        excess = np.einsum("ni,ni->n", white, white) - mixture.dim - 2
        axes[k] = (weights[rows] * excess) @ white + 1e-12
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _merge(mixture: Mixture, points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """Pair off overlapping components, and join the pairs that one normal fits as well."""
    first, second = _overlapping_pairs(mixture, points, weights)
    if not len(first):
        return mixture
    pair_of = np.full(len(mixture), -1)
    pair_of[first] = pair_of[second] = np.arange(len(first))
    groups = pair_of[_draw_owners(mixture, points, rng)]
    points, weights, groups = points[groups >= 0], weights[groups >= 0], groups[groups >= 0]
    if not len(points):
        return mixture

    total = mixture.weights[first] + mixture.weights[second]
    share = (mixture.weights[first] / total)[:, None, None]
    gap = (mixture.means[first] - mixture.means[second])[:, :, None]
    parts = [
        np.sqrt(share) * mixture.cholesky[first],
        np.sqrt(1 - share) * mixture.cholesky[second],
        np.sqrt(share * (1 - share)) * gap,
    ]
    means = mixture.means[second] + (share * gap)[:, :, 0]
    joined = Mixture(total, means, lower_root(np.concatenate(parts, axis=2)))
    one = expect(joined, Claims(points, weights, groups[:, None], len(joined)))
    pairs = np.column_stack([first[groups], second[groups]])
    two = expect(mixture, Claims(points, weights, pairs, len(mixture)))
    merit = _worth_two(one, two, groups, _SHRUNK_PAIR * weights, mixture.dim)
    chosen = merit <= 0
    rest = np.setdiff1d(np.arange(len(mixture)), [first[chosen], second[chosen]])
    return mixture[rest] + joined[chosen]


def _overlapping_pairs(mixture: Mixture, points: Array, weights: Array) -> tuple[Indices, Indices]:
    """Disjoint pairs of components, those that most often claim the same points first."""
    size = len(mixture)
    if size < 2:
        return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
    claims = mixture.likeliest(points, 2)
    shared = claims[:, 1] >= 0
    cells = claims[shared].min(axis=1) * size + claims[shared].max(axis=1)
    claimed = np.bincount(cells, weights[shared], size * size).reshape(size, size)
    overlap = claimed / np.sqrt(np.outer(mixture.weights, mixture.weights))
    ranked = np.argsort(-overlap, axis=None)[: min(np.count_nonzero(overlap), 4 * size)]
    pairs = []
    taken: set[np.intp] = set()
    for i, j in zip(*np.unravel_index(ranked, overlap.shape), strict=True):
        if i not in taken and j not in taken:
            pairs.append((i, j))
            taken.update((i, j))
    first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return first, second

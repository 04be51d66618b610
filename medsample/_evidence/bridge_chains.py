"""Put draws back in the order in which they were made, which their error depends on."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from medsample._core.types import Array, Indices
from medsample._core.weights import effective_size
from medsample._evidence.diagnostics import bulk_ess

_MIN_LENGTH = 16  # of a chain; a shorter one shows no autocorrelation
_CLEARLY_MORE = 0.25  # by how much one autocorrelation must exceed another
_MAX_SCATTERED_REPEATS = 0.02  # of the draws; so few copies change the error by about 1%
_PROBED_COLUMNS = 8  # enough for a typical autocorrelation, at a cost that does not grow
_MIN_SCORE = 5  # standard errors of a correlation, which no lag of thousands reaches by chance
_MAX_REPEATED = 10**6  # draws made from repeat counts; far more than are ever evaluated
_DRAWS_PER_EFFECTIVE = 3  # from weights, so that rounding them to whole copies adds little noise
_MAX_CROSSINGS = 10  # of their median, by a nested sampler's weights, which rise and then fall


def equal_chains(chains: list[Indices], weights: Array | None, points: Array) -> Indices:
    """Rows, shape (chain, draw), of equal weight that stand for chains of any lengths.

    A heavy row is repeated in its place, so the chain's autocorrelation shows what that costs. The
    chains are then laid end to end and cut evenly, which loses less than a draw from each.
    """
    rows = np.concatenate(chains)
    if weights is not None and np.ptp(weights[rows]) > 0:
        if any(_is_sorted(weights[own], points[own]) for own in chains):
            rows = np.random.default_rng(0).permutation(rows)
        weights = weights[rows]
        if (weights % 1).any() or weights.sum() > _MAX_REPEATED:
            weights = weights * (_DRAWS_PER_EFFECTIVE * effective_size(weights) / weights.sum())
        rows = np.repeat(rows, np.diff(np.rint(np.cumsum(weights)), prepend=0).astype(int))
    count = min(len(chains), len(rows))
    return rows[len(rows) % count :].reshape(count, -1)


def _is_sorted(weights: Array, points: Array) -> bool:
    """Whether independent rows are listed by their likelihood, as a nested sampler's are."""
    if len(np.unique(weights)) < max(len(weights) / 2, 10 * _MAX_CROSSINGS):
        return False
    crossings = np.count_nonzero(np.diff(weights > np.median(weights)))
    return bool(crossings < _MAX_CROSSINGS and _lag_one(_signs(points[None])) < 2 * _CLEARLY_MORE)


def restore_chains(points: Array, rng: np.random.Generator) -> Array:
    """Arrange `points` (chain, draw, p) so that dependent draws are neighbours in a chain.

    emcee's arrays have steps first, or walkers interleaved, and resampling scatters copies of a
    draw. Read as they are, such draws would pass for independent.
    """
    chains, length, dim = points.shape
    if chains >= _MIN_LENGTH:
        along, across = (_lag_one(_signs(p)) for p in (points, points.swapaxes(0, 1)))
        if across > abs(along) + _CLEARLY_MORE:
            return points.swapaxes(0, 1)
    if length < _MIN_LENGTH:
        points = points.reshape(1, -1, dim)
    if len(points) == 1 and (walkers := _count_walkers(points)) > 1:
        steps = points.shape[1] // walkers
        return points[0, -steps * walkers :].reshape(steps, walkers, dim).swapaxes(0, 1)
    return _gather_copies(points, rng)


def warm_up_length(log_density: Array) -> int:
    """How many first steps to drop from chains whose log-density has shape (chain, draw).

    It is twice the cut that minimises the naive error of the mean of what remains, kept between
    a fifth and a half of the steps.
    """
    length = log_density.shape[1]
    level = np.nan_to_num(log_density - np.median(log_density[:, -1]), nan=-1e9, neginf=-1e9)
    backwards = np.clip(level, -1e9, 1e9).mean(axis=0)[::-1]
    kept = np.arange(1, length + 1)
    variances = np.cumsum(backwards**2) / kept - (np.cumsum(backwards) / kept) ** 2
    cut = int((variances / kept)[::-1][: length // 2 + 1].argmin())
    return int(np.clip(2 * cut, length // 5, length // 2))


def correlation_time(chains: Array) -> float:
    """How many draws are worth one independent draw, for a typical coordinate."""
    columns = np.moveaxis(_probed(chains), 2, 0)
    return max(1.0, columns[0].size / float(np.median([bulk_ess(c) for c in columns])))


def _probed(points: Array) -> Array:
    return points[..., :: -(-points.shape[2] // _PROBED_COLUMNS)]


def _signs(points: Array) -> Array:
    """Which side of the median each value is on. Unlike the values, these have no outliers."""
    probed = _probed(points)
    signs = (probed > np.median(probed, axis=(0, 1))).astype(float)
    return 2 * (signs - signs.mean(axis=(0, 1)))


def _lag_one(signs: Array) -> float:
    return float((signs[:, 1:] * signs[:, :-1]).mean()) if signs.shape[1] > 1 else 0.0


def _count_walkers(points: Array) -> int:
    """The lag at which one chain resembles itself far more than at lag 1, or else 1."""
    signs = _signs(points)[0]
    size = next_fast_len(2 * len(signs))
    power = np.square(np.abs(rfft(signs, size, axis=0))).mean(axis=1)
    correlations = irfft(power, size)[1 : len(signs) // _MIN_LENGTH + 1] / len(signs)
    if len(correlations) < 2:
        return 1
    # NUTS alternates, which makes lag 1 negative and lag 2 positive without any interleaving.
    noise = _MIN_SCORE / np.sqrt(len(signs))
    is_clear = correlations.max() > abs(correlations[0]) + max(_CLEARLY_MORE / 2, noise)
    return int(correlations.argmax()) + 1 if is_clear else 1


def _gather_copies(points: Array, rng: np.random.Generator) -> Array:
    rows = points.reshape(-1, points.shape[2])
    distinct, labels = np.unique(rows, axis=0, return_inverse=True)
    labels = labels.ravel()
    runs = 1 + np.count_nonzero(np.diff(labels))
    # Rounding makes copies too, but leaves the neighbours as alike as they were.
    scattered = runs - len(distinct) > _MAX_SCATTERED_REPEATS * len(rows) + len(points)
    if not scattered or correlation_time(points) > np.square(np.bincount(labels)).sum() / len(rows):
        return points
    return rows[np.argsort(rng.permutation(len(distinct))[labels], kind="stable")][None]

"""Integrals and exact draws that owe nothing to medsample."""

import numpy as np
from scipy import optimize, special

from benchmarks.problems.densities import LOG_2PI
from benchmarks.problems.record import N_EXACT


def on_grid(log_density, ranges, size, rng, refinements=0):
    """The log integral by the midpoint rule, and draws spread evenly within the cells.

    Each refinement cuts the cells that hold the mass into five along each axis.
    """
    low, high = np.array(ranges, float).T
    width, dim = (high - low) / size, len(low)
    points = low + (np.indices(np.broadcast_to(size, dim)).reshape(dim, -1).T + 0.5) * width
    inner = np.indices((5,) * dim).reshape(dim, -1).T - 2
    final = []
    for level in range(refinements + 1):
        values = np.concatenate([log_density(part) for part in np.array_split(points, 200)])
        heavy = (values > values.max() - 20) & (level < refinements)
        if heavy.sum() * len(inner) > 200_000:  # then only the heaviest
            heavy &= values > np.sort(values)[-(25_000 // len(inner))]
        widths = np.broadcast_to(width, points.shape)
        final.append((points[~heavy], widths[~heavy], values[~heavy] + np.log(width).sum()))
        if not heavy.any():
            break
        width = width / 5
        points = (points[heavy, None] + inner * width).reshape(-1, dim)
    points, widths, masses = map(np.concatenate, zip(*final, strict=True))
    chosen = rng.choice(len(points), N_EXACT, p=special.softmax(masses))
    draws = points[chosen] + rng.uniform(-0.5, 0.5, (N_EXACT, dim)) * widths[chosen]
    return special.logsumexp(masses), draws


def on_grids(log_density, windows, size, rng):
    """As on_grid, over several windows that do not overlap."""
    parts, draws = zip(*(on_grid(log_density, box, size, rng) for box in windows), strict=True)
    chosen = rng.choice(len(windows), N_EXACT, p=special.softmax(parts))
    return special.logsumexp(parts), np.array(draws)[chosen, np.arange(N_EXACT)]


def gauss_hermite(log_density, centre, covariance, order):
    """The log integral of a density that is close to the given normal."""
    nodes, weights = special.roots_hermitenorm(order)
    index = np.indices([order] * len(centre)).reshape(len(centre), -1).T
    root = np.linalg.cholesky(covariance)
    parts = np.array_split(centre + nodes[index] @ root.T, 200)
    values = np.concatenate([log_density(part) for part in parts])
    values += (np.log(weights) + nodes**2 / 2)[index].sum(axis=1)
    return special.logsumexp(values) + np.linalg.slogdet(root)[1]


def by_rejection(log_density, envelope, rng):
    """Draws by rejection, under the highest ratio found by climbing from the best proposals."""

    def log_ratio(x):
        return log_density(x) - envelope.logpdf(x)

    proposals = envelope.rvs(5 * N_EXACT, random_state=rng)
    ratios = np.concatenate([log_ratio(part) for part in np.array_split(proposals, 200)])
    starts = proposals[np.argsort(ratios)[-5:]]
    top = -min(optimize.minimize(lambda x: -log_ratio(x[None])[0], x).fun for x in starts)
    return proposals[ratios - top > np.log(rng.random(len(ratios)))][np.arange(N_EXACT)]


def linear_part(design, y, noise_sd, prior_sd, rng=None):
    """For designs (k, n, m) and normal coefficients: the log evidence, or else one draw each."""
    scaled, target = design / noise_sd[..., None], y / noise_sd
    precision = np.einsum("kni,knj->kij", scaled, scaled) + np.diag(1 / np.square(prior_sd))
    root = np.linalg.cholesky(precision)
    white = np.linalg.solve(root, np.einsum("kni,kn->ki", scaled, target)[..., None])
    if rng is not None:
        noisy = white + rng.standard_normal(white.shape)
        return np.linalg.solve(root.transpose(0, 2, 1), noisy)[..., 0]
    misfit = np.square(target).sum(axis=1) - np.square(white).sum(axis=(1, 2))
    volume = np.linalg.slogdet(root)[1] + np.log(prior_sd).sum() + np.log(noise_sd).sum(axis=1)
    return -misfit / 2 - volume - len(y) * LOG_2PI / 2


def flat_part(design, y, rng=None):
    """For designs (k, n, m) and data (k, n), with flat priors on the coefficients and log sd:
    the log integral, or else one draw each of the coefficients followed by the log sd."""
    root = np.linalg.cholesky(design.mT @ design)
    white = np.linalg.solve(root, design.mT @ y[..., None])
    squares = np.square(y).sum(axis=1) - np.square(white).sum(axis=(1, 2))
    dof = design.shape[1] - design.shape[2]
    if rng is not None:
        sd = np.sqrt(squares / rng.chisquare(dof, len(y)))
        noisy = white + sd[:, None, None] * rng.standard_normal(white.shape)
        return np.column_stack([np.linalg.solve(root.mT, noisy)[..., 0], np.log(sd)])
    volume = np.linalg.slogdet(root)[1] + np.log(2)
    return special.gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares) - volume


def in_parts(function, x):
    """The function of all rows, a few at a time to save memory."""
    return np.concatenate([function(part) for part in np.array_split(x, 100)])


def one_per_row(weights, rng):
    """A column index for each row, in proportion to its weights."""
    totals = weights.cumsum(axis=1)
    return (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)

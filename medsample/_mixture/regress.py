"""Refit a mixture to the values of the log-density, and not only to where its draws lie.

For a target that is nearly a mixture of normals, this is exact from as many points as there
are parameters, where maximum likelihood would still be noisy at ten times as many.
"""

import numpy as np

from medsample._core.clock import check_clock
from medsample._core.quadratic import n_quadratic_terms, quadratic_basis, quadratic_gradient
from medsample._core.types import Array
from medsample._core.weights import effective_size
from medsample._mixture.mixture import Mixture, lower_root

_POINTS_PER_PARAMETER = 2  # exact values need no more, but rough ones would be overfitted by fewer
_MIN_LOG_SHARE = -7.0  # a point that a component owns less than a thousandth of tells it nothing
_MAX_SHIFT = 2.0  # of a mean, in standard deviations, or of a log weight: as far as the points go
_MAX_CHANGE = 4.0  # the factor by which a variance may change in one step
_MIN_MASS = 1e-6  # keeps a component that owns no points alive for the next fit


def regress(mixture: Mixture, points: Array, log_density: Array, weights: Array) -> Mixture:
    """Fit a quadratic to each component's share of `log_density`, by weighted least squares.

    Components with too few points keep their shape.
    """
    dim = mixture.dim
    enough = _POINTS_PER_PARAMETER * n_quadratic_terms(dim)
    means, cholesky = mixture.means.copy(), mixture.cholesky.copy()
    log_mixture = mixture.log_pdf(points)
    misfit = log_density - log_mixture
    misfit -= np.average(misfit, weights=weights)
    log_masses = np.log(mixture.weights)
    for k in range(len(mixture)):
        check_clock()
        white = (points - mixture.means[k]) @ mixture.whiteners[k].T
        log_shares = mixture.log_constants[k] - np.square(white).sum(axis=1) / 2 - log_mixture
        rows = np.flatnonzero(log_shares > _MIN_LOG_SHARE)
        own = weights[rows] * np.exp(log_shares[rows])
        if not len(rows) or effective_size(own) < enough:
            log_masses[k] = np.log(own.sum() / weights.sum() + _MIN_MASS)
            continue
        white, scale = white[rows], np.sqrt(own)
        terms = quadratic_basis(white) * scale[:, None]
        gram = terms.T @ terms + 1e-9 * own.sum() * np.eye(terms.shape[1])
        coefficients = np.linalg.solve(gram, terms.T @ (scale * misfit[rows]))
        hessian = quadratic_gradient(coefficients, np.eye(dim)) - coefficients[1 : 1 + dim]
        precisions, axes = np.linalg.eigh(np.eye(dim) - hessian)
        factor = axes / np.sqrt(np.clip(precisions, 1 / _MAX_CHANGE, _MAX_CHANGE))
        shift = np.clip(factor.T @ coefficients[1 : 1 + dim], -_MAX_SHIFT, _MAX_SHIFT)
        means[k] += cholesky[k] @ (factor @ shift)
        cholesky[k] = lower_root(cholesky[k] @ factor)
        change = coefficients[0] + shift @ shift / 2 + np.linalg.slogdet(factor)[1]
        log_masses[k] += np.clip(change, -_MAX_SHIFT, _MAX_SHIFT)
    return Mixture(np.exp(log_masses) / np.exp(log_masses).sum(), means, cholesky)

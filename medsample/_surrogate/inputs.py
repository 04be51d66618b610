"""The inputs of the surrogate, and its amplitude.

A ridge may be straight in the parameters, as in a regression, or in their logarithms, as when the
data fix a product. Box-Cox powers span both. And an unknown noise level multiplies the misfit of
all the other parameters, which a log-linear amplitude captures. Both are chosen to make the
log-density most nearly quadratic.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize
from scipy.special import exprel, log_ndtr

from medsample._core.quadratic import n_quadratic_terms, quadratic_basis, quadratic_gradient
from medsample._core.types import Array
from medsample._core.whitening import TINY_RIDGE, Whitening
from medsample._target.space import Space

_MAX_EXPONENT = 30.0  # far beyond any point that matters, and safe to raise to the fourth power
_MAX_LINE_POWER = 0.8  # on the whole line, per standard deviation: e^3 across the bulk is plenty
_MAX_LOG_AMPLITUDE = 8.0  # the amplitude spans a factor of millions
_MAX_EXPONENT_STEP = 3.0  # in the log amplitude, per standard deviation
_POWER_SD = 0.3  # of the prior that holds a power near its last value
_EXPONENT_SD = 0.03
_POWER_STEPS = 4  # each fit starts from the last, so it need not converge
_THIN = 3.0  # a parameter's deviation over that which it has when the others are fixed
_AMPLITUDE_GAIN = 0.95  # the share of the misfit to get below, less what chance would give
_GAIN = 0.9  # the share of the misfit that powers must get below, to bend so thin a ridge
_RIDGE = 1e-9  # lets a power of 0 repeat a column of the basis


@dataclass(frozen=True)
class InputTransform:
    """Maps internal points to whitened inputs.

    The power applies to the distance from each finite bound, so 1 is linear in the user's
    parameter and 0 is its logarithm or logit. On the whole line, 0 is linear. The amplitude is a
    product of powers too, the `exponents`, of the distances from the lower bounds.
    """

    space: Space
    centre: Array  # of the mass, in the internal space
    spread: Array
    powers: Array
    exponents: Array
    whitening: Whitening

    @classmethod
    def first(cls, space: Space, cloud: Array) -> "InputTransform":
        """Linear across finite ranges and on the whole line, and logarithmic on half-lines."""
        ones, same = np.ones(space.dim), np.eye(space.dim)
        start = cls(
            space, 0 * ones, ones, ones * space.is_interval, 0 * ones, Whitening(ones, same, same)
        )
        return start.around(cloud)

    def around(self, cloud: Array) -> "InputTransform":
        """The transform of this kind under which the internal points `cloud` are white."""
        centre = cloud.mean(axis=0)
        spread = np.maximum(cloud.std(axis=0), 1e-14 * np.abs(centre) + 1e-150)
        moved = replace(self, centre=centre, spread=spread)
        whitening = Whitening.fit(moved._powered(cloud), ridge=TINY_RIDGE / 100, passes=2)
        return replace(moved, whitening=whitening)

    def __call__(self, z: Array) -> Array:
        return self.whitening(self._powered(z))

    def standardised(self, z: Array) -> Array:
        return (z - self.centre) / self.spread

    def own_terms(self, z: Array) -> Array:
        """A quadratic in each internal coordinate, for the prior. It has no amplitude."""
        own = self.standardised(z)
        return np.hstack([np.ones((len(z), 1)), own, own**2])

    def logs(self, z: Array) -> Array:
        """What the `exponents` multiply: zero at the centre."""
        logs, at = z - self.centre, self.space.is_interval
        logs[:, at] = log_ndtr(z[:, at]) - log_ndtr(self.centre[at])
        return logs

    def amplitude(self, z: Array) -> Array:
        return np.exp(
            np.clip(self.logs(z) @ self.exponents, -_MAX_LOG_AMPLITUDE, _MAX_LOG_AMPLITUDE)
        )

    def log_amplitude_gradient(self, z: Array) -> Array:
        slopes, at = np.ones(z.shape), self.space.is_interval
        slopes[:, at] = np.exp(_log_normal(z[:, at]) - log_ndtr(z[:, at]))
        return slopes * self.exponents

    def pull_back(self, z: Array, gradient: Array) -> Array:
        """A gradient in the inputs, as one in the internal coordinates."""
        (low, high), powers = self._log_gaps(z), self.powers
        slopes = np.exp(np.minimum(powers * low, _MAX_EXPONENT)) * self._rates
        if (at := self.space.is_interval).any():
            ends = np.exp(
                _log_normal(z[:, at]) + (powers[at] - 1) * np.array([low[:, at], high[:, at]])
            )
            slopes[:, at] = ends.sum(axis=0)
        return gradient @ self.whitening.forward.T * slopes

    @property
    def _rates(self) -> Array:
        return np.where(self.space.is_half_line, self.space.log_step(), 1 / self.spread)

    def _log_gaps(self, z: Array) -> tuple[Array, Array]:
        """The logarithms of the distances to the lower and upper bounds, in convenient units."""
        low, high = (z - self.centre) * self._rates, np.zeros(z.shape)
        if (at := self.space.is_interval).any():
            low[:, at], high[:, at] = log_ndtr(z[:, at]), log_ndtr(-z[:, at])
        return low, high

    def _powered(self, z: Array) -> Array:
        low, high = self._log_gaps(z)
        powered = low * exprel(np.minimum(self.powers * low, _MAX_EXPONENT))
        return powered - high * exprel(self.powers * high)


def _log_normal(z: Array) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2


def fit_transform(
    start: InputTransform, cloud: Array, z: Array, y: Array, tolerance: Array
) -> InputTransform:
    """The transform under which a trend best fits `y`, with errors in units of `tolerance`."""
    space, (size, dim) = start.space, z.shape
    n_terms = n_quadratic_terms(dim)
    if (spare := size - n_terms - 2 * dim) < 2 * dim + 4:
        return start
    own, logs, target = start.own_terms(z), start.logs(z), y / tolerance
    log_spread = np.maximum(start.logs(cloud).std(axis=0), 1e-150)

    def transform_of(free: Array) -> InputTransform:
        return replace(start, powers=free[:dim], exponents=free[dim:] / log_spread)

    @lru_cache(maxsize=2)
    def fit(*free: float) -> tuple[Array, Array]:
        """The residuals, and their Jacobian by Kaufman's variable projection."""
        transform = transform_of(np.array(free)).around(cloud)
        inputs, amplitude = transform(z), transform.amplitude(z)[:, None]
        basis = np.hstack([amplitude * quadratic_basis(inputs), own]) / tolerance[:, None]
        gram = basis.T @ basis
        factor = linalg.cho_factor(gram + np.diag(_RIDGE * gram.diagonal() + 1e-300))
        coefficients = linalg.cho_solve(factor, target @ basis)
        slopes = quadratic_gradient(coefficients, inputs) @ transform.whitening.forward.T
        nudged = replace(transform, powers=transform.powers + 1e-5)
        by_powers = slopes * (nudged._powered(z) - transform._powered(z)) / 1e-5
        by_exponents = (basis[:, :n_terms] @ coefficients[:n_terms])[:, None] * logs / log_spread
        change = np.hstack([by_powers * amplitude / tolerance[:, None], by_exponents])
        change -= basis @ linalg.cho_solve(factor, basis.T @ change)
        return basis @ coefficients - target, change

    def misfit(free: Array) -> float:
        return float(np.sqrt(np.square(fit(*free)[0]).sum() / spare))

    is_bounded = space.is_interval | space.is_half_line
    # Only what stands apart from the other parameters may be bent or be a noise level: that would
    # distort a thin ridge beyond the points, and so stop the search there.
    is_thin = (
        np.linalg.norm(start.whitening.forward * start._powered(cloud).std(axis=0)[:, None], axis=1)
        > _THIN
    )
    high = np.r_[np.where(is_bounded, 1.0, _MAX_LINE_POWER), np.full(dim, _MAX_EXPONENT_STEP)]
    low = np.where(np.r_[is_bounded, np.zeros(dim, dtype=bool)], 0.0, -high)
    first = np.clip(np.r_[start.powers, start.exponents * log_spread], low, high)
    if not 1e-6 < (unit := misfit(first)) < np.inf:  # exact already
        return start
    held = np.r_[start.powers * is_bounded, np.zeros(dim)]
    # Few parameters are noise levels, so an exponent is held near zero until it has grown.
    sd = np.r_[np.full(dim, _POWER_SD), _EXPONENT_SD + np.abs(first[dim:])]
    found = optimize.least_squares(
        lambda free: np.r_[fit(*free)[0] / unit, (free - held) / sd],
        first,
        lambda free: np.vstack([fit(*free)[1] / unit, np.diag(1 / sd)]),
        bounds=(low, high),
        method="dogbox",
        max_nfev=_POWER_STEPS,
    ).x
    plain = np.where(np.r_[is_thin & ~is_bounded, np.ones(dim, dtype=bool)], 0.0, found)
    middle = np.where(np.r_[is_thin & ~is_bounded, is_thin], 0.0, found)
    for richer, gain in ((middle, _AMPLITUDE_GAIN - dim / spare), (found, _GAIN)):
        plain = richer if misfit(richer) < gain * misfit(plain) else plain
    return transform_of(plain).around(cloud)

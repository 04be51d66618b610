"""The inputs of the surrogate, and its amplitude.

A ridge may be straight in the parameters, as in a regression, or in their logarithms, as when the
data fix a product. Box-Cox powers span both. And an unknown noise level multiplies the misfit of
all the other parameters, which a log-linear amplitude captures.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel, log_ndtr

from medsample._core.types import Array, Mask
from medsample._core.whitening import TINY_RIDGE, Whitening
from medsample._target.space import Space

_MAX_EXPONENT = 30.0  # far beyond any point that matters, and safe to raise to the fourth power
_MAX_LOG_AMPLITUDE = 8.0  # the amplitude spans a factor of millions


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
        whitening = Whitening.fit(moved.powered(cloud), ridge=TINY_RIDGE / 100, passes=2)
        return replace(moved, whitening=whitening)

    def __call__(self, z: Array) -> Array:
        return self.whitening(self.powered(z))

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

    def amplitude_is_free(self, z: Array) -> Mask:
        return np.abs(self.logs(z) @ self.exponents) < _MAX_LOG_AMPLITUDE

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

    def powered(self, z: Array) -> Array:
        low, high = self._log_gaps(z)
        powered = low * exprel(np.minimum(self.powers * low, _MAX_EXPONENT))
        return powered - high * exprel(self.powers * high)


def _log_normal(z: Array) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2

"""The coordinates in which a costly function is kriged."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf, erfinv

from medsample._core.types import Array
from medsample._target.space import Space

EDGE = 1 - 2.0**-52  # the farthest that a point of an interval lies from its middle


@dataclass(frozen=True)
class Chart:
    """Like `Space`, but an interval maps linearly to (-1, 1), so a normal in a box stays normal."""

    space: Space

    @property
    def dim(self) -> int:
        return self.space.dim

    def _to_internal(self, u: Array) -> Array:
        z, interval = u.copy(), self.space.is_interval
        z[:, interval] = np.sqrt(2) * erfinv(np.clip(u[:, interval], -EDGE, EDGE))
        return z

    def to_user(self, u: Array) -> Array:
        """Map (n, dim) to (n, p)."""
        return self.space.to_user(self._to_internal(u))

    def from_user(self, x: Array) -> Array:
        """Map (n, p) to (n, dim)."""
        z = self.space.to_internal(x)
        return np.where(self.space.is_interval, np.clip(erf(z / np.sqrt(2)), -EDGE, EDGE), z)

    def log_jacobian(self, u: Array) -> Array:
        """log |dx/du| at rows of `u`."""
        interval = self.space.is_interval
        constant = interval.sum() * np.log(np.pi / 2) / 2  # dz/du at the middle of an interval
        return self.space.log_jacobian(np.where(interval, 0.0, u)) + constant

    def offset(self, u: Array) -> Array:
        """The known part of the log-density of `u`: prior and Jacobian, or -inf out of bounds."""
        parameters, values = self.space.parameters, self.log_jacobian(u)
        if parameters.prior is not None:
            values = values + parameters.log_prior(self.to_user(u))
        outside = (np.abs(u[:, self.space.is_interval]) > EDGE).any(axis=1)
        return np.where(outside | ~np.isfinite(values), -np.inf, values)

    def fold(self, u: Array) -> Array:
        """Reflect points that overstep an interval back into it."""
        return np.where(self.space.is_interval, np.abs((u - 1) % 4 - 2) - 1, u)

    def facing(self, u: Array) -> "Chart":
        """The chart whose periodic parameters are cut opposite the point `u`."""
        periodic = self.space.parameters.periodic[self.space.free]
        origin = np.where(periodic, self._to_internal(u[None])[0], 0.0)
        return Chart(self.space.recentred(origin, np.ones(self.dim)))

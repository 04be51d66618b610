"""The alternating search (3.3.10)–(3.3.11) for a minimum energy design."""

from functools import partial

import numpy as np
from scipy import special, stats

from medsample._core.types import Array
from medsample.doe._descent import descend
from medsample.doe._robust.energy import log_psi
from medsample.doe._robust.factors import Factors, NoiseFactor, quantiles

_MAX_ROUNDS, _STEPS, _TOLERANCE = 20, 30, 1e-3
_GAP = 1e-6  # SciPy has no derivative of a density, so that one term is a central difference


class Criterion:
    """log ψ on the unit scale.

    With `normal_scores`, and always for a discrete factor, it sees Φ⁻¹(F(z)) in place of z. For a
    normal factor that changes nothing. On the raw scale, runs pile up on a sharp peak or a pole.
    """

    def __init__(self, factors: Factors, n: int, k: float, normal_scores: bool) -> None:
        self._user, self.k = factors, float(k)
        normal = NoiseFactor(stats.norm(), "the normal")
        self._scored = np.array([normal_scores or f.discrete for f in factors.noise], bool)
        seen = (normal if s else f for s, f in zip(self._scored, factors.noise, strict=True))
        self.factors = Factors(factors.control, tuple(seen))
        box = self.factors.box(n)
        self._lower, self._width = box.lower[factors.p :], box.width[factors.p :]

    def from_levels(self, levels: Array) -> tuple[Array, Array]:
        """The unit controls and noise of the transformed design."""
        x, z = np.hsplit(levels, [self.factors.p])
        return x.copy(), (quantiles(self.factors.noise, z) - self._lower) / self._width

    def to_user(self, x: Array, z: Array) -> Array:
        """The design in raw units."""
        seen = self._lower + z * self._width
        noise = np.where(self._scored, quantiles(self._user.noise, special.ndtr(seen)), seen)
        return np.hstack([self._user.control.from_unit(x), noise])

    def density(self, z: Array) -> tuple[Array, Array]:
        """The log-density of each row, up to a constant, and its gradient."""
        log_f, score = np.zeros(len(z)), np.empty(z.shape)
        for t, factor in enumerate(self.factors.noise):
            nearby = self._lower[t] + (z[:, t] + [[0.0], [_GAP], [-_GAP]]) * self._width[t]
            here, above, below = factor.log_height(nearby)
            log_f += here
            score[:, t] = (above - below) / (2 * _GAP)
        return log_f, score

    def by_control(self, x: Array, z: Array, density: tuple[Array, Array]) -> tuple[float, Array]:
        """log ψ, and its gradient with respect to the controls."""
        return log_psi(x, z, *density, self.k)[:2]

    def by_noise(self, x: Array, z: Array) -> tuple[float, Array]:
        """log ψ, and its gradient with respect to the noise."""
        return log_psi(x, z, *self.density(z), self.k)[::2]


def alternate(criterion: Criterion, x: Array, z: Array) -> tuple[Array, Array]:
    """Improve the controls and the noise in turn, until a round gains next to nothing."""
    n, previous = len(x), np.inf
    # The start's own range. Unbounded, a point would flee into a heavy tail of the density.
    limits = (0.5 / n, 1 - 0.5 / n)
    for _ in range(_MAX_ROUNDS):
        by_control = partial(criterion.by_control, z=z, density=criterion.density(z))
        x, value = descend(by_control, x, _STEPS, limits=limits, first_step=0.1 / n)
        if z.size:
            by_noise = partial(criterion.by_noise, x)
            z, value = descend(by_noise, z, _STEPS, limits=limits, first_step=0.5 / n)
        if previous - value < _TOLERANCE:
            break
        previous = value
    return x, z

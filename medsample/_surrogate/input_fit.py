"""Choose the powers and the amplitude that make a log-density most nearly quadratic."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from medsample._core.quadratic import n_quadratic_terms, quadratic_basis, quadratic_gradient
from medsample._core.types import Array
from medsample._surrogate.inputs import InputTransform

_MAX_LINE_POWER = 0.8  # on the whole line, per standard deviation: e^3 across the bulk is plenty
_MAX_EXPONENT = 3.0  # in the log amplitude, per standard deviation
_POWER_SD = 0.3  # of the prior that holds a power near its last value, or on the line near zero
_EXPONENT_SD = 0.03  # few parameters are noise levels, so an exponent is held until it has grown
_STEPS = 4  # each fit starts from the last, so it need not converge
_THIN = 3.0  # a parameter's deviation over that which it has when the others are fixed
_AMPLITUDE_GAIN = 0.95  # the share of the misfit to get below, less what chance would give
_BENDING_GAIN = 0.9  # the share of the misfit to get below, to distort a thin ridge
_RIDGE = 1e-9  # lets a power of 0 repeat a column of the basis
_NUDGE = 1e-5  # of the powers, for their derivatives


class _Regression:
    """The trend's residuals as a function of the powers and the exponents per deviation."""

    def __init__(
        self, start: InputTransform, cloud: Array, z: Array, y: Array, tolerance: Array
    ) -> None:
        self._start, self._cloud, self._z = start, cloud, z
        self._target, self._tolerance = y / tolerance, tolerance[:, None]
        self.log_spread = np.maximum(start.logs(cloud).std(axis=0), 1e-150)
        self._fits: dict[bytes, tuple[Array, Array]] = {}

    def transform(self, free: Array) -> InputTransform:
        powers, exponents = free.reshape(2, -1)
        changed = replace(self._start, powers=powers, exponents=exponents / self.log_spread)
        return changed.around(self._cloud)

    def __call__(self, free: Array) -> tuple[Array, Array]:
        """The residuals, and their Jacobian by Kaufman's variable projection."""
        if (key := free.tobytes()) in self._fits:
            return self._fits[key]
        transform, z, n_terms = self.transform(free), self._z, n_quadratic_terms(len(free) // 2)
        inputs, amplitude = transform(z), transform.amplitude(z)[:, None]
        basis = np.hstack([amplitude * quadratic_basis(inputs), transform.own_terms(z)])
        basis /= self._tolerance
        gram = basis.T @ basis
        factor = linalg.cho_factor(gram + np.diag(_RIDGE * gram.diagonal() + 1e-300))
        coefficients = linalg.cho_solve(factor, self._target @ basis)
        slopes = quadratic_gradient(coefficients, inputs) @ transform.whitening.forward.T
        nudged = replace(transform, powers=transform.powers + _NUDGE)
        by_powers = slopes * (nudged.powered(z) - transform.powered(z)) / _NUDGE
        scaled = (basis[:, :n_terms] @ coefficients[:n_terms])[:, None]
        by_exponents = scaled * transform.logs(z) / self.log_spread
        change = np.hstack([by_powers * amplitude / self._tolerance, by_exponents])
        change -= basis @ linalg.cho_solve(factor, basis.T @ change)
        self._fits[key] = basis @ coefficients - self._target, change
        return self._fits[key]

    def misfit(self, free: Array) -> float:
        return float(np.sqrt(np.square(self(free)[0]).sum()))


def fit_transform(
    start: InputTransform, cloud: Array, z: Array, y: Array, tolerance: Array
) -> InputTransform:
    """The transform under which a trend best fits `y`, with errors in units of `tolerance`."""
    size, dim = z.shape
    if (spare := size - n_quadratic_terms(dim) - 2 * dim) < 2 * dim + 4:
        return start
    try:
        return _improve(start, cloud, _Regression(start, cloud, z, y, tolerance), spare)
    except ValueError:  # an overflow or a singular basis, on which the last transform stands
        return start


def _improve(start: InputTransform, cloud: Array, fit: _Regression, spare: int) -> InputTransform:
    dim, is_bounded = start.space.dim, start.space.is_interval | start.space.is_half_line
    high = np.r_[np.where(is_bounded, 1.0, _MAX_LINE_POWER), np.full(dim, _MAX_EXPONENT)]
    low = np.where(np.r_[is_bounded, np.zeros(dim, dtype=bool)], 0.0, -high)
    first = np.clip(np.r_[start.powers, start.exponents * fit.log_spread], low, high)
    if not 1e-6 < (unit := fit.misfit(first) / np.sqrt(spare)) < np.inf:  # exact already
        return start
    held = np.r_[start.powers * is_bounded, np.zeros(dim)]
    sd = np.r_[np.full(dim, _POWER_SD), _EXPONENT_SD + np.abs(first[dim:])]
    found = optimize.least_squares(
        lambda free: np.r_[fit(free)[0] / unit, (free - held) / sd],
        first,
        lambda free: np.vstack([fit(free)[1] / unit, np.diag(1 / sd)]),
        bounds=(low, high),
        method="dogbox",
        max_nfev=_STEPS,
    ).x
    # A needless change would bend a thin ridge beyond the points, and so stop the search there.
    relative = start.whitening.forward * start.powered(cloud).std(axis=0)[:, None]
    is_thin = np.linalg.norm(relative, axis=1) > _THIN
    best = np.where(np.r_[is_thin & ~is_bounded, np.ones(dim, dtype=bool)], 0.0, found)
    middle = np.where(np.r_[is_thin & ~is_bounded, is_thin], 0.0, found)
    for richer, gain in ((middle, _AMPLITUDE_GAIN - dim / spare), (found, _BENDING_GAIN)):
        best = richer if fit.misfit(richer) < gain * fit.misfit(best) else best
    return fit.transform(best)

"""The nonstationary Gaussian process of section 3.4 of Gu (2016)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.checks import make_rng
from medsample._core.types import Array, Seed
from medsample.doe._correlation import Correlation
from medsample.doe._fit import Fit
from medsample.doe._kriging import Kriging
from medsample.doe._likelihood import Likelihood
from medsample.doe._robust.composite import CompositeLikelihood, Local
from medsample.doe._robust.factors import NoiseFactor, log_height, parse_noise


@dataclass(frozen=True)
class _CompositeFit(Fit):
    noise: tuple[NoiseFactor, ...]
    local: Local

    def _log_height(self, unit: Array) -> Array:
        return log_height(self.noise, (self.centre + self.width * unit)[:, -len(self.noise) :])

    def _local(self, a: Array, b: Array) -> Array:
        heights = self._log_height(np.vstack([a, b]))
        return self.local.covariance(
            self.kind, self.theta, a, heights[: len(a)], b, heights[len(a) :]
        )

    def features(self, unit: Array) -> tuple[Array, Array]:
        cross, basis = super().features(unit)
        return cross + self._local(unit, self.points), basis

    def covariance(self, unit: Array) -> Array:
        return super().covariance(unit) + self._local(unit, unit)

    def own_variance(self, unit: Array) -> Array:
        return 1 + self.local.amplitude(self._log_height(unit)) ** 2


class NonstationaryKriging(Kriging):
    """`Kriging` with a second, rougher process where the noise factors are most likely.

    A robust design is dense there, so it can resolve finer detail than in the tails. The
    covariance is σ² [g + λ w(z) w(z′) l], with w = (f / f_max)^γ for the noise density f. The
    correlations g and l share θ for the control factors, and l has α ≥ θ for the noise factors.
    With no noise factors this is exactly `Kriging`, whose methods it shares.

    Parameters
    ----------
    noise : list or dict of SciPy distributions
        Those of the last q columns of `x`, as for `robust_design`.
    correlation, trend, nugget, theta, prior, n_restarts, random_seed
        As for `Kriging`.

    Attributes
    ----------
    alpha_ : ndarray, shape (q,)
        The local correlation parameters of the noise factors, in raw units.
    lambda_ : float
        The variance ratio λ, from 0 to 1. At 0 the data favour plain kriging.
    gamma_ : float
        The power γ, from 0 to 1.
    x_, y_, theta_, variance_, nugget_
        As for `Kriging`, and of the global process.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from medsample import doe
    >>> noise = [stats.norm(0, 1)]
    >>> x = doe.robust_design(30, [(0, 1)], noise, random_seed=0)
    >>> model = doe.NonstationaryKriging(noise).fit(x, x[:, 0] * np.cos(x[:, 1]))
    >>> model.predict([0.5, 0.0]).round(2)
    array([0.5])
    """

    def __init__(
        self,
        noise: Any,
        *,
        correlation: Correlation = "gaussian",
        trend: Literal["constant", "linear", "quadratic"] = "constant",
        nugget: float | Literal["estimate"] = 0.0,
        theta: ArrayLike | None = None,
        prior: bool | Literal["auto"] = "auto",
        n_restarts: int | None = None,
        random_seed: Seed = 0,
    ) -> None:
        self.noise = noise
        parse_noise(noise)
        super().__init__(
            correlation=correlation,
            trend=trend,
            nugget=nugget,
            theta=theta,
            prior=prior,
            n_restarts=n_restarts,
            random_seed=random_seed,
        )

    def _fit_arrays(self, x: Array, y: Array) -> None:
        noise = parse_noise(self.noise)
        p, q = x.shape[1] - len(noise), len(noise)
        if p < 0:
            raise ValueError(
                f"`x` has {x.shape[1]} columns, but `noise` has {q} distributions. Put the control "
                "factors first, and then a column for each noise factor."
            )
        super()._fit_arrays(x, y)
        plain = self._fit
        self.alpha_, self.lambda_, self.gamma_ = self.theta_[p:], 0.0, 0.0
        if not q or len(plain.points) < 3 or plain.variance < 1e-20:
            return  # nothing is left for a second process to explain

        n, d = plain.points.shape
        stationary = Likelihood(
            plain.kind,
            plain.points,
            plain.solution.basis,
            plain.solution.y,
            None if self.theta is None else plain.theta,
            plain.nugget if plain.nugget == self.nugget else None,
            self._uses_prior(n, d),
        )
        heights = log_height(noise, (plain.centre + plain.width * plain.points)[:, p:])
        likelihood = CompositeLikelihood(stationary, heights, q)
        n_restarts = (3 if n <= 100 else 0) if self.n_restarts is None else int(self.n_restarts)
        local, theta, nugget = likelihood.maximise(
            plain.theta, plain.nugget, n_restarts, make_rng(self.random_seed)
        )
        if not local.ratio:
            return
        solution = likelihood.solve(local, theta, nugget)[0]
        changes: dict[str, Any] = {
            "theta": theta,
            "nugget": nugget,
            "variance": solution.variance,
            "solution": solution,
        }
        self._adopt(_CompositeFit(**(vars(plain) | changes), noise=noise, local=local))
        self.alpha_ = (local.rates(theta) / plain.width**2)[p:]
        self.lambda_, self.gamma_ = local.ratio, local.gamma

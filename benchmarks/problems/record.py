"""The one record that every problem is, and the ways to make one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

N_EXACT = 40_000  # their noise in a Kolmogorov distance is about 0.005, a tenth of a wrong run's
N_ENERGY = 6000  # fewer, as the energy distance takes every pair


@dataclass(frozen=True)
class Problem:
    """A target and its answers: `ms.sample(p.function, vectorized=True, **p.keywords)`."""

    function: Callable  # (k, p) -> (k,): a log-likelihood if there is a prior, else a log-density
    keywords: dict  # of prior, bounds, x0 and periodic
    log_z: float | None = None  # the log integral of exp(function), against the prior if any
    draw: Callable | None = None  # (rng, k) -> (k, p) exact posterior draws
    name: str = ""

    @property
    def prior(self):
        """One frozen SciPy distribution for each parameter, or None."""
        return self.keywords.get("prior")

    @property
    def bounds(self):
        """The support, (p, 2), infinite where a parameter is free."""
        if self.prior:
            return np.array([d.support() for d in self.prior])
        given = self.keywords.get("bounds")
        if given is None:
            given = [(None, None)] * len(self.keywords["x0"])
        given = np.array(given, float)
        return np.where(np.isnan(given), [-np.inf, np.inf], given)

    @cached_property
    def exact(self):
        """A fixed reference sample, (about N_EXACT, p), or None if there are no exact draws."""
        if isinstance(self.draw, StoredDraws):
            return self.draw.points
        return self.draw and self.draw(np.random.default_rng(0), N_EXACT)

    @cached_property
    def _whitened(self):
        exact = self.draw(np.random.default_rng(0), N_ENERGY)
        mean = exact.mean(axis=0)
        whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(exact.T)))).T
        exact = (exact - mean) @ whiten
        total = sum(cdist(part, exact).sum() for part in np.split(exact, 10))
        spread = total / (len(exact) * (len(exact) - 1))
        return mean, whiten, exact, spread

    def energy_ratio(self, points):
        """The whitened energy distance to the truth, over its mean for as many random draws."""
        mean, whiten, exact, spread = self._whitened
        x = (points - mean) @ whiten
        return (2 * cdist(x, exact).mean() - cdist(x, x).mean() - spread) * len(x) / spread


@dataclass(frozen=True)
class StoredDraws:
    """Draws from a stock made once. They repeat only if more are asked for than it holds."""

    points: np.ndarray

    def __call__(self, rng, k):
        return rng.choice(self.points, k, replace=k > len(self.points))


def with_draws(function, keywords, log_z, exact):
    """A problem whose exact draws were made along with its log Z."""
    return Problem(function, keywords, log_z, StoredDraws(exact))


def in_box(log_pdf, draw, box):
    """A normalised density under a uniform prior whose box holds all but 1e-3 of its mass."""
    prior = [stats.uniform(low, high - low) for low, high in box]
    low, high = np.array(box, float).T

    def draw_inside(rng, k):
        x = draw(rng, 2 * k + 10)
        return x[((x > low) & (x < high)).all(axis=1)][:k]

    return Problem(log_pdf, {"prior": prior}, -float(np.log(high - low).sum()), draw_inside)


def boxed(problem):
    """A problem with a uniform prior, described by its bounds instead."""
    log_volume = float(np.log(np.diff(problem.bounds)).sum())
    return replace(problem, keywords={"bounds": problem.bounds}, log_z=problem.log_z + log_volume)

"""The integrated mean squared error, weighted by the noise: (3.3.3)–(3.3.4) of Gu (2016)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.checks import check_count, make_rng
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Seed
from medsample.doe._box import as_points, check_size
from medsample.doe._correlation import correlate
from medsample.doe._gls import solve
from medsample.doe._kriging import MAX_POINTS, check_theta
from medsample.doe._robust.factors import Factors, integration_levels, parse_noise, quantiles

_BLOCK = 2**16  # correlations held at once
_PRIOR_MEANS = (1.0, 0.1)  # of θ for a control and a noise factor, on the unit scale


@shielded
def weighted_imse(
    x: ArrayLike,
    control: Any,
    noise: Any,
    *,
    theta: ArrayLike,
    n_nodes: int = 8192,
    random_seed: Seed = 0,
) -> float:
    """Kriging's mean squared error, averaged over uniform controls and the noise. Lower is better.

    It is that of `Kriging` with a Gaussian correlation and unit variance, so needs no responses.

    Parameters
    ----------
    x : array_like, shape (n, p + q)
        The design in raw units, with the control factors first.
    control, noise
        As for `robust_design`.
    theta : float or array_like of shape (p + q,)
        The correlation parameters in raw units, like `Kriging.theta_`.
    n_nodes : int
        Sobol points in the integral, rounded up to a power of two.
    random_seed : int or numpy.random.Generator, optional
        For those points. It is fixed by default, so that designs are compared on the same ones.

    Returns
    -------
    float

    Examples
    --------
    >>> from scipy import stats
    >>> from medsample import doe
    >>> factors = [(0, 1)], [stats.norm(0, 0.2)]
    >>> x = doe.robust_design(12, *factors, random_seed=0)
    >>> doe.weighted_imse(x, *factors, theta=3) < doe.weighted_imse(x[:6], *factors, theta=3)
    True
    """
    factors = Factors.parse(control, noise)
    points, nodes = _points_and_nodes(x, factors, n_nodes, make_rng(random_seed))
    return mean_imse(points, nodes, check_theta(theta, len(factors))[None])


@shielded
def bayesian_imse(
    x: ArrayLike,
    control: Any,
    noise: Any,
    *,
    prior: Any = None,
    n_thetas: int = 128,
    n_nodes: int = 4096,
    random_seed: Seed = 0,
) -> float:
    """`weighted_imse`, averaged over a prior on the correlation parameters. Lower is better.

    Parameters
    ----------
    x, control, noise, n_nodes, random_seed
        As for `weighted_imse`.
    prior : list of p + q SciPy distributions, optional
        For each θ, in raw units. By default they are exponential, with mean 1 / range² for a
        control factor and 0.1 / range² for a noise factor. A noise factor's range is that of a
        design of this size, so give a `prior` to compare designs of different sizes.
    n_thetas : int
        Sobol points in the average over θ, rounded up to a power of two.

    Returns
    -------
    float

    Examples
    --------
    >>> from scipy import stats
    >>> from medsample import doe
    >>> factors = [(0, 1)], [stats.norm(0, 0.2)]
    >>> x = doe.robust_design(12, *factors, random_seed=0)
    >>> doe.bayesian_imse(x, *factors, n_thetas=16) < 0.01
    True
    """
    factors, rng = Factors.parse(control, noise), make_rng(random_seed)
    points, nodes = _points_and_nodes(x, factors, n_nodes, rng)
    levels = integration_levels(check_count("n_thetas", n_thetas), len(factors), rng)
    if prior is None:
        thetas = default_thetas(factors, len(points), levels)
    else:
        marginals = parse_noise(prior, "prior")
        if len(marginals) != len(factors):
            raise ValueError(
                f"`prior` needs a distribution for each of {len(factors)} factors, but has "
                f"{len(marginals)}."
            )
        thetas = quantiles(marginals, levels)
        if (thetas < 0).any():
            raise ValueError(
                "`prior` allows a negative θ. Use distributions such as stats.expon()."
            )
    return mean_imse(points, nodes, thetas)


def default_thetas(factors: Factors, n: int, levels: Array) -> Array:
    """The quantiles at `levels` of the thesis's exponential priors, in raw units."""
    means = np.repeat(_PRIOR_MEANS, [factors.p, len(factors.noise)])
    return -np.log1p(-levels) * means / factors.box(n).width ** 2


def mean_imse(points: Array, nodes: Array, thetas: Array) -> float:
    """The mean squared error of a design, averaged over the rows of `nodes` and of `thetas`."""
    centre = points.mean(axis=0)
    return float(np.mean([_imse(points - centre, nodes - centre, theta) for theta in thetas]))


def _points_and_nodes(
    x: ArrayLike, factors: Factors, n_nodes: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    points = as_points("x", x)
    check_size("len(x)", len(points), MAX_POINTS, "Kriging takes no more.")
    if points.shape[1] != len(factors):
        raise ValueError(
            f"`x` must have {len(factors)} columns, {factors.p} for the control factors and then "
            f"{len(factors.noise)} for the noise factors, but has {points.shape[1]}."
        )
    levels = integration_levels(check_count("n_nodes", n_nodes), len(factors), rng)
    return points, factors.from_levels(levels)


def _imse(points: Array, nodes: Array, theta: Array) -> float:
    n = len(points)
    solution = solve(correlate("gaussian", points, points, theta), np.ones((n, 1)), np.zeros(n))
    total = 0.0
    for block in np.array_split(nodes, 1 + len(nodes) * n // _BLOCK):
        cross = correlate("gaussian", block, points, theta)
        total += solution.mse(cross, np.ones((len(block), 1))).sum()
    return float(total / len(nodes))

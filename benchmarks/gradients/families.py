"""Random targets of over 50 parameters, each with its gradient and exact answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import LOG_2PI, log_uniform
from benchmarks.problems.record import Problem, with_draws

_N_EXACT = 20_000  # their noise in a Kolmogorov distance is about 0.006


@dataclass(frozen=True)
class Shape:
    """A normalised density. `both` gives its log and its gradient at rows of points."""

    both: Callable
    draw: Callable

    def mapped(self, centre, root):
        """The density of `centre + root @ u`."""
        whitener, log_volume = np.linalg.inv(root), np.linalg.slogdet(root)[1]

        def both(x):
            values, slopes = self.both((x - centre) @ whitener.T)
            return values - log_volume, slopes @ whitener

        return Shape(both, lambda n: centre + self.draw(n) @ root.T)

    def problem(self, x0, log_z=0.0) -> Problem:
        last = {}

        def function(x):
            with np.errstate(all="ignore"):
                values, last["slopes"] = self.both(x)
            return np.where(np.isfinite(values), values, -np.inf)

        keywords = {"gradient": lambda _: last["slopes"], "x0": x0}
        return with_draws(function, keywords, log_z, self.draw(_N_EXACT))


def normal(rng, dim):
    return Shape(
        lambda u: (-(np.square(u).sum(axis=1) + dim * LOG_2PI) / 2, -u),
        lambda n: rng.standard_normal((n, dim)),
    )


def skewed(rng, dim):
    """Logs of gamma variables, centred and scaled."""
    shape = log_uniform(rng, 2, 30, dim)
    width, constant = rng.choice([-1, 1], dim) / np.sqrt(shape), special.gammaln(shape).sum()

    def both(u):
        y = width * u + np.log(shape)
        grown = np.exp(y)
        values = (shape * y - grown).sum(axis=1) - constant - np.log(shape).sum() / 2
        return values, width * (shape - grown)

    return Shape(both, lambda n: np.log(rng.gamma(shape, size=(n, dim)) / shape) / width)


def students(rng, dim):
    """Student's t in blocks of one to ten coordinates, each block with its own random scale."""
    df, block = log_uniform(rng, 3, 15), np.arange(dim) // rng.choice([1, 3, 10])
    sizes, firsts = np.bincount(block), np.unique(block, return_index=True)[1]
    constants = special.gammaln((df + sizes) / 2) - special.gammaln(df / 2)
    constant = constants.sum() - dim * np.log(df * np.pi) / 2

    def both(u):
        grown = 1 + np.add.reduceat(np.square(u), firsts, axis=1) / df
        return constant - np.log(grown) @ (df + sizes) / 2, -u * ((df + sizes) / grown / df)[
            :, block
        ]

    def draw(n):
        scales = np.sqrt(df / rng.chisquare(df, (n, len(sizes))))
        return rng.standard_normal((n, dim)) * scales[:, block]

    return Shape(both, draw)


def random_root(rng, dim):
    """Correlations by a few factors, along a chain, or in every direction."""
    kind = rng.integers(3)
    if kind == 0:
        loadings = rng.normal(size=(dim, rng.integers(1, 6))) * log_uniform(rng, 0.3, 30)
        covariance = np.eye(dim) + loadings @ loadings.T
    elif kind == 1:
        lags = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
        covariance = (1 - log_uniform(rng, 0.01, 0.7)) ** lags
    else:
        axes = stats.ortho_group.rvs(dim, random_state=rng)
        covariance = axes * log_uniform(rng, 1, log_uniform(rng, 3, 3000), dim) @ axes.T
    return np.linalg.cholesky(covariance) / np.sqrt(np.diag(covariance))[:, None]


def placed(rng, shape, sizes=(51, 121)):
    """A correlated copy in units that differ up to 10,000-fold, some deviations from its start."""
    dim = rng.integers(*sizes)
    units = log_uniform(rng, 0.01, 100, dim) ** rng.random()
    centre = units * rng.normal(0, log_uniform(rng, 0.3, 30), dim)
    root = units[:, None] * random_root(rng, dim)
    return shape(rng, dim).mapped(centre, root).problem(np.zeros(dim))


def any_correlated(rng):
    return placed(rng, normal)


def any_large(rng):
    """More directions than a mode's normal can hold."""
    return placed(rng, normal, (200, 400))


def any_heavy_tails(rng):
    return placed(rng, students)


def any_curved(rng):
    def bent(rng, dim):
        pairs, plain = rng.integers(1, 6), normal(rng, dim)
        bend = log_uniform(rng, 0.1, 0.6, pairs)

        def shift(u):
            return np.pad(bend * u[:, -pairs:] ** 2, ((0, 0), (0, dim - pairs)))

        def both(u):
            values, slopes = plain.both(u - shift(u))
            slopes[:, -pairs:] -= 2 * bend * u[:, -pairs:] * slopes[:, :pairs]
            return values, slopes

        return Shape(both, lambda n: (u := plain.draw(n)) + shift(u))

    return placed(rng, bent)


def any_walls(rng):
    """Skewed, and -inf beyond one to four walls that no bound declares."""
    dim = rng.integers(51, 121)
    whole, walls = skewed(rng, dim), rng.uniform(-2, 0, rng.integers(1, 5))
    units, exact = log_uniform(rng, 0.1, 10, dim), whole.draw(3 * _N_EXACT)
    kept = (exact[:, : len(walls)] > walls).mean(axis=0)

    def both(u):
        values, slopes = whole.both(u)
        return np.where((u[:, : len(walls)] > walls).all(axis=1), values, -np.inf), slopes

    def draw(n):  # the coordinates are independent
        cut = [column[column > wall][:n] for column, wall in zip(exact.T, walls, strict=False)]
        return np.column_stack([*cut, exact[:n, len(walls) :]])

    walled = Shape(both, draw).mapped(np.zeros(dim), np.diag(units))
    return walled.problem(units, np.log(kept).sum())


def any_modes(rng):
    """Two to four modes, normal or skewed, alike or not, with an `x0` near each."""
    dim, k = rng.integers(51, 121), rng.integers(2, 5)
    weights, centres = rng.dirichlet(np.full(k, 3.0)), rng.normal(0, 4, (k, dim))
    shape, root = rng.choice([normal, skewed]), np.diag(log_uniform(rng, 0.5, 1.5, dim))
    shapes = [shape(rng, dim)] * k if rng.random() < 0.5 else [shape(rng, dim) for _ in centres]
    modes = [
        own.mapped(centre, root * log_uniform(rng, 0.4, 1))
        for own, centre in zip(shapes, centres, strict=True)
    ]

    def both(x):
        terms, slopes = map(np.array, zip(*(mode.both(x) for mode in modes), strict=True))
        terms += np.log(weights)[:, None]
        values = np.logaddexp.reduce(terms, axis=0)
        return values, np.nansum(np.exp(terms - values)[:, :, None] * slopes, axis=0)

    def draw(n):
        return np.vstack([mode.draw(round(n * w)) for mode, w in zip(modes, weights, strict=True)])

    return Shape(both, draw).problem(centres + rng.normal(0, 0.3, centres.shape))


def any_hierarchy(rng):
    """(mu, log tau, effects), with a noisy reading of each effect. Strong data are centred."""
    groups, typical = rng.integers(49, 119), log_uniform(rng, 0.2, 3)
    noise, truth = typical * log_uniform(rng, 0.5, 2, groups), rng.normal(0, 10)
    y, is_centred = rng.normal(truth, np.hypot(1, noise)), typical < 0.8

    def both(x):
        mu, log_tau, own = x[:, :1], x[:, 1:2], x[:, 2:]
        tau = np.exp(log_tau)
        raw, effects = ((own - mu) / tau, own) if is_centred else (own, mu + tau * own)
        pull = (y - effects) / noise**2
        terms = np.hstack([mu / 10, log_tau, raw, pull * noise])
        values = -np.square(terms).sum(axis=1) / 2 - is_centred * groups * log_tau[:, 0]
        by_mu, by_tau, by_own = (
            (raw / tau, raw**2 - 1, pull - raw / tau)
            if is_centred
            else (pull, pull * tau * raw, pull * tau - raw)
        )
        return values, np.column_stack(
            [by_mu.sum(axis=1) - mu[:, 0] / 100, by_tau.sum(axis=1) - log_tau[:, 0], by_own]
        )

    grid, spacing = np.linspace(-6, 3, 3000, retstep=True)
    precisions = 1 / (np.exp(2 * grid)[:, None] + noise**2)
    total = precisions.sum(axis=1) + 1 / 100
    means = precisions @ y / total
    terms = np.log(precisions * noise**2).sum(axis=1) - np.log(total) - precisions @ y**2
    terms = (terms + total * means**2 - grid**2 + (groups + 1) * LOG_2PI) / 2

    def draw(n):
        rows = rng.choice(len(grid), n, p=special.softmax(terms))
        mu, tau = rng.normal(means[rows], total[rows] ** -0.5)[:, None], np.exp(grid[rows, None])
        share = tau**2 * precisions[rows]
        offsets = rng.normal(share * (y - mu), np.sqrt(share) * noise)
        return np.hstack([mu, np.log(tau), mu + offsets if is_centred else offsets / tau])

    log_z = special.logsumexp(terms) + np.log(spacing)
    return Shape(both, draw).problem(np.zeros(groups + 2), log_z)


FAMILIES = {
    make.__name__: make
    for make in (
        any_correlated,
        any_large,
        any_heavy_tails,
        any_curved,
        any_walls,
        any_modes,
        any_hierarchy,
    )
}

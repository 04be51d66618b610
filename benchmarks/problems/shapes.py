"""Single modes that are skewed, heavy-tailed, narrow or cut off."""

import numpy as np
from scipy import special, stats

from benchmarks.problems.densities import ar1
from benchmarks.problems.record import N_EXACT, Problem, in_box, with_draws


def independent(marginals, **keywords):
    return Problem(
        lambda x: sum(m.logpdf(column) for m, column in zip(marginals, x.T, strict=True)),
        keywords or {"bounds": [m.support() for m in marginals]},
        draw=lambda rng, k: np.column_stack([m.rvs(k, random_state=rng) for m in marginals]),
    )


def restricted(target, inside):
    def draw(rng, k):
        x = target.draw(rng, 40 * k)
        return x[inside(x)][:k]

    return Problem(
        lambda x: np.where(inside(x), target.function(x), -np.inf), target.keywords, draw=draw
    )


def student(p, df=5):
    shape = stats.multivariate_t(np.linspace(-1, 2, p), ar1(p, 0.6), df)
    return in_box(
        lambda x: np.atleast_1d(shape.logpdf(x)),
        lambda rng, k: shape.rvs(k, rng),
        [(-14, 14)] * p,
    )


def centred_student(p, dof):
    t = stats.multivariate_t(np.zeros(p), ar1(p, 0.6), df=dof)
    return Problem(t.logpdf, {"x0": np.ones(p)}, draw=lambda rng, k: t.rvs(k, random_state=rng))


def cauchy(rng):
    """Five independent Cauchy variables."""
    return with_draws(
        lambda x: -np.log1p(np.square(x - 3)).sum(axis=1),
        {"x0": np.zeros(5)},
        5 * np.log(np.pi),
        3 + rng.standard_cauchy((N_EXACT, 5)),
    )


def skewed(p):
    """Rotated Gumbel variables, whose log-density falls exponentially on one side."""
    turn = stats.ortho_group.rvs(p, random_state=p)

    def log_pdf(x):
        z = x @ turn.T
        return -(z + np.exp(-z)).sum(axis=1)

    return in_box(log_pdf, lambda rng, k: rng.gumbel(size=(k, p)) @ turn, [(-12, 12)] * p)


def needle(p=4):
    """A correlated logistic density, a few hundredths as wide as its box."""
    root = 0.03 * np.linalg.cholesky(ar1(p, 0.8))
    centre = np.linspace(-2, 3, p)

    def log_pdf(x):
        z = np.linalg.solve(root, (x - centre).T).T
        return stats.logistic.logpdf(z).sum(axis=1) - np.log(root.diagonal()).sum()

    return in_box(
        log_pdf,
        lambda rng, k: centre + rng.logistic(size=(k, p)) @ root.T,
        [(-5, 5)] * p,
    )


def cut_normal():
    """A normal that is -inf beyond a slanted line."""

    def log_pdf(x):
        inside = -(x**2).sum(axis=1) / 2 - np.log(2 * np.pi * special.ndtr(0.5))
        return np.where(x @ [0.6, 0.8] < 0.5, inside, -np.inf)

    def draw(rng, k):
        x = rng.standard_normal((2 * k, 2))
        return x[x @ [0.6, 0.8] < 0.5][:k]

    return in_box(log_pdf, draw, [(-6, 6)] * 2)


def simplex(rng):
    """Dirichlet proportions, with the constraint on their sum written as -inf."""
    alpha = np.array([1.0, 1, 2, 5, 1, 1])

    def log_density(x):
        return np.where(x.sum(axis=1) < 1, np.log(x) @ (alpha[:5] - 1), -np.inf)

    log_z = special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
    exact = rng.dirichlet(alpha, N_EXACT)[:, :5]
    return with_draws(log_density, {"bounds": [(0, 1)] * 5}, log_z, exact)

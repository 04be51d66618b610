"""How often ±2 errors of `bridge_sampling` cover the truth, and how often it cries wolf.

python -m benchmarks.evidence.coverage [--replicates 200] [--method mixture] [--cases NAME ...]
"""

import argparse
import warnings

import numpy as np
from scipy import special, stats

import medsample as ms
from benchmarks.evidence.chains import autoregressive_normals, sticky
from benchmarks.problems import PROBLEMS
from benchmarks.problems.densities import ar1

SHAPE = (4, 1000)


def normal(dim, rho, shape=SHAPE):
    root = np.linalg.cholesky(ar1(dim, 0.7))
    whiten = np.linalg.inv(root)
    return (
        lambda rng: autoregressive_normals(rng, (*shape, dim), rho) @ root.T,
        lambda x: -np.square(x @ whiten.T).sum(axis=1) / 2,
        {"x0": np.zeros(dim)},
        np.linalg.slogdet(root)[1] + dim * np.log(2 * np.pi) / 2,
    )


def gamma(rho):
    return (
        lambda rng: special.gammaincinv(
            2, special.ndtr(autoregressive_normals(rng, (*SHAPE, 3), rho))
        ),
        lambda x: (np.log(x) - x).sum(axis=1),
        {"bounds": [(0, np.inf)] * 3},
        0.0,
    )


def cauchy():
    return (
        lambda rng: rng.standard_cauchy((*SHAPE, 2)),
        lambda x: -np.log1p(x**2).sum(axis=1),
        {"x0": [0, 0]},
        2 * np.log(np.pi),
    )


def slow_switching():
    """Quick within each of two modes, but moving between them only about 80 times in all."""

    def draw(rng):
        side = np.where(sticky(rng, rng.random((*SHAPE, 1)), 0.95) < 0.3, -4, 4)
        return side + rng.standard_normal((*SHAPE, 2))

    def log_density(x):
        parts = [np.log(w) + stats.norm.logpdf(x, m).sum(axis=1) for w, m in ((0.3, -4), (0.7, 4))]
        return np.logaddexp(*parts)

    return draw, log_density, {"x0": [0, 0]}, 0.0


def exact(name, stay=0.0):
    problem = PROBLEMS[name]
    return (
        lambda rng: sticky(rng, problem.draw(rng, np.prod(SHAPE)).reshape(*SHAPE, -1), stay),
        problem.function,
        {"prior": problem.prior},
        problem.log_z,
    )


CASES = {
    "normal2": normal(2, 0.0),
    "normal2_ar0.9": normal(2, 0.9),
    "normal10": normal(10, 0.0),
    "normal10_ar0.9": normal(10, 0.9),
    "normal10_ar-0.5": normal(10, -0.5),
    "normal3_200_draws": normal(3, 0.0, (1, 200)),
    "gamma3": gamma(0.0),
    "gamma3_ar0.9": gamma(0.9),
    "cauchy2": cauchy(),
    "banana_sticky0.8": exact("banana", 0.8),
    "twenty_modes": exact("twenty_modes"),
    "slow_switching": slow_switching(),
}


def measure(name, replicates, method):
    draw, function, description, truth = CASES[name]
    results = [
        ms.bridge_sampling(
            draw(np.random.default_rng(seed)),
            function,
            **description,
            method=method,
            vectorized=True,
            random_seed=seed,
            progressbar=False,
        )
        for seed in range(replicates)
    ]
    errors, se = np.array([(result.log_z - truth, result.se) for result in results]).T
    print(
        f"| {name} | {np.mean(np.abs(errors) <= 2 * se):.1%} | {errors.mean():+.4f} "
        f"| {np.sqrt(np.mean(errors**2)):.4f} | {np.sqrt(np.mean(se**2)):.4f} "
        f"| {sum(not result.reliable for result in results)} |",
        flush=True,
    )
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--method", default="mixture")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MedsampleWarning)
    print("| Case | Covered | Mean error | RMS error | RMS stated error | Marked unreliable |")
    print("|---" * 6 + "|")
    for name in options.cases[:2] if options.quick else options.cases:
        measure(name, 3 if options.quick else options.replicates, options.method)


if __name__ == "__main__":
    main()

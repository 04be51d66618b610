"""Simulation-based calibration (Talts and others, 2018).

Draw parameters from the prior and data from them. If the sampler is right, the rank of each
true value among the posterior draws is uniform, and so is that of its log-likelihood.
"""

import argparse

import numpy as np
from scipy import stats

from benchmarks.sampler.tools import print_header, print_row, quiet_sample

INPUTS = np.column_stack([np.ones(15), np.linspace(-1, 1, 15), np.linspace(-1, 1, 15) ** 3])


def regression():
    def mean_and_sd(x):
        return x[:, :3] @ INPUTS.T, x[:, 3:]

    return [stats.norm(0, 2)] * 3 + [stats.lognorm(0.5)], *normal_data(mean_and_sd)


def hierarchical():
    def mean_and_sd(x):  # five groups of three, non-centred
        return np.repeat(x[:, :1] + x[:, 1:2] * x[:, 2:], 3, axis=1), 1.0

    return [stats.norm(0, 2), stats.halfnorm()] + [stats.norm()] * 5, *normal_data(mean_and_sd)


def normal_data(mean_and_sd):
    def simulate(x, rng):
        return rng.normal(*mean_and_sd(x[None]))[0]

    def log_likelihood(x, y):
        mean, sd = mean_and_sd(x)
        return -(np.square((y - mean) / sd) / 2 + np.log(sd)).sum(axis=1)

    return simulate, log_likelihood


def mixture():
    def simulate(x, rng):
        return rng.normal(np.where(rng.random(25) < x[2], x[0], x[1]))

    def log_likelihood(x, y):
        first = np.log(x[:, 2:]) - np.square(y - x[:, :1]) / 2
        return np.logaddexp(first, np.log1p(-x[:, 2:]) - np.square(y - x[:, 1:2]) / 2).sum(axis=1)

    return [stats.norm(0, 3)] * 2 + [stats.beta(2, 2)], simulate, log_likelihood


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    count = 2 if args.quick else args.replicates

    print_header("Model", "Quantities", "Smallest p-value", "In the central 90%", "Warned")
    for model in (regression, mixture, hierarchical):
        prior, simulate, log_likelihood = model()
        rng, ranks, warnings = np.random.default_rng(0), [], 0
        for seed in range(count):
            truth = np.array([distribution.rvs(random_state=rng) for distribution in prior])
            y = simulate(truth, rng)
            result, warned = quiet_sample(log_likelihood, seed, prior=prior, args=(y,), draws=500)
            x = np.vstack([truth, *result["posterior"]["x"].values])
            quantities = np.column_stack([x, log_likelihood(x, y)])
            ranks.append((quantities[1:] < quantities[0]).mean(axis=0))
            warnings += warned
        p_values = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
        central = np.mean(np.abs(np.array(ranks) - 0.5) < 0.45)
        print_row(model.__name__, len(p_values), f"{min(p_values):.3f}", f"{central:.1%}", warnings)


if __name__ == "__main__":
    main()

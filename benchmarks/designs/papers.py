"""Rerun Table 5 and section 2.5.1 of Gu (2016), and the largest design of Joseph et al. (2015).

python -m benchmarks.designs.papers [--quick] [--replicates 100]
"""

import argparse
import time

import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

import medsample as ms
from benchmarks.designs.targets import TARGETS
from benchmarks.problems import Problem
from benchmarks.problems.densities import ar1
from benchmarks.problems.mixtures import normal

# label: (method, options)
METHODS = {
    "MESA": ("mesa", {}),
    "MESA, local": ("mesa", {"local_after": 0.5}),
    "MESA, not whitened": ("mesa", {"whiten": False}),
    "greedy": ("greedy", {}),
}


def timed(target, n, label, seed=None):
    method, options = METHODS[label]
    start = time.process_time()
    design = ms.med(
        target.function,
        n,
        method=method,
        options=ms.MEDOptions(**options),
        vectorized=True,
        random_seed=seed,
        progressbar=False,
        **target.keywords,
    )
    return design, time.process_time() - start


def banana_table(replicates):
    """The error of the mean, and of the share of points outside the 90% region."""
    banana = TARGETS["banana"]
    edge = np.log(0.1) - np.log(20 * np.pi)
    print("| Method | MSE of mean | MSE of share outside 90% | Energy ratio | Evaluations (most) |")
    for label in METHODS:
        runs = []
        for seed in range(replicates):
            design, _ = timed(banana, 100, label, seed)
            mean_error = np.mean(design.points.mean(axis=0) ** 2)
            share_error = (np.mean(design.log_density < edge) - 0.1) ** 2
            runs.append(
                (mean_error, share_error, banana.energy_ratio(design.points), design.n_evals)
            )
        mean_error, share_error, ratio, evals = np.mean(runs, axis=0)
        print(
            f"| {label} | {mean_error:.3f} | {share_error:.4f} | {ratio:.2f} "
            f"| {evals:,.0f} ({np.max(runs, axis=0)[3]:,.0f}) |",
            flush=True,
        )


def normal_table(cases):
    """The discrepancy is of the points after whitening and the normal distribution function."""
    print("\n| Method | Size | Evaluations | CPU s | Centred L2 discrepancy | Energy ratio |")
    for label, n, p in cases:
        problem = normal(p)
        target = Problem(problem.function, {"bounds": [(-4, 4)] * p}, draw=problem.draw)
        design, seconds = timed(target, n, label)
        uniform = ndtr(np.linalg.solve(np.linalg.cholesky(ar1(p, 0.9)), design.points.T).T)
        print(
            f"| {label} | {n} × {p} | {design.n_evals:,} | {seconds:.1f} "
            f"| {qmc.discrepancy(uniform) ** 0.5:.2f} | {target.energy_ratio(design.points):.2f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    banana_table(1 if arguments.quick else arguments.replicates)
    full = [*((label, 250, 10) for label in METHODS), ("greedy", 300, 30)]
    normal_table([("MESA", 50, 2)] if arguments.quick else full)


if __name__ == "__main__":
    main()

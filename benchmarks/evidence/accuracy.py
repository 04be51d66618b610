"""The error of each proposal of `bridge_sampling`, from 10,000 exact draws.

python -m benchmarks.evidence.accuracy [--seeds 5]
"""

import argparse
import warnings

import numpy as np

import medsample as ms
from benchmarks.problems import PROBLEMS

NAMES = ("twenty_modes", "unequal_modes", "banana", "funnel10")
METHODS = ("mixture", "normal", "warp3", "prior")


def summarise(problem, method, seeds):
    results = [
        ms.bridge_sampling(
            problem.draw(np.random.default_rng(seed), 10_000),
            problem.function,
            prior=problem.prior,
            method=method,
            vectorized=True,
            random_seed=seed,
            progressbar=False,
        )
        for seed in range(seeds)
    ]
    errors = np.array([result.log_z - problem.log_z for result in results])
    doubted = sum(not result.reliable for result in results)
    note = f", {doubted} unreliable" if doubted else ""
    return f"{np.sqrt(np.mean(errors**2)):.3f} ({np.abs(errors).max():.3f}){note}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MedsampleWarning)
    print("RMS (largest) error in log Z\n")
    print("| Problem |", " | ".join(METHODS), "|\n" + "|---" * 5 + "|")
    for name in NAMES[:1] if options.quick else NAMES:
        seeds = 1 if options.quick else options.seeds
        cells = [summarise(PROBLEMS[name], method, seeds) for method in METHODS]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

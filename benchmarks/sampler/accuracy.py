"""Accuracy, efficiency and the coverage of the error bars, over many seeds with the defaults."""

import argparse

import numpy as np

from benchmarks.problems import PROBLEMS
from benchmarks.sampler.tools import measured_run, print_header, print_row

# name: (largest log Z error allowed, max_evals)
CASES = {
    "banana": (0.03, None), "three_normals": (0.03, None), "twenty_modes": (0.03, None),
    "normal10": (0.03, None), "normal30": (0.05, None), "unequal_modes": (0.05, None),
    "hidden_mode": (0.05, None), "funnel10": (0.1, None), "galaxy_2E": (0.03, None),
    "galaxy_3E": (0.05, None), "galaxy_3UE": (0.05, None),
    "galaxy_4UE": (0.1, None), "galaxy_5UE": (0.15, None),
}  # fmt: skip
REFERENCE_SE = {
    "galaxy_2E": 0.001, "galaxy_3E": 0.001, "galaxy_3UE": 0.002, "galaxy_4UE": 0.006,
    "galaxy_5UE": 0.008,
}  # fmt: skip
# The share of a normalised density that its box cuts off, which `Problem.log_z` ignores.
BOX_LOSS = 1e-4


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES)[:-2])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    names, count = (["three_normals"], 2) if args.quick else (args.only, args.seeds)

    print_header(
        "Problem", "Right", "Warned", "Worst gap", "Worst log Z error", "Standard error",
        "Covered", "Evaluations", "Bulk ESS per 1,000", "Kish ESS per 1,000", "CPU s",
        "Overhead, µs",
    )  # fmt: skip
    for name in names:
        tolerance, budget = CASES[name]
        seeds = range(args.first_seed, args.first_seed + count)
        runs = [measured_run(PROBLEMS[name], seed, max_evals=budget) for seed in seeds]
        figures = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        errors, evals = np.abs(figures["error"]), figures["evals"]
        right = (errors <= tolerance) & (figures["gap"] <= 0.05)
        covered = errors <= 2 * np.hypot(figures["se"], REFERENCE_SE.get(name, BOX_LOSS))
        print_row(
            f"`{name}`", f"{right.sum()}/{count}", figures["warned"].sum(),
            f"{figures['gap'].max():.3f}", f"{errors.max():.3f}",
            f"{np.median(figures['se']):.4f}", f"{covered.sum()}/{count}",
            f"{np.median(evals):,.0f}", f"{np.median(1000 * figures['ess'] / evals):.3g}",
            f"{np.median(1000 * figures['kish'] / evals):.3g}",
            f"{np.median(figures['cpu']):.2f}", f"{np.median(figures['overhead']):.0f}",
        )  # fmt: skip


if __name__ == "__main__":
    main()

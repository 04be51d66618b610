"""`ms.sample` on a small budget: how often it is right, and whether it says so when it is not.

python -m benchmarks.surrogate.marks [--per 150] [--seeds 5] [--first-seed 0]
    [--only NAME[:EVALS] ...]
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import medsample as ms
from benchmarks.problems import PROBLEMS

COSTLY = [
    "predator_prey",
    "union_membership",
    "cure_fraction",
    "local_trend",
    "oral_dose",
    "collinear_probit",
    "gaussian_process",
    "annual_maxima",
    "capture_recapture",
    "outlier_regression",
    "dose_response",
    "epidemic",
    "two_decays",
    "raw_regression",
    "latent_classes",
    "one_factor",
]
MAX_GAP, MAX_ERROR = 0.05, 0.1


class Score(NamedTuple):
    evals: int
    rounds: int
    gap: float
    error: float
    se: float
    total_variation: float
    warned: bool
    cpu: float

    @property
    def right(self):
        return self.gap <= MAX_GAP and abs(self.error) <= MAX_ERROR


def score(problem, budget, seed, **keywords):
    """One run, and its result."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = ms.sample(
            problem.function,
            vectorized=True,
            max_evals=budget,
            random_seed=seed,
            progressbar=False,
            **problem.keywords,
            **keywords,
        )
    cpu, found, attrs = time.process_time() - start, ms.evidence(result), result["posterior"].attrs
    draws = result["posterior"]["x"].values.reshape(-1, problem.exact.shape[1])
    gap = stats.ks_2samp(draws, problem.exact, method="asymp").statistic.max()
    error, variation = found.log_z - problem.log_z, attrs.get("total_variation", np.nan)
    counts = attrs["n_evals"], attrs["n_rounds"]
    return Score(*counts, gap, error, found.se, variation, not found.reliable, cpu), result


def row(name, runs):
    evals, rounds, gaps, errors, se, variation, warned, cpu = np.transpose(runs)
    right = np.array([run.right for run in runs])
    return (
        f"| `{name}` | {np.median(evals):,.0f} | {rounds.max():.0f} | {right.sum()} | "
        f"{warned.sum():.0f} | {np.median(gaps):.3f} ({gaps.max():.3f}) | "
        f"{np.median(abs(errors)):.3f} ({abs(errors).max():.3f}) | {np.median(se):.3f} | "
        f"{np.median(variation):.3f} | {np.median(cpu):.1f} |"
    )


def summary(runs):
    right = [run for run in runs if run.right]
    return (
        f"{len(right)} of {len(runs)} runs are right, and {sum(run.warned for run in right)} of "
        f"those warn. {sum(not run.right and not run.warned for run in runs)} are wrong in "
        f"silence. Two standard errors cover log Z in "
        f"{sum(abs(run.error) <= 2 * run.se for run in runs)}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per", type=int, default=150, help="evaluations a parameter")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=COSTLY)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    names, n_seeds = (["banana:60"], 1) if args.quick else (args.only, args.seeds)
    print(
        "| Posterior | Evaluations | Rounds | Right | Warn | Gap | Error in log Z | Its se | ",
        end="",
    )
    print("Total variation | CPU s |\n" + "|---" * 10 + "|")
    everything = []
    for entry in names:
        name, _, budget = entry.partition(":")
        budget = int(budget or args.per * PROBLEMS[name].exact.shape[1])
        seeds = range(args.first_seed, args.first_seed + n_seeds)
        runs = [score(PROBLEMS[name], budget, seed)[0] for seed in seeds]
        print(row(name, runs), flush=True)
        everything += runs
    print("\n" + summary(everything))


if __name__ == "__main__":
    main()

"""`ms.Calibration` on random simulators under wide priors, alone or beside its peers.

python -m benchmarks.calibration.accuracy [--runs 40] [--members 8] [--peers]

The reference is the exact route, started at the true parameters. `--peers` takes the members with
known noise, which ES-MDA needs, and wants `pip install --group peers`.
"""

import argparse
import time
import warnings
from functools import wraps

import numpy as np
import pandas as pd
from scipy import stats

import medsample as ms
from benchmarks.calibration.peers import es_mda, pyvbmc
from benchmarks.problems.cache import cached
from benchmarks.problems.simulators import FAMILIES

LARGEST_GAP, LARGEST_ERROR = 0.05, 0.1
SMOOTH = {"rough": "dynamics"}  # the same members without the solver's error are the reference


def sample(problem, **keywords):
    model = ms.Calibration(problem.simulate, observed=problem.observed, noise=problem.noise)
    result = ms.sample(model, prior=problem.prior, progressbar=False, **keywords)
    draws = np.column_stack([result["posterior"][name].values.ravel() for name in problem.prior])
    return draws, ms.evidence(result), result.attrs["n_evals"]


def reference(family, seed):
    @wraps(family)
    def solve(rng):
        problem = family(rng)
        noise = [problem.prior["sigma"].median()] if "sigma" in problem.prior else []
        return sample(problem, x0=np.r_[problem.best, noise], random_seed=0)[:2]

    return cached(solve, seed)


def ours(problem, budget, seed):
    draws, found, runs = sample(problem, max_evals=budget, random_seed=seed)
    return draws, found.log_z, found.se, found.reliable, runs


def score(method, problem, truth, budget, seed):
    (exact, known), start = truth, time.process_time()
    draws, log_z, se, is_quiet, runs = method(problem, budget, seed)
    cpu, error = time.process_time() - start, abs(log_z - known.log_z)
    gap = max(
        stats.ks_2samp(a, b, method="asymp")[0] for a, b in zip(draws.T, exact.T, strict=True)
    )
    is_right = gap <= LARGEST_GAP and error <= LARGEST_ERROR
    return {
        "right": is_right,
        "silent": is_quiet and not is_right,
        "warns": is_right and not is_quiet,
        "covered": error <= 2 * np.hypot(se, known.se),
        "gap": gap,
        "error": error,
        "runs": runs / problem.n_costly,
        "cpu": cpu,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="for each costly parameter")
    parser.add_argument("--members", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=list(FAMILIES))
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    methods = {"medsample": ours} | ({"ES-MDA": es_mda, "PyVBMC": pyvbmc} if args.peers else {})
    rows = []
    for name in ["rational"] if args.quick else args.only:
        seeds = range(args.first_seed, args.first_seed + 100)
        members = ((seed, FAMILIES[name](np.random.default_rng(seed))) for seed in seeds)
        members = (pair for pair in members if not (args.peers and "sigma" in pair[1].prior))
        for _, (seed, problem) in zip(
            range(1 if args.quick else args.members), members, strict=False
        ):
            truth, budget = (
                reference(FAMILIES[SMOOTH.get(name, name)], seed),
                args.runs * problem.n_costly,
            )
            for label, method in methods.items():
                row = score(method, problem, truth, budget, seed)
                rows.append({"family": name, "method": label, **row})
                print(name, seed, label, *(f"{k} {v:.3g}" for k, v in row.items()), flush=True)
    counts = dict.fromkeys(["right", "silent", "warns", "covered"], "sum")
    summary = counts | dict.fromkeys(["gap", "error", "runs", "cpu"], "median")
    for key in ("family", "method")[args.peers :]:
        print(pd.DataFrame(rows).groupby(key, sort=False).agg(summary).round(3))


if __name__ == "__main__":
    main()

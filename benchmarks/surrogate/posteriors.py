"""The surrogate of sequential MED on PyVBMC's budgets, and on further posteriors.

    python -m benchmarks.surrogate.posteriors [--seeds 5] [--further] [--rule paper] [--quick]
    python -m benchmarks.surrogate.posteriors --pyvbmc    # needs pyvbmc, but not medsample

PyVBMC's figures are read from benchmarks/peers/results/PyVBMC.csv, which --pyvbmc updates.
The gap is the largest Kolmogorov distance between a marginal of the draws and the truth.
"""

import argparse
import time
import warnings
from importlib.metadata import version

import numpy as np
from scipy import stats

from benchmarks.peers import records
from benchmarks.peers.vbmc import run_pyvbmc
from benchmarks.problems import PROBLEMS

BUDGETS = {"banana": 110, "three_normals": 95, "normal5": 105, "normal10": 190, "twenty_modes": 70}
FURTHER_BUDGETS = {
    "student3": 120, "skewed2": 80, "skewed5": 200, "two_students2": 120, "two_students4": 200,
    "ring": 120, "rates": 100, "proportions": 100, "needle4": 160, "cut_normal": 80,
}  # fmt: skip
FURTHER = {name: (PROBLEMS[name], budget) for name, budget in FURTHER_BUDGETS.items()}


def run_smed(problem, seed, budget, rule):
    """As `run_pyvbmc`. The time covers the design, its surrogate, and 10,000 draws from that."""
    import medsample as ms

    common = {"vectorized": True, "random_seed": seed, "progressbar": False}
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MedsampleWarning)
        design = ms.med(
            problem.function, budget // 3, prior=problem.prior, method="smed",
            max_evals=budget, options=ms.MEDOptions(rule=rule), **common,
        )  # fmt: skip
        idata = ms.sample(design.surrogate, **common)
    cpu = time.process_time() - start
    draws = idata["posterior"]["x"].values.reshape(-1, len(problem.prior))
    return draws, ms.evidence(idata).log_z, design.n_evals, cpu, design.surrogate.reliable


def summarise(problem, runs):
    exact = problem.draw(np.random.default_rng(0), 100_000)
    gaps = [stats.ks_2samp(run[0], exact, method="asymp").statistic.max() for run in runs]
    log_z, evals, cpu, trusted = np.array([run[1:] for run in runs], dtype=float).T
    errors = np.abs(log_z - problem.log_z)
    return {
        "problem": problem.name, "runs": len(runs), "warned": len(runs) - trusted.sum(),
        "evals": np.median(evals), "cpu": np.median(cpu),
        "gap": np.median(gaps), "worst_gap": max(gaps),
        "log_z_error": np.median(errors), "worst_log_z_error": errors.max(),
    }  # fmt: skip


def print_table(title, rows):
    print(f"\n{title}\n\n| Problem | Evaluations | Gap | Error in log Z | CPU s | Runs that warn |")
    print("|---|---|---|---|---|---|")
    line = (
        "| `{problem}` | {evals:.0f} | {gap:.3f} ({worst_gap:.3f}) | {log_z_error:.3f} "
        "({worst_log_z_error:.3f}) | {cpu:.1f} | {warned:.0f} of {runs:.0f} |"
    )
    for row in rows:
        print(line.format(**row), flush=True)


def our_rows(cases, seeds, rule):
    for problem, budget in cases.values():
        yield summarise(problem, [run_smed(problem, seed, budget, rule) for seed in seeds])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rule", default="adaptive")
    parser.add_argument(
        "--further", action="store_true", help="skewed, curved or cut-off posteriors"
    )
    parser.add_argument("--pyvbmc", action="store_true", help="run the peer instead")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    cases = FURTHER if args.further else {name: (PROBLEMS[name], n) for name, n in BUDGETS.items()}
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    if args.quick:
        cases, seeds = {"banana": (PROBLEMS["banana"], 40)}, [0]
    elif not args.pyvbmc:
        run_smed(PROBLEMS["banana"], 99, 30, args.rule)  # imports and compilation are not timed
    if args.pyvbmc:
        for problem, _ in cases.values():
            row = summarise(problem, [run_pyvbmc(problem, seed) for seed in seeds])
            print_table("PyVBMC", [row])
            if not args.quick:
                records.write("PyVBMC", [row | {"version": version("pyvbmc")}])
        return
    print_table("medsample", our_rows(cases, seeds, args.rule))
    if rows := [r for r in records.read("PyVBMC") if (r["problem"] in FURTHER) == args.further]:
        versions = ", ".join(dict.fromkeys(row["version"] for row in rows))
        print_table(f"PyVBMC {versions}, as recorded and not timed beside ours", rows)


if __name__ == "__main__":
    main()

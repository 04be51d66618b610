"""The default method's energy ratio on many kinds of target, and the cost of `thin`.

python -m benchmarks.designs.quality [--quick] [--seeds 3] [--only NAME ...]
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np

import medsample as ms
from benchmarks.designs.targets import MARKS, TARGETS


def report_design(name, seeds):
    target = TARGETS[name]
    dim = target.draw(np.random.default_rng(0), 10).shape[1]
    n, budget = MARKS[name][:2] if name in MARKS else (100, 350 + 160 * dim)
    keywords = {"vectorized": True, "progressbar": False, "max_evals": budget, **target.keywords}
    runs = []
    for seed in range(seeds):
        start = time.process_time()
        design = ms.med(target.function, n, random_seed=seed, **keywords)
        seconds = time.process_time() - start
        ratio = target.energy_ratio(design.points)
        runs.append((design.n_evals, seconds, ratio, not design.reliable))
    evals, seconds, ratios, warned = np.array(runs).T
    print(
        f"| `{name}` | {n} | {budget:,} | {evals.max():,.0f} | {np.median(seconds):.1f} "
        f"| {np.median(ratios):.2f} | {ratios.max():.2f} | {warned.sum():.0f} |",
        flush=True,
    )


def report_thinning(size):
    target = TARGETS["normal10"]
    draws = target.draw(np.random.default_rng(1), size)
    tracemalloc.start()
    start = time.process_time()
    design = ms.thin(draws, 100)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    strided = [target.energy_ratio(draws[first :: size // 100]) for first in range(10)]
    print(
        f"| {size:,} | {seconds:.1f} | {peak / 1e6:.0f} "
        f"| {target.energy_ratio(design.points):.2f} | {np.mean(strided):.2f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=[*TARGETS, "thin"])
    arguments = parser.parse_args()
    names = arguments.only or (["banana", "thin"] if arguments.quick else [*TARGETS, "thin"])
    warnings.simplefilter("ignore", ms.MedsampleWarning)
    print("| Target | Points | Budget | Evaluations | CPU s | Median ratio | Worst | Warned |")
    for name in names:
        if name != "thin":
            report_design(name, 1 if arguments.quick else arguments.seeds)
    if "thin" in names:
        print("\n| Draws | CPU s | Peak MB | Energy ratio | Every k-th draw |")
        for size in [3000] if arguments.quick else [10**4, 10**5, 10**6]:
            report_thinning(size)


if __name__ == "__main__":
    main()

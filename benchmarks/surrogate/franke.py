"""Sequential MED against expected improvement on Franke's function, with 30 + 20 runs.

This is the comparison of Joseph et al. (2015), section 4.2, in the form of the function used there.

    python -m benchmarks.surrogate.franke [--seeds 20] [--quick]
"""

import argparse

import numpy as np

import medsample as ms
from benchmarks.doe.functions import FRANKE_BOUNDS, franke_squared
from medsample import doe

OPTIMUM = np.array([0.210142, 0.169208])
N_INITIAL, N_RUNS = 30, 50


def run_smed(seed, rule):
    found = ms.explore(
        franke_squared, FRANKE_BOUNDS, max_evals=N_RUNS, n_initial=N_INITIAL, rule=rule,
        random_seed=seed, progressbar=False,
    )  # fmt: skip
    return found.points


def run_improvement(start, seed):
    study = doe.sequential_design(
        franke_squared, FRANKE_BOUNDS, max_evals=N_RUNS, x0=start, batch_size=1,
        criterion="expected_improvement", maximize=True, random_seed=seed, progressbar=False,
    )  # fmt: skip
    return study.x


def measure(points):
    values = franke_squared(points)
    added = values[N_INITIAL:]
    miss = np.linalg.norm(points[values.argmax()] - OPTIMUM)
    return ((added > 0.5) & (added < 1)).sum(), doe.min_distance(points), miss


def compare(seed):
    """The three measures for each method, all from one initial design."""
    designs = {f"explore, {rule}": run_smed(seed, rule) for rule in ("adaptive", "paper")}
    start = designs["explore, paper"][:N_INITIAL]
    designs["expected improvement"] = run_improvement(start, seed)
    return {name: measure(points) for name, points in designs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    runs = [compare(seed) for seed in range(1 if args.quick else args.seeds)]
    print("| Method | New runs in 0.5 < f < 1 | Minimum distance | Best run to the optimum |")
    print("|---|---|---|---|")
    for name in runs[0]:
        middle, low, high = np.quantile([run[name] for run in runs], [0.5, 0, 1], axis=0)
        cells = (f"{a:.2g} ({b:.2g} to {c:.2g})" for a, b, c in zip(middle, low, high, strict=True))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

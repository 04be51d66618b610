"""The time to choose a batch, and the accuracy that each criterion leads to.

Run with one BLAS thread.
"""

import argparse
import time

import numpy as np
from scipy.stats import qmc

from benchmarks.doe.functions import FUNCTIONS
from medsample import doe

CRITERIA = [
    "distance",
    "bins",
    "weighted_distance",
    "entropy",
    "imse",
    "max_mse",
    "eigf",
    "cross_validation",
]
# The function, the size of the initial design, and the budget.
STUDIES = [("branin", 5, 21), ("franke", 16, 48), ("borehole", 24, 64)]


def batch_seconds(criterion, seeds):
    """Eight runs added to 120 in 11 dimensions: the last step of Loeppky et al.'s largest study."""
    x = doe.maximin_lhd(120, 11, random_seed=0)
    y = np.sin(x @ np.linspace(0.1, 2, 11))
    seconds = []
    for seed in range(seeds):
        start = time.process_time()
        doe.augment(x, 8, y=y, criterion=criterion, random_seed=seed)
        seconds.append(time.process_time() - start)
    return np.median(seconds)


def errors(criterion, name, n_initial, budget, seeds):
    """The median RMSE and largest error, in percent of the function's standard deviation."""
    function, bounds = FUNCTIONS[name]
    test = qmc.scale(qmc.Sobol(len(bounds), rng=0).random(4096), *np.transpose(bounds))
    truth, rows = function(test), []
    for seed in range(seeds):
        study = doe.sequential_design(
            function,
            bounds,
            max_evals=budget,
            n_initial=n_initial if criterion else budget,
            batch_size=8,
            criterion=criterion or "distance",
            vectorized=True,
            random_seed=seed,
            progressbar=False,
        )
        error = 100 * np.abs(study.model.predict(test) - truth) / truth.std()
        rows.append((np.sqrt(np.mean(error**2)), error.max()))
    return "{:.2g} / {:.0f}".format(*np.median(rows, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    studies, seeds = (STUDIES[:1], 1) if quick else (STUDIES, 5)
    titles = [f"{name}, {first} to {last} runs" for name, first, last in studies]
    print(f"| Criterion | Seconds a batch | {' | '.join(titles)} |\n{'|---' * (2 + len(titles))}|")
    for criterion in [None, *(["distance", "entropy"] if quick else CRITERIA)]:
        seconds = f"{batch_seconds(criterion, min(seeds, 3)):.2f}" if criterion else ""
        cells = " | ".join(errors(criterion, *study, seeds) for study in studies)
        print(f"| {criterion or 'one maximin Latin hypercube'} | {seconds} | {cells} |", flush=True)


if __name__ == "__main__":
    main()

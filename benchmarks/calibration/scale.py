"""The time and memory of a calibration, as its outputs and parameters grow.

python -m benchmarks.calibration.scale

Each size runs in a process of its own. The simulator's time is left out.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import stats

import medsample as ms

SIZES = [(10, 1_000, 500), (10, 10_000, 500), (10, 100_000, 500), (30, 1_000, 1200)]


def run(dim, n_outputs, budget):
    """A row of peaks, each with a height and a width, and the same information at every size."""
    rng, t, spent = np.random.default_rng(0), np.linspace(0, dim / 2, n_outputs), [0.0]

    def simulate(x):
        start, outputs = time.process_time(), np.zeros(n_outputs)
        for i, (height, width) in enumerate(x.reshape(-1, 2)):
            outputs += height * np.exp(-np.square((t - i - 0.5) / width))
        spent[0] += time.process_time() - start
        return outputs

    truth = np.c_[rng.uniform(1, 4, dim // 2), rng.uniform(0.2, 0.4, dim // 2)].ravel()
    observed = rng.normal(simulate(truth), 0.02 * np.sqrt(n_outputs / dim))
    prior = {f"p{i}": stats.loguniform(*[(0.01, 100), (0.05, 1)][i % 2]) for i in range(dim)}
    model = ms.Calibration(simulate, observed=observed, noise="sigma")
    prior["sigma"], start = stats.loguniform(1e-3, 100), time.process_time()
    result = ms.sample(model, prior=prior, max_evals=budget, random_seed=0, progressbar=False)
    cpu, attrs = time.process_time() - start - spent[0], result.attrs
    draws = np.array([result["posterior"][f"p{i}"].values.ravel() for i in range(dim)])
    farthest = np.abs((draws.mean(axis=1) - truth) / draws.std(axis=1)).max()
    return (
        f"| {dim} | {n_outputs:,} | {attrs['n_evals']:,} | {cpu:.0f} | "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:,.0f} | "
        f"{attrs['total_variation']:.3f} | {farthest:.1f} | "
        f"{'no' if attrs['reliable'] else 'yes'} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    print(
        "| Parameters | Outputs | Runs | CPU, s | Peak, MB | Total variation | Truth, sd | Warns |"
    )
    print("|---" * 8 + "|")
    if parser.parse_args().quick:
        print(run(2, 50, 60))
        return
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in SIZES:
            print(pool.submit(run, *size).result(), flush=True)


if __name__ == "__main__":
    main()

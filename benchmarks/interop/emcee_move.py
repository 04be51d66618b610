"""The worst error in a mode's weight on `twenty_modes`: emcee with ms.ISEPMove and without it."""

import argparse
import inspect
import time

import emcee
import numpy as np

import medsample as ms
from benchmarks.problems import PROBLEMS

PROBLEM = PROBLEMS["twenty_modes"]
CENTRES = inspect.getclosurevars(PROBLEM.function).nonlocals["means"]
WALKERS = 32


def our_move(seed):
    return ms.ISEPMove(
        PROBLEM.function,
        bounds=PROBLEM.bounds,
        vectorized=True,
        random_seed=seed,
        progressbar=False,
    )


def worst_weight_error(moves, seed, steps):
    """Walkers start uniformly in the box, and the first fifth of the steps is dropped."""
    start = np.random.default_rng(seed).uniform(*PROBLEM.bounds.T, (WALKERS, 2))
    sampler = emcee.EnsembleSampler(WALKERS, 2, PROBLEM.function, moves=moves, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, steps)
    draws = sampler.get_chain(discard=steps // 5, flat=True)
    nearest = np.linalg.norm(draws[:, None] - CENTRES, axis=2).argmin(axis=1)
    return np.abs(np.bincount(nearest, minlength=20) / len(draws) - 0.05).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    seeds, steps = (1, 100) if parser.parse_args().quick else (5, 1000)
    print("| Move | Worst weight error, by seed | Median CPU s |\n|---|---|---|")
    for name, make in (("`ms.ISEPMove`", our_move), ("emcee's default", lambda seed: None)):
        errors, seconds = [], []
        for seed in range(seeds):
            started = time.process_time()
            errors.append(f"{worst_weight_error(make(seed), seed, steps):.3f}")
            seconds.append(time.process_time() - started)
        print(f"| {name} | {', '.join(errors)} | {np.median(seconds):.1f} |")


if __name__ == "__main__":
    main()

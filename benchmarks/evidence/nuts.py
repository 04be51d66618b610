"""The error of `bridge_sampling` on conjugate PyMC models, from sets of 4 × 1,000 NUTS draws.

python -m benchmarks.evidence.nuts [--sets 5] [--models NAME ...]
"""

import argparse
import contextlib
import logging
import time

import numpy as np
import pymc as pm
import pytensor

import medsample as ms
from benchmarks.evidence.models import MODELS


def nuts(model, draws, *, tune=500, chains=4, compiled=True):
    """PyMC's own NUTS. Short runs on small models finish sooner without compiling."""
    backend = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with model, contextlib.nullcontext() if compiled else backend:
        return pm.sample(
            draws,
            tune=tune,
            chains=chains,
            cores=1,
            nuts_sampler="pymc",
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )


def report(name, model, truth, trace, sets):
    length = trace["posterior"].sizes["draw"] // sets
    results, started = [], time.process_time()
    for seed in range(sets):
        draws = trace["posterior"].isel(draw=slice(seed * length, (seed + 1) * length))
        results.append(ms.bridge_sampling(draws, model, random_seed=seed, progressbar=False))
    errors, se = np.array([(result.log_z - truth, result.se) for result in results]).T
    seconds = (time.process_time() - started) / sets
    print(
        f"| {name} | {pm.__version__} | {np.abs(errors).max():.4f} | {se.mean():.4f} "
        f"| {sum(not r.reliable for r in results)} | {seconds:.1f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--sets", type=int, default=5)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Model | PyMC | Largest error | Mean stated error | Marked unreliable | CPU s a call |")
    print("|---" * 6 + "|")
    for name in ["gamma_poisson"] if options.quick else options.models:
        model, truth, _ = MODELS[name](np.random.default_rng(0))
        if options.quick:
            report(name, model, truth, nuts(model, 300, tune=100, chains=1, compiled=False), 1)
        else:
            report(name, model, truth, nuts(model, 1000 * options.sets), options.sets)


if __name__ == "__main__":
    main()

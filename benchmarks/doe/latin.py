"""Optimised Latin hypercubes beside SMT's ESE search and SciPy's random-cd, and MaxPro designs.

Run with one BLAS thread. SMT is left out if it is not installed.
"""

import argparse
import importlib.util
import time

import numpy as np
from scipy.stats import qmc

from medsample import doe

# Measured once with R's MaxPro 4.1-2: the Latin hypercube, and then its continuous refinement.
R_MAXPRO = {(50, 5): (31.98, 27.43), (100, 10): (32.45, 29.29)}


def ese(n, d, random_seed):
    from smt.sampling_methods import LHS

    return LHS(xlimits=np.array([[0.0, 1.0]] * d), criterion="ese", seed=random_seed)(n)


def random_cd(n, d, random_seed):
    return qmc.LatinHypercube(d, optimization="random-cd", rng=random_seed).random(n)


def run(make, measure, n, d, seeds, **options):
    """The measure and CPU seconds for each seed, after a small run that loads the code."""
    make(4, 2, random_seed=0, **options)
    rows = []
    for seed in range(seeds):
        start = time.process_time()
        design = make(n, d, random_seed=seed, **options)
        seconds = time.process_time() - start
        rows.append((measure(design), seconds))
    return np.array(rows).T


def side_by_side(title, ours, peer, measure, sizes, seeds):
    print(f"\n| Size | Our {title} | Peer's | Our ms | Peer's ms | Times faster |\n{'|---' * 6}|")
    for n, d in sizes:
        value, seconds = np.median(run(ours, measure, n, d, seeds), axis=1)
        peer_value, peer_seconds = np.median(run(peer, measure, n, d, seeds), axis=1)
        print(
            f"| {n} × {d} | {value:.4g} | {peer_value:.4g} | {1e3 * seconds:.1f} "
            f"| {1e3 * peer_seconds:.0f} | {peer_seconds / seconds:.0f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    sizes = (
        [(20, 2)] if quick else [(10, 2), (20, 2), (30, 3), (50, 5), (100, 10), (300, 5), (200, 20)]
    )
    seeds = 1 if quick else 5
    if importlib.util.find_spec("smt"):
        side_by_side("φ₁₀", doe.maximin_lhd, ese, doe.phi_p, sizes, seeds)
    side_by_side("discrepancy", doe.uniform_lhd, random_cd, doe.discrepancy, sizes, seeds)

    print(f"\n| Size | Form | Median | Worst | R's MaxPro | Our seconds |\n{'|---' * 6}|")
    for (n, d), peer_values in R_MAXPRO.items():
        for latin, peer_value in zip([True, False], peer_values, strict=True):
            values, seconds = run(doe.maxpro, doe.maxpro_measure, n, d, seeds, latin=latin)
            print(
                f"| {n} × {d} | {'Latin hypercube' if latin else 'refined'} "
                f"| {np.median(values):.2f} | {values.max():.2f} | {peer_value} "
                f"| {np.median(seconds):.2f} |"
            )


if __name__ == "__main__":
    main()

"""How time and memory grow with the draws and with the number of parameters."""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

from benchmarks.problems import PROBLEMS
from benchmarks.problems.curved import funnel
from benchmarks.problems.mixtures import normal
from benchmarks.sampler.tools import measured_run, print_header, print_row, quiet_sample


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def one_run(family, size, draws):
    """In a process of its own, so that the peak memory is this run's."""
    quiet_sample(PROBLEMS["banana"].function, 0, prior=PROBLEMS["banana"].prior, draws=10)
    problem, before, peaks = family(size), peak_megabytes(), []

    def draw(rng, k):  # scoring starts here, and its memory is not the sampler's
        peaks.append(peak_megabytes())
        return problem.draw(rng, k)

    run = measured_run(replace(problem, draw=draw), 0, draws=draws)
    return run, before, peaks[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    cases = [(normal, 10, draws) for draws in (2500, 25_000, 250_000)]
    cases += [(normal, size, 2500) for size in (30, 50, 100)]
    cases += [(funnel, size, 2500) for size in (10, 20, 30)]
    if parser.parse_args().quick:
        cases = [(normal, 3, 100)]

    print_header(
        "Target", "Draws a chain", "Evaluations", "CPU s", "Peak MB", "Above the libraries",
        "Bulk ESS", "Gap", "log Z error", "Warned",
    )  # fmt: skip
    for family, size, draws in cases:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            run, before, peak = pool.submit(one_run, family, size, draws).result()
        print_row(
            f"`{family.__name__}{size}`", f"{draws:,}", f"{run['evals']:,}", f"{run['cpu']:.2f}",
            f"{peak:.0f}", f"{peak - before:.0f}", f"{run['ess']:,.0f}", f"{run['gap']:.3f}",
            f"{np.abs(run['error']):.3f}", "yes" if run["warned"] else "no",
        )  # fmt: skip


if __name__ == "__main__":
    main()

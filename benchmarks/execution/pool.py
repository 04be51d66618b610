"""Speed-up from a pool, for a likelihood that sleeps 20 ms, and what to expect on 1,000 workers.

python -m benchmarks.execution.pool [--quick] [--rounds-only]
"""

import argparse
import math
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import loky
import numpy as np

import medsample as ms
from benchmarks.problems import PROBLEMS
from medsample._execution.runner import Runner

SLEEP = 0.02
N_WORKERS = 16
METHODS = {
    "sample": partial(ms.sample, random_seed=0, progressbar=False),
    "med": partial(ms.med, n=100, random_seed=0, progressbar=False),
}


def batch_sizes(method, problem):
    """The size of each sequential round, and the CPU seconds that the algorithm itself takes."""
    with mock.patch.object(Runner, "run", autospec=True, side_effect=Runner.run) as run:
        started = time.process_time()
        method(problem.function, prior=problem.prior, vectorized=True)
        seconds = time.process_time() - started
    return [len(call.args[1]) for call in run.call_args_list], seconds


def expected_speed_up(sizes, own_seconds, workers, cost):
    """A round ends with its last evaluation, and the algorithm's own work is not shared out."""
    in_turn = sum(math.ceil(size / workers) for size in sizes)
    return (own_seconds + cost * sum(sizes)) / (own_seconds + cost * in_turn)


def report_rounds(methods, names):
    print("| method | problem | evaluations | rounds | own CPU (s) ", end="")
    print("| 16 workers, 20 ms | 1,000 workers, 1 min |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for label, method in methods.items():
        batch_sizes(method, PROBLEMS[names[0]])  # loads the compiled kernels
        for name in names:
            sizes, seconds = batch_sizes(method, PROBLEMS[name])
            gains = " | ".join(
                f"{expected_speed_up(sizes, seconds, workers, cost):.1f}"
                for workers, cost in [(N_WORKERS, SLEEP), (1000, 60)]
            )
            print(f"| {label} | {name} | {sum(sizes):,} | {len(sizes)} | {seconds:.2f} | {gains} |")


def timed(method, sleep, pool):
    def sleepy_banana(x):
        time.sleep(sleep)
        return -(x[0] ** 2) / 200 - (x[1] + 0.03 * x[0] ** 2 - 3) ** 2 / 2

    started = time.perf_counter()
    result = method(sleepy_banana, bounds=[(-40, 40), (-25, 10)], pool=pool)
    seconds = time.perf_counter() - started
    return seconds, result.points if isinstance(result, ms.Design) else result["posterior"]["x"]


def report_speed_up(methods, sleep, started_pool, count):
    print("\n| method | serial (s) | started (s) | speed-up | with start-up (s) | speed-up |")
    print("|---|--:|--:|--:|--:|--:|")
    for label, method in methods.items():
        (one, expected), *others = (
            timed(method, sleep, pool) for pool in (None, started_pool, count)
        )
        for _, points in others:
            np.testing.assert_array_equal(points, expected)
        cells = " | ".join(f"{seconds:.1f} | {one / seconds:.1f}" for seconds, _ in others)
        print(f"| {label} | {one:.1f} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--rounds-only", action="store_true")
    parser.add_argument("--method", choices=METHODS)
    options = parser.parse_args()
    methods = {options.method: METHODS[options.method]} if options.method else METHODS
    if options.quick:
        warnings.simplefilter("ignore", ms.MedsampleWarning)
        methods = {"med": partial(METHODS["med"], n=20, max_evals=200)}
        report_rounds(methods, ["banana"])
        with ThreadPoolExecutor(N_WORKERS) as threads:
            report_speed_up(methods, 0.001, threads, 2)
        return
    report_rounds(methods, ["banana", "twenty_modes", "normal10", "galaxy_3E"])
    if not options.rounds_only:
        with loky.ProcessPoolExecutor(N_WORKERS) as pool:
            list(pool.map(_import_and_wait, range(N_WORKERS)))
            report_speed_up(methods, SLEEP, pool, N_WORKERS)


def _import_and_wait(_):
    __import__("medsample._execution.worker")
    time.sleep(5)  # long enough for every worker to get one of these


if __name__ == "__main__":
    main()

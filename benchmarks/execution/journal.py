"""What the evaluator and the journal cost, and how replay and the file grow.

python -m benchmarks.execution.journal [--quick]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._target.parameters import describe_parameters

P = 5


def gaussian(x):
    return -0.5 * np.square(x).sum(axis=-1)


def sleeps_1ms(x):
    time.sleep(1e-3)
    return 0.0


def computes_1ms(x):
    until = time.thread_time() + 1e-3
    while time.thread_time() < until:
        pass
    return 0.0


def run(function, n, batch, shuffled=False, **options):
    """Wall and CPU seconds for n evaluations, with the opening and closing of any journal."""
    x = np.random.default_rng(0).uniform(-1, 1, (n, P))
    if shuffled:
        x = np.random.default_rng(1).permutation(x)
    parameters = describe_parameters(bounds=[(-1, 1)] * P)
    wall, cpu = time.perf_counter(), time.process_time()
    with Evaluator(function, parameters, Execution(progressbar=False, **options)) as evaluator:
        for start in range(0, n, batch):
            evaluator(x[start : start + batch], remember=False)
    return np.array([time.perf_counter() - wall, time.process_time() - cpu])


def report_evaluator(n):
    print("| without a journal | CPU (µs) |\n|---|--:|")
    for label, count, batch, vectorized in [
        ("an evaluation, vectorised", 10 * n, 10_000, True),
        ("an evaluation, one point a call", n, 10_000, False),
        ("a batch of one point", n // 10, 1, True),
    ]:
        function = (lambda x: x[:, 0]) if vectorized else (lambda x: 0.0)
        _, seconds = run(function, count, batch, vectorized=vectorized)
        print(f"| {label} | {1e6 * seconds / count:.2f} |")


def report_overhead(folder, n, repeats):
    print("\n| 1 ms function | wall time with the journal | CPU added an evaluation (µs) |")
    print("|---|--:|--:|")
    for function in (sleeps_1ms, computes_1ms):
        paths = [folder / f"{function.__name__}{i}" for i in range(repeats)]
        pairs = [(run(function, n, 100), run(function, n, 100, checkpoint=path)) for path in paths]
        slower = np.median([on[0] / off[0] - 1 for off, on in pairs])
        added = np.median([on[1] - off[1] for off, on in pairs]) / n
        print(f"| {function.__name__} | {slower:+.1%} | {1e6 * added:.0f} |")


def report_growth(folder, sizes):
    print("\n| evaluations | write (s) | replay (s) | replay in another order (s) | file (MB) |")
    print("|--:|--:|--:|--:|--:|")
    for n in sizes:
        path = folder / f"growth{n}"
        cells = " | ".join(
            f"{run(gaussian, n, 1000, shuffled, vectorized=True, checkpoint=path)[1]:.3f}"
            for shuffled in (False, False, True)
        )
        print(f"| {n:,} | {cells} | {path.stat().st_size / 1e6:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    report_evaluator(10_000 if quick else 100_000)
    with tempfile.TemporaryDirectory() as folder:
        report_overhead(Path(folder), *((200, 1) if quick else (3000, 5)))
        report_growth(Path(folder), [10**3, 10**4] if quick else [10**4, 10**5, 10**6])


if __name__ == "__main__":
    main()

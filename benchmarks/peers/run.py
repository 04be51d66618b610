"""One run of one sampler, in a process of its own. `compare.py` starts it."""

import json
import os
import resource
import signal
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.measures import measure
from benchmarks.peers.samplers import SAMPLERS, warm_up
from benchmarks.problems import PROBLEMS

SETUP_SECONDS = 300  # allowed outside the cap, for imports, compilation and the measures


class Counted:
    def __init__(self, function):
        self.function, self.count = function, 0

    def __call__(self, x):
        self.count += len(x)
        return self.function(x)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def save(path, record):
    """Write the whole file or none of it, so that an interrupted benchmark resumes cleanly."""
    partial_path = path.with_suffix(".part")
    partial_path.write_text(json.dumps(record, indent=1) + "\n")
    partial_path.replace(path)


def timed_run(path, sampler, problem, seed, cap, quick=False):
    record = {"sampler": sampler, "problem": problem, "seed": seed, "cap": cap}
    problem, adapter = PROBLEMS[problem], SAMPLERS[sampler][1]
    if quick and sampler == "emcee":
        adapter = partial(adapter, steps=1000)
    # The timer below cannot interrupt compiled code that never returns; this limit can.
    limit = int(2 * cap) + SETUP_SECONDS
    resource.setrlimit(resource.RLIMIT_CPU, (limit, resource.getrlimit(resource.RLIMIT_CPU)[1]))
    record["version"] = warm_up(sampler, problem, seed)
    log_likelihood, start = Counted(problem.function), time.process_time()

    def costs():
        cpu = time.process_time() - start
        return {"evals": log_likelihood.count, "cpu": cpu, "peak_mb": peak_megabytes()}

    def give_up(*_):
        save(path, record | costs() | {"status": "unfinished"})
        os._exit(0)  # a sampler could catch an exception

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, cap)
    result = adapter(log_likelihood, problem.prior, seed)
    signal.setitimer(signal.ITIMER_PROF, 0)
    record |= costs() | {"status": "finished"}
    save(path, record | measure(problem, result, path.parent))


def cold_start(path, problem):
    """The CPU time from the start of Python to medsample's first result."""
    SAMPLERS["medsample"][1](PROBLEMS[problem].function, PROBLEMS[problem].prior, 0)
    save(path, {"problem": problem, "cpu": time.process_time(), "peak_mb": peak_megabytes()})


if __name__ == "__main__":
    task = {"timed_run": timed_run, "cold_start": cold_start}[sys.argv[1]]
    task(Path(sys.argv[2]), **json.loads(sys.argv[3]))

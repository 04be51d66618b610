"""Kill real processes, resume, and compare with an unbroken run."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from costly_tools import BOUNDS, Counted, gaussian

import medsample as ms
from medsample._execution.same_function import count_probes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and /proc")

# Each evaluation leaves a line of its own, which names its process.
JOB = """
import os, signal, sys, time
import medsample as ms
from costly_tools import BOUNDS, gaussian

signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
method, journal, log, workers = sys.argv[1:]

def function(x):
    time.sleep(0.005)
    with open(log, "a") as file:
        file.write(f"{os.getpid()}\\n")
    return gaussian(x), {"sum": x.sum()}

options = dict(bounds=BOUNDS, checkpoint=journal, pool=int(workers) or None, progressbar=False)
if method == "sample":
    ms.sample(function, draws=400, **options)
else:
    ms.med(function, 30, **options)
"""


def with_blob(x):
    return gaussian(x), {"sum": x.sum()}


def interrupt(method, journal, workers, after, how, delay):
    """Start a job, signal it `delay` seconds after `after` are stored, and return its log."""
    log = journal.with_name("log")
    log.write_text("")
    command = [sys.executable, "-c", JOB, method, journal, log, str(workers)]
    with subprocess.Popen(
        command, cwd=Path(__file__).parent, start_new_session=True, stderr=subprocess.DEVNULL
    ) as job:
        while not journal.exists() or len(ms.read_journal(journal)) < after:
            assert job.poll() is None
            time.sleep(0.02)
        time.sleep(delay)
        # A terminal sends Ctrl-C to the workers too; a kill may well spare them.
        (os.killpg if how == signal.SIGINT else os.kill)(job.pid, how)
        assert job.wait(120) == -how
    return log.read_text().split()


def is_running(pid):
    try:
        return Path(f"/proc/{int(pid)}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def run(method, function, **options):
    options |= {"bounds": BOUNDS, "progressbar": False}
    if method == "med":
        design = ms.med(function, 30, **options)
        return design.points, design.log_density, design.blobs["sum"], design.n_evals
    result = ms.sample(function, draws=400, **options)
    draws, blob = result["posterior"]["x"].values, result["blobs"]["sum"].values
    return draws, blob, ms.evidence(result).log_z, result.attrs["n_evals"]


@pytest.mark.parametrize(
    ("method", "stops", "most"),
    [
        ("sample", [(signal.SIGKILL, 1), (signal.SIGINT, 2)], 100),
        ("med", [(signal.SIGKILL, 0)], 60),
    ],
)
def test_a_run_stopped_at_random_moments_ends_like_an_unbroken_one(method, stops, most, tmp_path):
    rng, journal, n_stored = np.random.default_rng(6), tmp_path / "run.sqlite", 0
    for how, workers in stops:
        after, delay = n_stored + rng.integers(most // 2, most), rng.uniform(0, 0.03)
        log = interrupt(method, journal, workers, after, how, delay)
        n_probes = count_probes(n_stored, looks_changed=False)
        n_before, n_stored = n_stored, len(ms.read_journal(journal))
        n_lost = len(log) - n_probes - (n_stored - n_before)
        assert n_stored >= after
        assert how == signal.SIGKILL or n_lost <= workers  # one a process is in flight
        until = time.monotonic() + 60
        while any(map(is_running, set(log))):
            assert time.monotonic() < until, "workers outlived their run"
            time.sleep(0.05)

    function = Counted(with_blob)
    resumed = run(method, function, checkpoint=journal)
    unbroken = run(method, with_blob, random_seed=ms.read_journal(journal).random_seed)
    np.testing.assert_equal(resumed, unbroken)
    assert function.count == unbroken[-1] - n_stored + count_probes(n_stored, looks_changed=True)


def test_ctrl_c_as_a_chunk_is_sent_does_not_lose_it(tmp_path):
    class Interrupted(ThreadPoolExecutor):
        n_sent = 0

        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.n_sent += 1
            if self.n_sent == 5:
                signal.raise_signal(signal.SIGINT)
            return future

    function, journal = Counted(gaussian), tmp_path / "run.sqlite"
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Interrupted(1) as pool, pytest.raises(KeyboardInterrupt):
            ms.sample(function, bounds=BOUNDS, pool=pool, checkpoint=journal, progressbar=False)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(ms.read_journal(journal)) == function.count

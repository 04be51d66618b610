"""Run medsample beside emcee, dynesty, nautilus, pocoMC and PyMC's SMC, and compare them.

    python -m benchmarks.peers.compare --output report

Only medsample runs, unless --samplers names others (pip install --group peers). The runs replace
their rows in results/, from which the tables and charts are made.

Each run has its own process and one thread, and is saved when it ends. Run the command again
to resume: it repeats only runs that failed, or that were stopped by a lower cap than today's.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from itertools import product
from pathlib import Path

from benchmarks.peers.records import RESULTS
from benchmarks.peers.run import save
from benchmarks.peers.samplers import SAMPLERS
from benchmarks.peers.tables import OURS, markdown, record, summarise
from benchmarks.problems import STANDARD

ROOT = Path(__file__).parents[2]
DEFAULT_PROBLEMS = [
    "banana", "three_normals", "twenty_modes", "normal10", "normal30", "unequal_modes",
    "hidden_mode", "funnel10", "galaxy_2E", "galaxy_3E", "galaxy_3UE",
]  # fmt: skip
ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1"}
COLD_START = "cold-start.json"


def in_subprocess(task, path, arguments, environment):
    """Run a task of run.py. Return None, or the reason why it failed."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.peers.run",
        task,
        path.resolve(),
        json.dumps(arguments),
    ]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode == 0:
        return None
    print(done.stderr[-3000:], file=sys.stderr)
    return f"exit code {done.returncode}: " + "".join(done.stderr.strip().splitlines()[-1:])


def run_path(folder, sampler, problem, seed):
    return folder / f"{sampler}.{problem}.{seed}.json"


def is_due(path, cap):
    if not path.exists():
        return True
    run = json.loads(path.read_text())
    return run["status"] == "failed" or (run["status"] == "unfinished" and run["cap"] < cap)


def due_runs(args):
    installed = [name for name in args.samplers if find_spec(SAMPLERS[name][0])]
    for name in args.samplers:
        if name not in installed:
            print(f"Skipping {name}: not installed (pip install --group peers)", file=sys.stderr)
    due = []
    for seed, problem, sampler in product(args.seeds, args.problems, installed):
        path = run_path(args.runs, sampler, problem, seed)
        if sampler in args.redo:
            path.unlink(missing_ok=True)
        if is_due(path, args.cap):
            due.append({"sampler": sampler, "problem": problem, "seed": seed})
    return due


def run_all(args, scratch):
    """Make the runs that are due, one at a time, and record them. Return how many failed."""
    args.runs.mkdir(parents=True, exist_ok=True)
    due, environment, failures = due_runs(args), os.environ | ONE_THREAD, 0
    if args.cold_start and any(job["sampler"] == "medsample" for job in due):
        print("medsample's cold start", file=sys.stderr)
        environment["NUMBA_CACHE_DIR"] = str(scratch / "numba")  # empty now, warm for the rest
        path = args.runs / COLD_START
        failures += bool(in_subprocess("cold_start", path, {"problem": "banana"}, environment))
    for number, job in enumerate(due, 1):
        path = run_path(args.runs, **job)
        options = {"cap": args.cap, "quick": args.quick}
        if error := in_subprocess("timed_run", path, job | options, environment):
            save(path, job | {"status": "failed", "error": error})
            failures += 1
        paths = [run_path(args.runs, **job | {"seed": seed}) for seed in args.seeds]
        if all(each.exists() for each in paths):
            record([json.loads(each.read_text()) for each in paths], args.results)
        run = json.loads(path.read_text())
        detail = error or f"{run['evals']:,} evaluations, {run['cpu']:.1f} s"
        print(f"[{number}/{len(due)}] {path.stem} {run['status']}: {detail}", file=sys.stderr)
    return failures


def report(args):
    summary = summarise(args.problems, args.results)
    if not summary:
        sys.exit(f"{args.results} has no result on the chosen problems.")
    cold_path = args.runs / COLD_START
    cold = json.loads(cold_path.read_text()) if cold_path.exists() else None
    text = markdown(summary, cold)
    print(text)
    if args.output:
        from benchmarks.peers.charts import draw_charts

        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "peers-tables.md").write_text(text, encoding="utf-8")
        draw_charts(summary, args.output, headline_only=args.quick)


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    names = {"nargs": "+", "metavar": "NAME"}
    add("--samplers", **names, choices=SAMPLERS, default=[OURS], help="to run, of %(choices)s")
    add("--problems", **names, choices=STANDARD, default=DEFAULT_PROBLEMS, help="of %(choices)s")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="default: 0 1 2")
    add("--cap", type=float, default=600, help="CPU seconds for one run (default: 600)")
    add("--redo", **names, choices=SAMPLERS, default=[], help="samplers to run afresh")
    add("--runs", type=Path, default=ROOT / "benchmarks/runs", help="the folder of saved runs")
    add("--output", type=Path, help="a folder for the tables and charts")
    add("--report-only", action="store_true", help="run nothing; report the recorded results")
    add("--no-cold-start", dest="cold_start", action="store_false", help="use the present cache")
    add("--quick", action="store_true", help="medsample and a short emcee run; nothing is kept")
    args = parser.parse_args()
    args.samplers, args.results = list(dict.fromkeys(args.samplers + args.redo)), RESULTS
    if not 0 < args.cap < float("inf"):
        parser.error("--cap must be a positive number of seconds")
    if min(args.seeds) < 0:
        parser.error("--seeds must not be negative")
    return args


def main():
    args = parse_arguments()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if args.quick:
            args.samplers, args.problems, args.seeds = ["medsample", "emcee"], ["banana"], [0]
            args.runs, args.output, args.cold_start = scratch, args.output or scratch, False
            args.results = shutil.copytree(RESULTS, scratch / "results")
        failures = 0 if args.report_only else run_all(args, scratch)
        report(args)
    return f"{failures} of the runs failed." if failures else 0


if __name__ == "__main__":
    sys.exit(main())

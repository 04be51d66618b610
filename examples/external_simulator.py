"""Calibrate a simulator that is a separate program, which reads one file and writes another."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import medsample as ms

# It stands in for your own program: the concentration of a drug in the blood after one dose.
PROGRAM = """
import sys

absorption, clearance, volume = map(float, open(sys.argv[1]).read().split())
gut, blood, step = 100.0, 0.0, 0.02
with open(sys.argv[2], "w") as table:
    print("hour,concentration", file=table)
    for tick in range(1, 1201):
        gut /= 1 + step * absorption
        blood = (blood + step * absorption * gut) / (1 + step * clearance / volume)
        if tick % 25 == 0:
            print(f"{tick / 50},{blood / volume!r}", file=table)
"""
TRUTH = {"absorption": 1.2, "clearance": 4.0, "volume": 30.0, "sigma": 0.08}
PRIOR = {
    "absorption": stats.loguniform(0.5, 10),
    "clearance": stats.loguniform(0.1, 100),
    "volume": stats.loguniform(10, 1000),
    "sigma": stats.loguniform(0.01, 1),  # the noise: the program never sees it
}


def simulate(x, program):
    """One run, in a folder of its own, so that several can go at once with `pool`."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "input.txt"), x, fmt="%.17g")
        command = [sys.executable, "-S", "-I", program, "input.txt", "output.csv"]
        subprocess.run(command, cwd=folder, check=True)
        return pd.read_csv(Path(folder, "output.csv"), index_col="hour")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "dose.py")
        program.write_text(PROGRAM)
        # The data stop after 12 hours. The program's later outputs are predictions.
        curve = simulate(list(TRUTH.values())[:3], program).loc[:12]
        observed = curve + np.random.default_rng(0).normal(0, TRUTH["sigma"], curve.shape)

        result = ms.sample(
            ms.Calibration(simulate, observed=observed, noise="sigma"),
            prior=PRIOR,
            args=(program,),
            max_evals=75,
            checkpoint=Path(folder, "runs.sqlite"),  # keep it, and a killed run resumes from it
            catch=subprocess.CalledProcessError,  # a crash is then a failed run
            draws=1000,
            random_seed=0,
        )

    for name, truth in TRUTH.items():
        low, high = np.quantile(result["posterior"][name], [0.025, 0.975])
        print(f"{name:10} {low:7.3f} to {high:7.3f}, simulated with {truth}")
    print(ms.evidence(result))

    result = ms.predict(result)
    low, high = np.quantile(result["predictions"]["concentration"].sel(hour=24), [0.025, 0.975])
    print(f"After 24 hours: {low:.3f} to {high:.3f}, from {result.attrs['n_evals']} runs in all")
    ms.plot_run(result).savefig("external_simulator.png")

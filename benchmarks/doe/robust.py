"""Rerun Tables 6 and 7 of Gu (2016): designs and models for robust parameter design.

python -m benchmarks.doe.robust [--quick]
"""

import argparse
import time

import numpy as np
from scipy import stats
from scipy.stats import qmc

from medsample import doe

NAMES = ("maximin", "transformed", "MED", "MED, 1 start")
TABLE_6 = {40: (2.13e-4, 1.66e-4, 1.21e-4, 1.21e-4), 80: (6.61e-3, 5.37e-3, 5.20e-3, 5.20e-3)}
TABLE_7 = {"Kriging": (6.53, 5.57, 5.41, 5.41), "NonstationaryKriging": (6.44, 5.09, 4.97, 4.97)}


def noise_pair(n):
    """The normal of (3.3.14), and the same truncated to [0, 1]."""
    sd = (1 - 1 / n) / (2 * stats.norm.ppf(1 - 0.5 / n))
    return stats.norm(0.5, sd), stats.truncnorm(-0.5 / sd, 0.5 / sd, 0.5, sd)


def designs(n, p, seed):
    """The designs, for p control factors and p noise factors."""
    noise = [noise_pair(n)[0]] * p
    return (
        doe.maximin_lhd(n, 2 * p, random_seed=seed),
        doe.robust_design(n, p, noise, method="transformed", random_seed=seed),
        doe.robust_design(n, p, noise, random_seed=seed),
        doe.robust_design(n, p, noise, n_starts=1, random_seed=seed),
    )


def ishigami(unit):
    """(3.5.1), with A = 5 and B = 1. The second noise factor is inert."""
    x1, x2, z1, _ = np.pi * (2 * unit.T - 1)
    return np.sin(x1) + 5 * np.sin(x2) ** 2 + z1**4 * np.sin(x1)


def table_6(n, p, seeds, **accuracy):
    prior = [stats.expon()] * p + [stats.expon(scale=0.1)] * p
    weight = [noise_pair(n)[1]] * p
    scores = np.array(
        [
            [doe.bayesian_imse(x, p, weight, prior=prior, **accuracy) for x in designs(n, p, seed)]
            for seed in seeds
        ]
    )
    print(f"\nBayesian IMSE, n = {n}: median, and percent below maximin (median, range)")
    for name, column, printed in zip(NAMES, scores.T, TABLE_6[n], strict=True):
        gain = 100 * (1 - column / scores[:, 0])
        print(
            f"  {name:13}{np.median(column):10.2e}{np.median(gain):4.0f} ({gain.min():.0f} to "
            f"{gain.max():.0f})   thesis {printed:.2e}"
        )


def table_7(seeds):
    normal, truncated = noise_pair(40)
    levels = qmc.Sobol(4, scramble=False).random(512)[1:401]
    tests = [np.hstack([levels[:, :2], f.ppf(levels[:, 2:])]) for f in (normal, truncated)]
    models = doe.Kriging(), doe.NonstationaryKriging([normal] * 2)
    errors = np.empty((2, 2, len(NAMES), len(seeds)))
    for run, seed in enumerate(seeds):
        for column, x in enumerate(designs(40, 2, seed)):
            for row, model in enumerate(models):
                model.fit(x, ishigami(x))
                squares = [(model.predict(points) - ishigami(points)) ** 2 for points in tests]
                errors[:, row, column, run] = np.sqrt(np.mean(squares, axis=1))
    for label, table in zip(("normal", "truncated normal"), errors, strict=True):
        print(f"\nIshigami RMSPE, {label} test points: median (quartiles), wins over the first")
        for (model, printed), row in zip(TABLE_7.items(), table, strict=True):
            for name, values, thesis in zip(NAMES, row, printed, strict=True):
                low, middle, high = np.percentile(values, [25, 50, 75])
                print(
                    f"  {model:21}{name:13}{middle:6.2f} ({low:.2f}, {high:.2f})"
                    f"{(values < table[0, 0]).sum():4} of {len(seeds)}   thesis {thesis}"
                )


def timings():
    noise = [noise_pair(40)[0]] * 2
    x = doe.robust_design(40, 2, noise, random_seed=0)
    model = doe.NonstationaryKriging(noise)
    print("\nCPU seconds at n = 40, p = q = 2")
    for name, call in {
        "robust_design": lambda: doe.robust_design(40, 2, noise, random_seed=0),
        "bayesian_imse": lambda: doe.bayesian_imse(x, 2, noise),
        "NonstationaryKriging.fit": lambda: model.fit(x, ishigami(x)),
        "robust_setting": lambda: doe.robust_setting(model, 2, noise, target=2),
    }.items():
        start = time.process_time()
        call()
        print(f"  {name:26}{time.process_time() - start:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed and coarse integrals")
    if parser.parse_args().quick:
        table_6(40, 2, range(1), n_thetas=32, n_nodes=1024)
        table_7(range(1))
        return
    table_6(40, 2, range(20))
    table_6(80, 4, range(10))
    table_7(range(20))
    timings()


if __name__ == "__main__":
    main()

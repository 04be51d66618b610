"""The CPU time of one draw of ms.ISEP against one of pm.Metropolis on the same variables.

Each step is tuned and then timed with no trace, in alternating rounds. On a subset, an untimed
pm.Metropolis moves the other variables. `--quick` runs one small model without compiling it.
"""

import argparse
import time

import numpy as np
import pymc as pm
import pytensor

import medsample as ms


def two_modes():
    return [pm.NormalMixture("x", w=[0.3, 0.7], mu=[-5, 5], sigma=0.5)], None


def location(n_observations):
    """One cheap or costly parameter: the case that suits pm.Metropolis best."""
    data = np.random.default_rng(0).normal(1, 2, n_observations)
    mu, sd = pm.Normal("mu", 0, 10), pm.HalfNormal("sd", 5, initval=2.0)
    pm.Normal("y", mu, sd, observed=data)
    return [mu, sd], [mu]


def coupled():
    """Jumps on `x` alone mostly fail, so the step takes its costliest path."""
    y = pm.Normal("y")
    x = pm.Normal("x", y, 0.1)
    return [y, x], [x]


def eight_schools():
    mu, tau, z = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), pm.Normal("z", shape=8)
    sd, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
    pm.Normal("y", mu + tau * z, sd, observed=effects)
    return [mu, tau, z], [mu, tau]


MODELS = {
    "two modes": two_modes,
    "normal, 20 data": lambda: location(20),
    "normal, 20,000 data": lambda: location(20_000),
    "coupled pair": coupled,
    "eight schools": eight_schools,
}


def advance(step, other_step, point, draws):
    """The last point, and the microseconds that a draw of `step` took."""
    seconds = 0.0
    for _ in range(draws):
        started = time.process_time()
        point, _ = step.step(point)
        seconds += time.process_time() - started
        if other_step:
            point, _ = other_step.step(point)
    return point, 1e6 * seconds / draws


def compare(model, variables, draws, rounds):
    steps = ms.ISEP(variables, progressbar=False), pm.Metropolis(variables, rng=0)
    others = [variable for variable in model.free_RVs if variable not in variables]
    other_step = others and pm.Metropolis(others, rng=1)
    points = [advance(step, other_step, model.initial_point(), draws // 2)[0] for step in steps]
    times = np.empty((rounds, 2))
    for step in steps:
        step.stop_tuning()
    for row in times:
        for i, step in enumerate(steps):
            points[i], row[i] = advance(step, other_step, points[i], draws)
    return np.median(times, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    draws, rounds = (100, 1) if arguments.quick else (1024, 5)
    if arguments.quick:
        pytensor.config.mode, pytensor.config.cxx = "FAST_COMPILE", ""
    np.seterr(over="ignore")  # within pm.Metropolis
    print(f"PyMC {pm.__version__}, microseconds a draw\n")
    print("| Model | Variables | ISEP | Metropolis | Ratio |\n|---|---|---|---|---|")
    for name in arguments.models[:1] if arguments.quick else arguments.models:
        with pm.Model() as model:
            everything, subset = MODELS[name]()
            for variables in filter(None, (everything, subset)):
                ours, theirs = compare(model, variables, draws, rounds)
                which = "all" if variables is everything else ", ".join(map(str, variables))
                row = f"| {name} | {which} | {ours:.0f} | {theirs:.0f} | {ours / theirs:.2f} |"
                print(row, flush=True)


if __name__ == "__main__":
    main()

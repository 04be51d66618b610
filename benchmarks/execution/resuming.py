"""How often a resumed run notices a random change of its function, and how often it cries wolf.

python -m benchmarks.execution.resuming [--quick]
"""

import argparse
import shutil
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.special import logsumexp, softmax

import medsample as ms
from medsample._execution.evaluator import Evaluator
from medsample._execution.gradients import WithGradient
from medsample._execution.settings import Execution
from medsample._target.parameters import describe_parameters

NOISE = 0.5


class Mixture:
    """Up to three normal modes, cut by a plane that takes a fifth of their mass."""

    def __init__(self, dim, n_modes, rng):
        self.dim, self.bounds = dim, [(-10, 10)] * dim
        self.means, self.sds = rng.uniform(-5, 5, (n_modes, dim)), rng.uniform(0.4, 1, n_modes)
        self.weights = rng.dirichlet([4] * n_modes)
        mode = rng.choice(n_modes, 4000, p=self.weights)
        draws = self.means[mode] + self.sds[mode, None] * rng.normal(size=(4000, dim))
        self.cut = beyond_plane(draws, 0.2, rng)
        self.draws = draws[~self.cut(draws)]

    def terms(self, x):
        squares = np.square(x[:, None] - self.means).sum(axis=2) / self.sds**2
        return np.log(self.weights) - self.dim * np.log(self.sds) - squares / 2

    def uncut(self, x):
        return logsumexp(self.terms(x), axis=1)

    def __call__(self, x):
        return np.where(self.cut(x), -np.inf, self.uncut(x))

    def gradient(self, x):
        pulls = (self.means - x[:, None]) / self.sds[:, None] ** 2
        return (softmax(self.terms(x), axis=1)[..., None] * pulls).sum(axis=1)


def beyond_plane(draws, share, rng):
    direction = rng.normal(size=draws.shape[1])
    edge = np.quantile(draws @ direction, 1 - share)
    return lambda x: x @ direction > edge


def in_ball(draws, share, rng):
    centre = rng.choice(draws)
    radius = np.quantile(np.linalg.norm(draws - centre, axis=1), share)
    return lambda x: np.linalg.norm(x - centre, axis=1) < radius


def changes(f, rng):
    """Each touches between 2% and 30% of the mass, evenly on a log scale, or else a whole mode."""
    share, mode = np.exp(rng.uniform(np.log(0.02), np.log(0.3))), rng.choice(f.draws)[None]
    plane, ball = beyond_plane(f.draws, share, rng), in_ball(f.draws, share, rng)
    heights = np.log(3) * (np.arange(len(f.means)) == f.terms(mode).argmax())
    step = 0.3 * f.sds.mean() * np.eye(f.dim)[rng.integers(f.dim)]
    return {
        "none": f,
        "a shift of 0.3 sd": lambda x: f(x - step),
        "one mode tripled": lambda x: np.where(
            f.cut(x), -np.inf, logsumexp(f.terms(x) + heights, 1)
        ),
        "a constraint added": lambda x: np.where(plane(x), -np.inf, f(x)),
        "a constraint lifted": f.uncut,
        "a ball's density tripled": lambda x: f(x) + np.log(3) * ball(x),
    }


class Program:
    """Stands for a program outside Python: its fingerprint shows its `label` alone."""

    def __init__(self, function, label, noise, rng):
        self.function, self.label, self.noise, self.rng, self.count = function, label, noise, rng, 0

    def __getstate__(self):
        return self.label

    def __call__(self, x):
        self.count += len(x)
        return self.function(x) + self.noise * self.rng.normal(size=len(x))


class Slopes(Program):
    def __call__(self, x):
        return self.function(x)


def is_refused(function, target, path):
    copy = shutil.copy(path, path.with_suffix(".copy"))
    execution = Execution(vectorized=True, checkpoint=copy, progressbar=False)
    try:
        with Evaluator(function, describe_parameters(bounds=target.bounds), execution):
            return False
    except ValueError as error:
        assert "function has changed" in str(error), error
        return True


def measure(name, noise, call, seed, n_changes, folder, found):
    rng = np.random.default_rng(seed)
    target, path = Mixture((2, 4, 8)[seed % 3], 1 + seed // 3 % 3, rng), folder / f"{name}{seed}"
    slopes = Slopes(target.gradient, "", 0, rng) if call.get("method") == "hamiltonian" else None
    ms.sample(
        Program(target, "old", noise, rng), bounds=target.bounds, gradient=slopes, vectorized=True,
        checkpoint=path, random_seed=seed, progressbar=False, **call,
    )  # fmt: skip
    found[name, "size"].append(len(ms.read_journal(path)))
    for _ in range(n_changes):
        for change, function in changes(target, rng).items():
            for label in ("new", "old"):
                program = Program(function, label, noise, rng)
                called = WithGradient(program, slopes) if slopes else program
                found[name, change, label].append(is_refused(called, target, path))
                if change == "none":
                    found[name, "cost", label].append(program.count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    journals = {
        "exact": (0, {"draws": 500, "method": "exact"}),
        "noisy": (NOISE, {"draws": 500, "method": "exact"}),
        "Hamiltonian": (0, {"max_evals": 10_000, "method": "hamiltonian"}),
        "surrogate": (0, {"max_evals": 200, "draws": 100, "method": "surrogate"}),
    }
    if quick:
        journals = {"exact": journals["exact"]}
    found = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, (noise, call) in journals.items():
            for seed in range(1 if quick else 9):
                measure(name, noise, call, seed, 1 if quick else 3, Path(folder), found)

    def row(title, cell):
        print(f"| {title} | {' | '.join(map(cell, journals))} |")

    def pair(key, summary, form):
        return lambda name: " / ".join(
            form.format(summary(found[name, key, k])) for k in ("new", "old")
        )

    row("", str)
    print("|---|" + "--:|" * len(journals))
    row("evaluations stored, median", lambda name: f"{np.median(found[name, 'size']):,.0f}")
    row("evaluated again if unchanged, mean", pair("cost", np.mean, "{:.0f}"))
    for change in dict.fromkeys(key[1] for key in found if key[1] not in ("size", "cost")):
        row(f"refused: {change}", pair(change, np.mean, "{:.0%}"))


if __name__ == "__main__":
    main()

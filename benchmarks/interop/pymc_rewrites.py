"""What each of our rewrites of a PyMC graph saves: the CPU time without it, over that with it.

Each model's value is timed on 128 points, and its gradient on 32, as the routes ask for them.
The two forms alternate, and the least of the rounds counts. `--quick` times one small model once.
"""

import argparse
import copy
import time
from unittest.mock import patch

import numpy as np
import pymc as pm

from benchmarks.gradients.problems import item_response, varying_intercepts
from medsample._interop.pymc.graph import BatchFunction
from medsample._interop.pymc.model import FlatModel
from medsample._interop.pymc.numpy_ops import FORMS
from medsample._interop.pymc.point_masses import without_point_masses

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(100, 3)), RNG.normal(size=100)


def regression():
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Normal("b", shape=3), pm.HalfNormal("sd"), observed=Y)
    return model


def mixture():
    with pm.Model() as model:
        weights, means = pm.Dirichlet("w", np.ones(3)), pm.Normal("m", shape=3)
        pm.NormalMixture("y", w=weights, mu=means, sigma=pm.HalfNormal("sd"), observed=Y)
    return model


def survival():
    """Truncated times, with a censored effect and a bounded share."""
    with pm.Model() as model:
        effects = pm.Censored("effects", pm.Normal.dist(), 0, None, shape=3)
        rate = pm.Beta("share", 2, 2) * pm.math.exp(pm.math.clip(X @ effects, -3, 3))
        pm.Truncated("y", pm.Exponential.dist(rate), upper=5, observed=np.abs(Y))
    return without_point_masses(model)


def ordinal():
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 0, 1], transform=pm.distributions.transforms.ordered)
        eta, grades = X @ pm.Normal("b", shape=3), np.digitize(Y, [-1, 0, 1])
        pm.OrderedLogistic("y", eta=eta, cutpoints=cuts, observed=grades, compute_p=False)
    return model


def change_point():
    with pm.Model() as model:
        after = (pm.Normal("time") < X[:, 0]).astype("float64")
        pm.Normal("y", pm.Normal("jump") * after, observed=Y)
    return model


MODELS = (regression, change_point, mixture, survival, ordinal, varying_intercepts, item_response)


class Spy:
    """Takes a form's place, and notes whether it would have applied."""

    def __init__(self, form):
        self.form, self.applies = form, False

    def __call__(self, node):
        self.applies |= self.form(node) is not None


def linked_again(function, x):
    """A copy, which takes the forms that are in force at its first call."""
    twin = copy.copy(function)
    twin(x)
    return twin


def seconds(function, x):
    started = time.process_time()
    function(x)
    return time.process_time() - started


def ratios(function, x, rounds):
    """For each form that applies to the function's graph."""
    function(x)
    for name, form in list(FORMS.items()):
        with patch.dict(FORMS, {name: (spy := Spy(form))}):
            without = linked_again(function, x)
        if spy.applies:
            times = [[seconds(f, x) for f in (without, function)] for _ in range(rounds)]
            yield name, np.divide(*np.min(times, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    found = {}
    for build in MODELS[:1] if quick else MODELS:
        flat = FlatModel(build())
        value = BatchFunction([flat.vector], [flat.log_density()])
        for kind, rows in [("value", 128)] if quick else [("value", 128), ("gradient", 32)]:
            function = value if kind == "value" else value.with_gradient()
            x = RNG.normal(0, 0.3, (rows, flat.size))
            for name, ratio in ratios(function, x, 1 if quick else 5):
                found.setdefault(name, []).append((ratio, f"{build.__name__}, {kind}"))
    print(f"PyMC {pm.__version__}\n")
    print("| Rewrite | Cases | Median | Greatest | In |\n|---|---|---|---|---|")
    for name, cases in sorted(found.items()):
        median, (most, where) = np.median([ratio for ratio, _ in cases]), max(cases)
        print(f"| {name} | {len(cases)} | {median:.2f} | {most:.2f} | {where} |")


if __name__ == "__main__":
    main()

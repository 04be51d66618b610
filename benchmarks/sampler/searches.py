"""Show where the climbing search cannot serve: large hierarchical models, and small budgets.

It is run alone, with a gradient where the model has one, beside the route that such a target takes.
"""

import argparse
import warnings
from unittest import mock

import medsample as ms
from benchmarks.gradients import problems
from benchmarks.problems import PROBLEMS
from benchmarks.sampler.tools import print_header, print_row
from medsample._routes.exact import build
from medsample._surrogate.learn.plan import USUAL_EVALS


class Searched(BaseException):
    """Ends a run after its search, with that search and its evaluations."""


def search_alone(target, seed, **keywords):
    find_modes = build.find_modes

    def find_and_stop(budget, *arguments):
        raise Searched(find_modes(budget, *arguments), budget.spent)

    try:
        with mock.patch.object(build, "find_modes", find_and_stop):
            ms.sample(target, method="exact", random_seed=seed, progressbar=False, **keywords)
    except Searched as stop:
        return stop.args
    raise AssertionError("The run made no search.")


def hierarchical(models, seed):
    print_header(
        "Model", "Parameters", "Climbing search, evaluations", "Error of its Laplace log Z",
        "Whole Hamiltonian route, evaluations",
    )  # fmt: skip
    for name, model in models.items():
        search, n_evals = search_alone(model, seed)
        result = ms.sample(model, method="hamiltonian", random_seed=seed, progressbar=False)
        error = search.modes.log_z - ms.evidence(result).log_z
        print_row(
            f"`{name}`", search.modes.dim, f"{n_evals:,}", f"{error:+.1f}",
            f"{result.attrs['n_evals']:,}",
        )  # fmt: skip


def small(names, seed):
    print_header("Problem", "Parameters", "Climbing search, evaluations", "Surrogate's budget")
    for name in names:
        problem = PROBLEMS[name]
        search, n_evals = search_alone(problem.function, seed, vectorized=True, **problem.keywords)
        dim = search.modes.dim
        print_row(f"`{name}`", dim, f"{n_evals:,}", f"{USUAL_EVALS * dim:,}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ms.MedsampleWarning)
    small(["banana"] if args.quick else ["banana", "galaxy_2E", "normal10"], args.seed)
    if not args.quick:
        makers = problems.growth_curves, problems.varying_intercepts
        hierarchical({make.__name__: make() for make in makers}, args.seed)


if __name__ == "__main__":
    main()

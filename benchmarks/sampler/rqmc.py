"""Would scrambled Sobol points beat random ones for the evidence?

Both go through the same frozen proposal. Each error is the spread over independent replicates.
"""

import argparse

import numpy as np
from scipy.special import logsumexp, ndtri

from benchmarks.problems import PROBLEMS
from benchmarks.sampler.tools import print_header, print_row
from medsample._core.sobol import sobol_levels
from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._modes.locate import build_density
from medsample._routes.exact.build import build_proposal
from medsample._routes.options import SampleOptions
from medsample._target.parameters import describe_parameters

SIZE = 2048


class SobolStream:
    """Stands in for a Generator: each request takes the next columns of one Sobol sample."""

    def __init__(self, rng, dim):
        self._rng, self._columns = rng, iter(sobol_levels(rng, SIZE, dim + 3).T)

    def random(self, n):
        return next(self._columns)

    def standard_normal(self, shape):
        return ndtri(np.column_stack([next(self._columns) for _ in range(shape[1])]))

    def integers(self, high, size):
        return self._rng.integers(high, size=size)

    def chisquare(self, dof):
        return self._rng.chisquare(dof)


def errors(problem, replicates):
    rng = np.random.default_rng(0)
    parameters = describe_parameters(prior=problem.prior)
    execution = Execution(vectorized=True, progressbar=False)
    with Evaluator(problem.function, parameters, execution) as evaluator:
        density = build_density(evaluator, rng)
        proposal = build_proposal(density, rng, SampleOptions()).proposal

        def log_z(source):
            points = proposal.draw(source, SIZE)
            return logsumexp(density.at_draws(points) - proposal.log_pdf(points))

        pairs = [(log_z(rng), log_z(SobolStream(rng, density.dim))) for _ in range(replicates)]
    return np.std(pairs, axis=0, ddof=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    names = ["banana", "twenty_modes", "normal10", "funnel10", "galaxy_2E", "galaxy_3UE"]
    print_header("Problem", "Random", "Sobol", "Variance ratio")
    for name in names[:1] if quick else names:
        random, sobol = errors(PROBLEMS[name], 5 if quick else 100)
        print_row(f"`{name}`", f"{random:.4f}", f"{sobol:.4f}", f"{(random / sobol) ** 2:.1f}")


if __name__ == "__main__":
    main()

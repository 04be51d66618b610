"""The least that a route can be, so that tests of plumbing need not pay for a real one."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from medsample._evidence.record import Evidence
from medsample._evidence.run import Run, Weighted
from medsample._routes.exact.route import ExactRoute
from medsample._target.density import log_posterior_at
from medsample._target.space import default_space


class StubRoute(ExactRoute):
    """Importance sampling from a fixed normal on the internal space, in a few batches."""

    n_batches, batch_size = 3, 40

    def usual_evals(self, facts, wanted):
        return 0

    def run(self, evaluator, wanted):
        rng, x0 = np.random.default_rng(evaluator.seed), evaluator.parameters.x0
        space = default_space(evaluator.parameters, None if x0 is None else x0[0])
        batches = rng.standard_normal((self.n_batches, self.batch_size, space.dim))
        values = [log_posterior_at(evaluator, space.to_user(batch)) for batch in batches]
        z = np.vstack(batches)
        values = np.concatenate(values) + space.log_jacobian(z)
        ratios = values - stats.norm.logpdf(z).sum(axis=1)
        weights = softmax(ratios)
        rows = rng.choice(len(z), (wanted.chains, wanted.draws), p=weights)
        evidence = Evidence(logsumexp(ratios) - np.log(len(z)), 0.1, method="importance")
        ones, weighted = np.ones(rows.shape), Weighted(z, weights)
        return Run(evaluator, space, z[rows], values[rows], ones, evidence, weighted)

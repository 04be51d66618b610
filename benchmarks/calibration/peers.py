"""ES-MDA and PyVBMC on a simulator with known noise, in the normal scores of its prior."""

import numpy as np
from scipy import stats

STEPS = 4  # of ES-MDA, as its authors use; the ensemble takes the rest of the budget


def from_scores(problem):
    priors = [
        stats.uniform(p[0], p[1] - p[0]) if isinstance(p, tuple) else p
        for p in problem.prior.values()
    ]

    def parameters(z):
        levels = stats.norm.cdf(np.atleast_2d(z).clip(-8, 8))
        return np.column_stack([p.ppf(level) for p, level in zip(priors, levels.T, strict=True)])

    return parameters


def es_mda(problem, budget, seed):
    """It gives no log Z and no verdict. A failed run counts as the ensemble's mean."""
    from iterative_ensemble_smoother import ESMDA

    parameters, rng = from_scores(problem), np.random.default_rng(seed)
    variances = np.full(len(problem.observed), problem.noise**2)
    smoother = ESMDA(variances, problem.observed, alpha=STEPS, seed=seed)
    z = rng.standard_normal((problem.n_costly, budget // STEPS))
    for _ in range(STEPS):
        outputs = np.array([problem.simulate(x) for x in parameters(z.T)])
        is_fine = (np.abs(outputs) < 1e100).all(axis=1)
        outputs[~is_fine] = outputs[is_fine].mean(axis=0)
        smoother.prepare_assimilation(Y=outputs.T)
        z = smoother.assimilate_batch(X=z)
    return parameters(z.T), np.nan, np.nan, True, budget


def pyvbmc(problem, budget, seed):
    from pyvbmc import VBMC

    parameters, ones = from_scores(problem), np.ones((1, problem.n_costly))

    def log_posterior(z):
        outputs = problem.simulate(parameters(z)[0])
        value = stats.norm.logpdf(problem.observed, outputs, problem.noise).sum()
        return float(np.fmax(value, -1e12) + stats.norm.logpdf(z).sum())  # it refuses -inf

    np.random.seed(seed)  # noqa: NPY002 (PyVBMC draws from the global state)
    options = {"display": "off", "max_fun_evals": budget}
    vbmc = VBMC(
        log_posterior, 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones, options=options
    )
    try:
        posterior, found = vbmc.optimize()
    except np.linalg.LinAlgError:  # a loud failure, scored as one draw from the prior's centre
        return parameters(0 * ones), np.nan, np.nan, False, budget
    draws = parameters(posterior.sample(10_000)[0])
    return draws, found["elbo"], found["elbo_sd"], bool(found["success_flag"]), found["func_count"]

"""One run of PyVBMC with its defaults. It does not need medsample."""

import time

import numpy as np


def run_pyvbmc(problem, seed):
    """Draws, the bound on log Z, the evaluations, CPU seconds, and whether it claims success."""
    from pyvbmc import VBMC

    def log_posterior(x):
        x = np.atleast_2d(x)
        log_prior = sum(d.logpdf(value) for d, value in zip(problem.prior, x[0], strict=True))
        return float(problem.function(x)[0] + log_prior)

    np.random.seed(seed)  # noqa: NPY002 (PyVBMC draws from the global state)
    low, high = problem.bounds.T[:, None]
    plausible_low, plausible_high = np.array([d.ppf([0.16, 0.84]) for d in problem.prior]).T[
        :, None
    ]
    x0 = np.random.default_rng(seed).uniform(plausible_low, plausible_high)
    start = time.process_time()
    options = {"display": "off"}
    vbmc = VBMC(log_posterior, x0, low, high, plausible_low, plausible_high, options=options)
    posterior, results = vbmc.optimize()
    draws = posterior.sample(10_000)[0]
    cpu = time.process_time() - start
    return draws, results["elbo"], results["func_count"], cpu, bool(results["success_flag"])

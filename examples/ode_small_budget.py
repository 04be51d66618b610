"""Calibrate an epidemic simulator from 500 runs on two workers."""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import medsample as ms

POPULATION, DAYS = 10_000, np.arange(0.0, 61.0, 2.0)
TRUTH = {"contact": 0.6, "onset": 0.3, "recovery": 0.15, "seeded": 12.0}


def infectious(contact, onset, recovery, seeded):
    def slopes(_, state):
        susceptible, exposed, ill = state
        infections = contact * susceptible * ill / POPULATION
        return -infections, infections - onset * exposed, onset * exposed - recovery * ill

    start = [POPULATION - seeded, 0, seeded]
    return solve_ivp(slopes, DAYS[[0, -1]], start, t_eval=DAYS, rtol=1e-8, atol=1e-8).y[2]


def log_likelihood(parameters, counts):
    return stats.poisson.logpmf(counts, np.maximum(infectious(*parameters), 1e-9)).sum()


if __name__ == "__main__":
    counts = np.random.default_rng(0).poisson(infectious(**TRUTH))
    prior = {
        "contact": stats.lognorm(0.7, scale=0.5),
        "onset": stats.lognorm(0.7, scale=0.2),
        "recovery": stats.lognorm(0.7, scale=0.2),
        "seeded": stats.lognorm(1.0, scale=10),
    }
    result = ms.sample(
        log_likelihood, prior=prior, args=(counts,), max_evals=500, pool=2, random_seed=0
    )
    posterior = result["posterior"]
    for name, truth in TRUTH.items():
        low, high = np.quantile(posterior[name], [0.025, 0.975])
        print(f"{name:9} {low:7.3f} to {high:7.3f}, simulated with {truth}")
    print(ms.evidence(result))
    print("{n_evals} runs; total variation {total_variation:.3f}".format(**posterior.attrs))

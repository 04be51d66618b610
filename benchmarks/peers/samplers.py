"""How each sampler is called: default settings, one core, and batches wherever it takes them.

An adapter takes a counted log-likelihood, a list of priors and a seed, and returns a `Result`.
"""

import importlib
import logging
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Result:
    chains: np.ndarray | None = None  # (chain, draw, p)
    weighted: tuple[np.ndarray, np.ndarray] | None = None  # points (n, p) and weights (n,)
    log_z: float | None = None
    log_z_se: float | None = None
    reliable: bool | None = None  # the sampler's own verdict, if it gives one


def closed_forms(distribution):
    """Quantile function, and log-density up to a constant, of a frozen SciPy distribution."""
    match distribution.dist.name, distribution.args, distribution.kwds:
        case "uniform", (low, width), _:
            return lambda u: low + width * u, lambda x: 0.0
        case "norm", (mean, sd), _:
            return lambda u: mean + sd * special.ndtri(u), lambda x: -(((x - mean) / sd) ** 2) / 2
        case "invgamma", (shape,), {"scale": scale}:
            return (
                lambda u: scale / special.gammainccinv(shape, u),
                lambda x: -(shape + 1) * np.log(x) - scale / x,
            )
        case "beta", (1, b), _:
            return lambda u: 1 - (1 - u) ** (1 / b), lambda x: (b - 1) * np.log1p(-x)
    return distribution.ppf, distribution.logpdf


class FastPrior:
    """The prior in closed form. SciPy's cost per call would be most of a peer's time."""

    def __init__(self, prior):
        self.low, self.high = np.array([d.support() for d in prior]).T
        self.width = self.high - self.low
        self.is_box = all(d.dist.name == "uniform" for d in prior)
        self.quantiles, self.log_densities = zip(*map(closed_forms, prior), strict=True)

    def from_unit_cube(self, u):
        if self.is_box:
            return self.low + self.width * u
        return np.array([q(column) for q, column in zip(self.quantiles, u.T, strict=True)]).T

    def log_density(self, x):
        """Up to a constant, at points inside the support."""
        if self.is_box:
            return 0.0
        return sum(f(column) for f, column in zip(self.log_densities, x.T, strict=True))


def run_medsample(log_likelihood, prior, seed):
    import medsample as ms

    idata = ms.sample(
        log_likelihood, prior=prior, vectorized=True, random_seed=seed, progressbar=False
    )
    evidence, sample = ms.evidence(idata), ms.weighted_sample(idata)
    return Result(
        chains=idata["posterior"]["x"].transpose("chain", "draw", ...).values,
        weighted=(sample.points, sample.weights),
        log_z=evidence.log_z,
        log_z_se=evidence.se,
        reliable=bool(evidence.reliable),
    )


def run_emcee(log_likelihood, prior, seed, steps=8000):
    """emcee has no default size: walkers start from the prior, and a quarter is burn-in."""
    import emcee

    fast, p = FastPrior(prior), len(prior)

    def log_posterior(x):
        inside = ((x > fast.low) & (x < fast.high)).all(axis=1)
        values = np.full(len(x), -np.inf)
        x = x[inside]
        values[inside] = log_likelihood(x) + fast.log_density(x)
        return values

    walkers = max(32, 4 * p)
    start = fast.from_unit_cube(np.random.default_rng(seed).random((walkers, p)))
    sampler = emcee.EnsembleSampler(walkers, p, log_posterior, vectorize=True)
    random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(emcee.State(start, random_state=random_state), steps)
    return Result(chains=sampler.get_chain(discard=steps // 4).swapaxes(0, 1))


def run_dynesty(log_likelihood, prior, seed):
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda x: log_likelihood(x[None])[0],
        FastPrior(prior).from_unit_cube,
        len(prior),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    results = sampler.results
    return Result(
        weighted=(results.samples, results.importance_weights()),
        log_z=results.logz[-1],
        log_z_se=results.logzerr[-1],
    )


def run_nautilus(log_likelihood, prior, seed):
    import nautilus

    sampler = nautilus.Sampler(
        FastPrior(prior).from_unit_cube,
        log_likelihood,
        n_dim=len(prior),
        vectorized=True,
        seed=seed,
    )
    sampler.run()
    points, log_weights, _ = sampler.posterior()
    return Result(
        weighted=(points, np.exp(log_weights)), log_z=sampler.log_z, log_z_se=sampler.n_eff**-0.5
    )


def run_pocomc(log_likelihood, prior, seed):
    import pocomc

    sampler = pocomc.Sampler(pocomc.Prior(prior), log_likelihood, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    points, weights, *_ = sampler.posterior()
    log_z, se = sampler.evidence()
    return Result(weighted=(points, weights), log_z=log_z, log_z_se=se)


def pymc_prior(name, distribution):
    import pymc as pm

    match distribution.dist.name, distribution.args, distribution.kwds:
        case "uniform", (low, width), _:
            return pm.Uniform(name, low, low + width)
        case "norm", (mean, sd), _:
            return pm.Normal(name, mean, sd)
        case "invgamma", (shape,), {"scale": scale}:
            return pm.InverseGamma(name, shape, scale)
        case "beta", (a, b), _:
            return pm.Beta(name, a, b)
    raise ValueError(f"add the {distribution.dist.name} distribution to pymc_prior")


def run_pymc_smc(log_likelihood, prior, seed, draws=2000):
    """Four runs in turn. The likelihood is the same NumPy function, wrapped as an operator."""
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.graph import Op

    class LogLikelihood(Op):
        itypes, otypes = (pt.dvector,), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(log_likelihood(inputs[0][None])[0])

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model():
        x = [pymc_prior(f"x{j}", d) for j, d in enumerate(prior)]
        pm.Potential("likelihood", LogLikelihood()(pt.stack(x)))
        idata = pm.sample_smc(
            draws,
            chains=4,
            cores=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    stages = np.hstack(list(idata["sample_stats"]["log_marginal_likelihood"].values.ravel()))
    log_z = stages.astype(float)[np.isfinite(stages.astype(float))]  # NaN until a run's last stage
    return Result(
        chains=np.stack([idata["posterior"][v.name].values for v in x], axis=-1),
        log_z=special.logsumexp(log_z) - np.log(len(log_z)),
        log_z_se=log_z.std(ddof=1) / np.sqrt(len(log_z)),
    )


# name: (module, adapter)
SAMPLERS = {
    "medsample": ("medsample", run_medsample),
    "emcee": ("emcee", run_emcee),
    "dynesty": ("dynesty", run_dynesty),
    "nautilus": ("nautilus", run_nautilus),
    "pocoMC": ("pocomc", run_pocomc),
    "PyMC-SMC": ("pymc", run_pymc_smc),
}


def warm_up(name, problem, seed):
    """Pay for imports and compilation before the clock starts. Return the sampler's version."""
    module = importlib.import_module(SAMPLERS[name][0])
    if name == "medsample":
        run_medsample(problem.function, problem.prior, seed + 1000)
    elif name == "PyMC-SMC":
        run_pymc_smc(lambda x: np.zeros(len(x)), problem.prior, seed, draws=100)
    elif name == "pocoMC":
        import torch

        torch.optim.AdamW([torch.zeros(1, requires_grad=True)])  # imports much of PyTorch
    return module.__version__

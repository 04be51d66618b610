"""Every distribution that PyMC exports is either integrated here, or not trusted."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pymc_support import uncompiled  # noqa: F401
from scipy import stats

from medsample._interop.pymc import normalised
from medsample._interop.pymc.density import LogDensity
from medsample._interop.pymc.mass import prior_mass
from medsample._interop.pymc.model import FlatModel
from medsample._interop.pymc.prior import ModelPrior

COV = np.array([[1.5, 0.4], [0.4, 0.7]])
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
TRANSFORMS = pm.distributions.transforms
START = pm.Normal.dist(0.3, 1.2)
PAIR = pm.MvNormal.dist([0, 1], COV)

SCALAR = {
    "AsymmetricLaplace": {"kappa": 2, "mu": 1, "b": 0.7},
    "Beta": {"alpha": 2.5, "beta": 0.8},
    "Cauchy": {"alpha": 1, "beta": 0.6},
    "ChiSquared": {"nu": 3},
    "ExGaussian": {"mu": 1, "sigma": 0.5, "nu": 1.5},
    "Exponential": {"lam": 2.5},
    "Gamma": {"alpha": 2.5, "beta": 1.7},
    "Gumbel": {"mu": 1, "beta": 0.6},
    "HalfCauchy": {"beta": 0.6},
    "HalfNormal": {"sigma": 1.7},
    "HalfStudentT": {"nu": 3, "sigma": 1.7},
    "Interpolated": {"x_points": np.arange(4.0), "pdf_points": np.array([1.0, 5, 2, 1])},
    "InverseGamma": {"alpha": 2.5, "beta": 1.7},
    "Kumaraswamy": {"a": 2.5, "b": 1.7},
    "Laplace": {"mu": 1, "b": 0.6},
    "LogNormal": {"mu": 0.3, "sigma": 0.6},
    "Logistic": {"mu": 1, "s": 0.6},
    "LogitNormal": {"mu": 0.3, "sigma": 0.6},
    "Mixture": {"w": [0.3, 0.7], "comp_dists": [pm.Gamma.dist(3, 2), pm.LogNormal.dist()]},
    "Moyal": {"mu": 1, "sigma": 0.6},
    "Normal": {"mu": 1, "sigma": 0.6},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [-1, 2], "sigma": [0.5, 1.5]},
    "Pareto": {"alpha": 2.5, "m": 0.4},
    "Rice": {"nu": 1.5, "sigma": 0.6},
    "SkewNormal": {"mu": 1, "sigma": 0.6, "alpha": 3},
    "SkewStudentT": {"a": 2, "b": 4, "mu": 1, "sigma": 0.6},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 0.6},
    "Triangular": {"lower": -1, "c": 0.5, "upper": 3},
    "Truncated": {"dist": pm.Gamma.dist(2, 1), "lower": 0.5, "upper": 3},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "lower": 0},
    "Uniform": {"lower": -1, "upper": 3},
    "VonMises": {"mu": 3, "kappa": 1.5},
    "Wald": {"mu": 1.5, "lam": 2.5, "alpha": 0.2},
    "Weibull": {"alpha": 2.5, "beta": 1.7},
}
DISCRETE = {
    "Bernoulli": {"p": 0.3},
    "BetaBinomial": {"n": 7, "alpha": 2, "beta": 3},
    "Binomial": {"n": 7, "p": 0.3},
    "Categorical": {"p": [0.2, 0.3, 0.5]},
    "DiracDelta": {"c": 2},
    "DiscreteUniform": {"lower": -2, "upper": 5},
    "DiscreteWeibull": {"q": 0.7, "beta": 1.3},
    "Geometric": {"p": 0.3},
    "HyperGeometric": {"N": 20, "k": 7, "n": 9},
    "NegativeBinomial": {"mu": 3, "alpha": 2},
    "Poisson": {"mu": 3},
}
VECTOR = {
    "AR": {"rho": [0.5, -0.3], "sigma": 0.6, "init_dist": START, "shape": 4},
    "CAR": {"mu": np.zeros(3), "W": PATH, "alpha": 0.5, "tau": 1.7},
    "Dirichlet": {"a": [2, 3, 1.5]},
    "EulerMaruyama": {
        "dt": 0.3, "sde_fn": lambda x, k: (-k * x, 0.8), "sde_pars": (1.5,), "init_dist": START,
        "shape": 3,
    },
    "GARCH11": {"omega": 0.6, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 1.3, "shape": 3},
    "GaussianRandomWalk": {"mu": 0.2, "sigma": 0.6, "init_dist": START, "steps": 2},
    "KroneckerNormal": {"mu": np.zeros(4), "covs": [COV, 2 * COV], "sigma": 0.6},
    "LKJCholeskyCov": {
        "n": 3, "eta": 2, "sd_dist": pm.Uniform.dist(0.5, 3), "compute_corr": False
    },
    "LKJCorr": {"n": 3, "eta": 2},
    "MatrixNormal": {"mu": np.zeros((2, 2)), "rowcov": COV, "colcov": 2 * COV},
    "MvGaussianRandomWalk": {"mu": [0, 1], "cov": COV, "init_dist": PAIR, "steps": 1},
    "MvNormal": {"mu": [0, 1], "tau": COV},
    "MvStudentT": {"nu": 4, "mu": [0, 1], "scale": COV},
    "MvStudentTRandomWalk": {"nu": 5, "mu": [0, 1], "scale": COV, "init_dist": PAIR, "steps": 1},
    "RandomWalk": {"init_dist": START, "innovation_dist": pm.Laplace.dist(0, 0.6), "steps": 2},
    "StickBreakingWeights": {"alpha": 1.7, "K": 2},
    "ZeroSumNormal": {"sigma": 1.7, "n_zerosum_axes": 2, "shape": (2, 3)},
}  # fmt: skip
NOT_TRUSTED = {"Flat": {}, "HalfFlat": {}, "ICAR": {"W": PATH}}


def model_of(build):
    with pm.Model() as model:
        build()
    return model


def prior_of(build):
    return ModelPrior(FlatModel(model_of(build)))


def one(name, table):
    return lambda: getattr(pm, name)("x", **table[name])


def test_the_sweep_leaves_nothing_out():
    aliases = {"Lognormal", "DensityDist", "WishartBartlett"}
    bases = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
    measured = {"CustomDist", "PolyaGamma", "Simulator", "Wishart"}
    point_masses = {"Censored", "HurdleGamma", "HurdleLogNormal"}  # which become other variables
    counts = ("Multinomial", "Ordered", "ZeroInflated", "HurdleP", "HurdleN")
    rest = set(pm.distributions.__all__) - aliases - bases - measured - point_masses
    rest -= {*SCALAR, *DISCRETE, *VECTOR, *NOT_TRUSTED}
    assert [name for name in rest if not any(word in name for word in counts)] == []


def test_nothing_is_trusted_that_is_not_integrated():
    tested = {"PartialObservedRV"}  # below
    for table in (SCALAR, DISCRETE, VECTOR):
        for name in table:
            model = model_of(one(name, table))
            tested |= {normalised._family(part) for part in normalised.parts_of(model["x"], model)}
    assert tested >= normalised.NORMALISED | normalised.NORMALISED_IF_TRANSFORMED


def quadrature(model):
    flat = FlatModel(model)
    t = np.linspace(-9, 9, 20_001)
    u = np.linspace(-np.pi, np.pi, len(t)) if flat.circular.any() else np.sinh(t)
    return np.trapezoid(np.exp(LogDensity(flat, flat.log_density())(u[:, None])), u)


@pytest.mark.parametrize("name", SCALAR)
def test_scalar_densities_integrate_to_one(name):
    model = model_of(one(name, SCALAR))
    assert normalised.known_log_mass(model["x"], model) == 0
    assert quadrature(model) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_probabilities_sum_to_one(name):
    log_pmf = pm.logp(getattr(pm, name).dist(**DISCRETE[name]), np.arange(-5, 100))
    assert np.exp(log_pmf.eval()).sum() == pytest.approx(1)


@pytest.mark.parametrize("name", VECTOR)
def test_vector_densities_integrate_to_their_known_mass(name):
    model = model_of(one(name, VECTOR))
    if (known := normalised.known_log_mass(model["x"], model)) is None:
        assert name == "LKJCorr" and "6" <= pm.__version__ < "6.4"
        return
    flat, rng = FlatModel(model), np.random.default_rng(0)
    density = LogDensity(flat, flat.log_density())
    mean, cov = np.zeros(flat.size), np.eye(flat.size)
    for n in (600, 3000) if name == "GARCH11" else (3000, 20_000):  # importance sampling, adapted
        proposal = stats.multivariate_t(mean, cov, df=4)
        points = proposal.rvs(n, random_state=rng)
        weights = np.exp(density(points) - proposal.logpdf(points) - known)
        mean, cov = np.average(points, 0, weights), np.cov(points.T, aweights=weights)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.06


def test_a_partly_observed_vector_integrates_to_its_marginal():
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = model_of(lambda: pm.MvNormal("x", [0, 1], COV, observed=[np.nan, 0.5]))
    assert normalised.known_log_mass(model.free_RVs[0], model) == 0
    assert quadrature(model) == pytest.approx(stats.norm.pdf(0.5, 1, 0.7**0.5), abs=1e-3)


def test_named_dimensions_change_nothing():
    model = model_of(lambda: pmd.Beta("x", 2.5, 1.5))
    assert normalised.known_log_mass(model["x"], model) == 0
    assert quadrature(model) == pytest.approx(1, abs=1e-3)


def custom(logp, *parents):
    def random(*args, rng, size):
        return rng.normal(0, args[0] if args else 1, size)

    return pm.CustomDist("x", *parents, logp=logp, random=random)


class Doubling(TRANSFORMS.Transform):
    """It forgets its Jacobian."""

    name = "doubling"

    def forward(self, value, *inputs):
        return 2 * value

    def backward(self, value, *inputs):
        return value / 2

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


def quarter(*inputs):
    return 0.0, 0.25


MASSES = {
    "no constant": (lambda: custom(lambda x: -(x**2) / 2), np.sqrt(2 * np.pi)),
    "a parent": (
        lambda: custom(lambda x, s: pm.logp(pm.Normal.dist(0, s), x), pm.Gamma("s", 3, 1)),
        1,
    ),
    "derived": (
        lambda: pm.CustomDist("x", dist=lambda size: pt.exp(pm.Normal.dist(size=size)), shape=4),
        1,
    ),
    "own transform": (lambda: pm.Normal("x", transform=Doubling()), 2),
    "bounds from a function": (
        lambda: pm.Uniform("x", default_transform=TRANSFORMS.Interval(bounds_fn=quarter)),
        0.25,
    ),
    "observed CAR": (
        lambda: pm.CAR("y", np.zeros(3), PATH, 0.5, pm.Gamma("x", 3, 1), observed=np.ones((2, 3))),
        (2 * np.pi) ** 3 / 2,
    ),
}


@pytest.mark.parametrize("name", MASSES)
def test_other_masses_are_measured(name):
    build, exact = MASSES[name]
    mass = prior_mass(prior_of(build))
    assert not mass.doubt
    assert abs(mass.log_mass - np.log(exact)) < 4 * mass.se + 1e-6 < 0.06


def spike(rng, size):
    return np.where(rng.random(size) < 0.02, 0.0, rng.exponential(1, size))


DOUBTFUL = {name: one(name, NOT_TRUSTED) for name in NOT_TRUSTED} | {
    "a point mass in the draws alone": lambda: pm.CustomDist(
        "x", logp=lambda x: np.log(0.98) - x, random=spike, transform=TRANSFORMS.log
    ),
    "scale that can be negative, beside a vague prior": lambda: (
        pm.Gamma("vague", 0.001, 0.001),
        pm.Weibull("x", 2, pm.Normal("s", 1, 1)),
    ),
    "improper with a sampler": lambda: custom(lambda x: 0 * x),
    "term missing": lambda: custom(lambda x, s: -((x / s) ** 2) / 2, pm.LogNormal("s")),
    "simplex untransformed": lambda: pm.Dirichlet("x", [2, 3, 4], default_transform=None),
    "scale that can be negative": lambda: pm.Weibull("x", 2, pm.Normal("s", 1, 1)),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_mass_that_is_not_one_and_cannot_be_corrected_is_doubted(name):
    assert prior_mass(prior_of(DOUBTFUL[name])).doubt

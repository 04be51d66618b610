"""bilby's priors as a map from the cube, against closed forms and bilby's own draws."""

import math

import numpy as np
import pytest
from scipy import stats

from medsample._core.sobol import sobol_levels

bilby = pytest.importorskip("bilby")
checks = pytest.importorskip("medsample._interop.bilby.checks")
P = bilby.core.prior
FREE = (-np.inf, np.inf)


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setattr(bilby.core.utils.random.Generator, "rng", np.random.default_rng(0))


def joint(names, **settings):
    dist = P.MultivariateGaussianDist(list(names), **settings)
    return {name: P.MultivariateGaussian(dist, name) for name in reversed(names)}


@np.errstate(all="ignore")
def checked(priors):
    """The prior, having passed every check."""
    priors = priors if isinstance(priors, P.PriorDict) else P.PriorDict(priors)
    fixed = {key: priors[key].sample() for key in priors.fixed_keys}
    prior = checks.CubePrior(priors, priors.non_fixed_keys, fixed)
    checks.check_repeatable(prior)
    checks.check_draws(prior)
    assert not checks.density_doubts(prior)
    return prior


def draws(prior):
    x = prior.rescale(sobol_levels(np.random.default_rng(1), 2**14, len(prior.keys)))
    return prior.named(x[prior.allows(x)])


def test_joint_priors_among_conditional_fixed_and_constrained_ones():
    def around(given, a, shift):
        return {**given, "mu": a + shift}

    first = joint("ab", mus=[1, 4], covs=np.array([[0.25, 0.3], [0.3, 4]]))
    second = joint("cde", covs=np.eye(3) * 0.3 + 0.7, bounds=[FREE, (0, np.inf), FREE])
    priors = {
        "child": P.ConditionalGaussian(around, mu=0, sigma=1),
        "b": first["b"],
        "grid": P.Interped([0, 1], [1, 1]),
        **second,
        "a": first["a"],
        "shift": 2.0,
        "twice": P.ConditionalDeltaFunction(lambda given, b: {"peak": 2 * b}, peak=0),
        "scaled": P.Constraint(0, 0.5),
    }
    convert = lambda p: {**p, "scaled": p["grid"] * p["shift"]}  # noqa: E731
    prior = checked(P.ConditionalPriorDict(priors, conversion_function=convert))
    mass, x = prior.allowed_part[0], draws(prior)
    assert abs(mass.log_z - math.log(1 / 8)) < 4 * mass.se < 0.04
    half = math.sqrt(2 / math.pi)
    means = {"a": 1, "b": 4, "child": 3, "twice": 8, "grid": 0.125, "d": half, "e": 0.7 * half}
    for key, mean in means.items():
        assert abs(x[key].mean() - mean) < 4 * x[key].std() / math.sqrt(len(x[key])), key


def test_modes_keep_their_weights_within_bounds_and_the_density_matches():
    settings = {"mus": [[0, -5], [3, 5]], "covs": [np.eye(2), np.eye(2) + 1], "weights": [1, 3]}
    prior = checked(joint("ab", nmodes=2, bounds=[(0, np.inf), FREE], **settings))
    assert abs((draws(prior)["b"] < 0).mean() - 0.25) < 0.01
    density = prior.log_terms(np.array([[-5.0, 1.0]]))["a", "b"] - prior.allowed_part[0].log_z
    assert density == pytest.approx(math.log(0.25 * 2) + stats.norm.logpdf([1, 0]).sum(), abs=0.01)


def test_priors_and_constraints_written_for_single_points():
    def within(given, a):
        return {**given, "maximum": math.sqrt(a)}

    def convert(p):
        return {**p, "radius": np.linalg.norm([p["c"], p["d"]])}

    priors = {name: P.Uniform(0, 1) for name in "acd"}
    priors |= {
        "b": P.ConditionalUniform(within, minimum=0, maximum=1),
        "radius": P.Constraint(0, 1),
    }
    prior = checked(P.ConditionalPriorDict(priors, conversion_function=convert))
    assert abs(prior.allowed_part[0].log_z - math.log(math.pi / 4)) < 0.005
    assert abs(draws(prior)["b"].mean() - 1 / 3) < 0.01


def test_bilbys_own_priors_raise_no_alarm():
    grid = np.linspace(0, 3, 50)
    priors = [
        *(P.PowerLaw(2, 0, 1), P.LogUniform(1e-9, 1), P.SymmetricLogUniform(0.1, 9), P.Sine()),
        *(P.TruncatedGaussian(0, 1, 1, 3), P.LogNormal(0, 3), P.Exponential(2), P.StudentT(1)),
        *(P.Beta(0.3, 0.3), P.Cauchy(0, 1), P.Gamma(0.2, 1), P.FermiDirac(1, 2), P.Logistic(0, 1)),
        *(P.Categorical(3), P.Triangular(0.2, 0, 1), P.Interped(grid, grid**2)),
        *(P.SlabSpikePrior(P.Uniform(0, 1), 0.5, 0.3), P.Gaussian(1e9, 0.01)),
    ]
    checked({f"x{i}": prior for i, prior in enumerate(priors)})
    checked(P.DirichletPriorDict(4))


def test_priors_at_odds_with_themselves_are_named():
    def uniform(**methods):
        return {"good": P.Uniform(0, 1), "odd": type("Odd", (P.Uniform,), methods)(0, 1)}

    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"\['odd'\].*through `sample`"):
        checked(uniform(sample=lambda self, size: rng.beta(1, 3, size)))
    with pytest.raises(ValueError, match=r"\['odd'\].*random numbers"):
        checked(uniform(rescale=lambda self, level: rng.random(np.shape(level))))
    with pytest.raises(AssertionError, match="prior_density"):
        checked(uniform(ln_prob=lambda self, x: np.log(2 * x)))
    with pytest.raises(ValueError, match=r"\['b'\] from a joint distribution of \['a', 'b'\]"):
        checked({**joint("ab"), "a": 1.0})


def test_a_constraint_that_allows_nothing_is_an_error(monkeypatch):
    monkeypatch.setattr("medsample._interop.bilby.prior._MAX_ROUNDS", 2)
    priors = {"a": P.Uniform(0, 1), "b": P.Constraint(2, 3)}
    with pytest.raises(ValueError, match="meets every `Constraint`"):
        checked(P.PriorDict(priors, conversion_function=lambda p: {**p, "b": p["a"]}))

"""On a small budget, the outputs of the user's Op are emulated, and the rest stays exact."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc_support import draws_of, uncompiled  # noqa: F401
from pytensor.graph import Op
from scipy import stats
from scipy.special import logsumexp

import medsample as ms
from medsample._api.targets import resolve_problem
from medsample._execution.settings import Execution

T = np.linspace(0, 1, 8)
LINE = np.column_stack([np.ones(8), T])
Y = np.random.default_rng(0).normal(1 + 2 * T, 0.2)
CALLS = []


class Black(Op):
    itypes = otypes = (pt.dvector,)

    def __init__(self, function):
        self.function = function

    def perform(self, node, inputs, outputs):
        CALLS.append(tuple(inputs[0]))
        outputs[0][0] = np.asarray(self.function(inputs[0]), dtype=float)


def line(x):
    return LINE @ x


def decay(x):
    return 30 * np.exp(-x[0] * T)


def sample(model, max_evals, **keywords):
    CALLS.clear()
    usual = {"draws": 500, "random_seed": 0, "progressbar": False}
    return ms.sample(model, max_evals=max_evals, **usual | keywords)


def assert_right(result, draws, mean, variance, log_z):
    """The draws have an effective size of at least 1,000."""
    assert len(CALLS) == result.attrs["n_evals"]
    assert (np.abs(draws.mean(axis=(0, 1)) - mean) < 4 * np.sqrt(variance / 1000)).all()
    assert np.allclose(draws.var(axis=(0, 1)), variance, rtol=0.25)
    found = ms.evidence(result)
    assert found.reliable and abs(found.log_z - log_z) < 4 * found.se < 0.2


def assert_linear(result, names, design, prior, y=Y, noise=0.04):
    marginal = noise * np.eye(len(y)) + design @ prior @ design.T
    gain = np.linalg.solve(marginal, design @ prior).T
    log_z = stats.multivariate_normal.logpdf(y, None, marginal)
    draws = np.dstack([draws_of(result, name) for name in names])
    assert_right(result, draws, gain @ y, (prior - gain @ design @ prior).diagonal(), log_z)


def assert_on_grid(result, names, axes, log_density):
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    log_masses = log_density(*grid.T[:, :, None]) + sum(np.log(a[1] - a[0]) for a in axes)
    weights = np.exp(log_masses - (log_z := logsumexp(log_masses)))
    draws, mean = np.dstack([draws_of(result, name) for name in names]), weights @ grid
    assert_right(result, draws, mean, weights @ np.square(grid - mean), log_z)


def straight_line(function=line, y=Y):
    with pm.Model(coords={"t": T}) as model:
        f = pm.Deterministic("f", Black(function)(pm.Normal("x", 0, 3, shape=2)), dims="t")
        pm.Normal("y", f, 0.2, observed=y, dims="t")
    return model


def cut(model, **settings):
    problem = resolve_problem(model, Execution(max_evals=99, **settings))
    found = problem.by_outputs(problem, True) if problem.by_outputs else problem
    return None if found is problem else found


def test_deterministics_and_predictions_cost_no_call():
    with straight_line() as model:
        pm.Deterministic("rise", model["f"][-1] - model["x"][0])
        result = sample(model, 40)
        replicates = pm.sample_posterior_predictive(result, progressbar=False, random_seed=0)
    assert_linear(result, ["x"], LINE, 9 * np.eye(2))
    x = draws_of(result, "x")
    np.testing.assert_allclose(draws_of(result, "f"), x @ LINE.T, atol=1e-3)
    np.testing.assert_allclose(draws_of(result, "rise"), x[..., 1], atol=1e-3)
    assert result["posterior"]["f"].dims == ("chain", "draw", "t")
    noise = replicates["posterior_predictive"]["y"].values - x @ LINE.T
    assert noise.std() == pytest.approx(0.2, rel=0.03)
    with pytest.raises(ValueError, match="Deterministic"):
        ms.predict(result)


def test_cheap_terms_a_hierarchy_a_potential_and_two_ops():
    with pm.Model() as model:
        centre = pm.Normal("centre", 0, 2)
        a, b = pm.Normal("a", centre, 1, shape=1), pm.Normal("b", 0, 3, shape=1)
        f = Black(lambda a: a * T)(a) + Black(lambda b: b * T**2)(b)
        pm.Normal("y", f + b + pm.Normal("offset", 0, 3), 0.2, observed=Y)
        pm.Potential("gauge", pm.logp(pm.Normal.dist(a[0] - b[0], 0.2), 1.5))
    result = sample(model, 80)
    del CALLS[::2]
    design = np.vstack([np.column_stack([0 * T, T, 1 + T**2, 1 + 0 * T]), [0, 1, -1, 0]])
    prior = np.diag([4.0, 5, 9, 9])
    prior[0, 1] = prior[1, 0] = 4
    assert_linear(result, ["centre", "a", "b", "offset"], design, prior, np.r_[Y, 1.5])


def test_counts_with_a_cheap_factor():
    counts = np.array([62, 35, 16, 9, 2, 3, 0, 1])
    with pm.Model() as model:
        rate = pm.Uniform("rate", 0, 50, shape=1)
        pm.Poisson("y", pm.Exponential("gain", 0.1) * Black(decay)(rate), observed=counts)

    def log_density(rate, gain):
        terms = stats.poisson.logpmf(counts, gain * decay([rate]))
        return terms.sum(axis=1) + stats.expon.logpdf(gain[:, 0], 0, 10) - np.log(50)

    axes = np.linspace(2, 8, 100), np.linspace(0.8, 4, 100)
    assert_on_grid(sample(model, 40), ["rate", "gain"], axes, log_density)


def test_outliers_with_a_vague_scale_and_a_constraint():
    y = decay([2.0]) + Y - 1 - 2 * T + 5 * (T[3] == T)
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 2, shape=1)
        pm.Potential("limit", pt.switch(rate[0] < 2, 0, -np.inf))
        scale = pt.exp(pm.Normal("log_scale", 0, 10))
        pm.StudentT("y", 3, mu=Black(decay)(rate), sigma=scale, observed=y)

    def log_density(rate, log_scale):
        priors = stats.lognorm.logpdf(rate, 2) + stats.norm.logpdf(log_scale, 0, 10)
        return stats.t.logpdf(y, 3, decay([rate]), np.exp(log_scale)).sum(axis=1) + priors[:, 0]

    result = sample(model, 40)
    assert max(CALLS) < (2,)
    axes = np.arange(1.5005, 2, 0.001), np.linspace(-5, 2, 60)
    assert_on_grid(result, ["rate", "log_scale"], axes, log_density)


def test_the_prior_s_mass_is_corrected():
    with pm.Model() as model:
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [0, 1]}
        x = pm.Normal("x", 0, 3, shape=2, **ordered)
        pm.Normal("y", Black(line)(x), 0.2, observed=Y + 2 * T)  # far from a tie
    marginal = 0.04 * np.eye(8) + 9 * LINE @ LINE.T
    found = ms.evidence(sample(model, 80))
    exact = stats.multivariate_normal.logpdf(Y + 2 * T, None, marginal) + np.log(2)
    assert abs(found.log_z - exact) < 4 * found.se < 0.2


def test_a_pool_a_journal_and_catch(tmp_path):
    def fragile(x):
        if x[0] < -1:
            raise FloatingPointError
        return line(x)

    model, settings = straight_line(fragile), {"catch": FloatingPointError}
    settings["checkpoint"] = tmp_path / "runs.sqlite"
    with ThreadPoolExecutor(2) as pool, pytest.warns(ms.MedsampleWarning, match="FloatingPoint"):
        first = sample(model, 40, pool=pool, **settings)
    assert_linear(first, ["x"], LINE, 9 * np.eye(2))
    with pytest.warns(ms.MedsampleWarning):
        again = sample(model, 40, **settings)
    assert len(CALLS) <= 6  # they check the journal
    np.testing.assert_array_equal(draws_of(again, "f"), draws_of(first, "f"))
    sent = cloudpickle.loads(cloudpickle.dumps(cut(model).function))
    np.testing.assert_array_equal(*sent(np.ones(2)).values(), 1 + T)


@pytest.mark.parametrize("has_outputs", [False, True])
def test_a_journal_keeps_to_the_way_it_was_begun(has_outputs, tmp_path):
    whole = resolve_problem(straight_line(), Execution(checkpoint=tmp_path / "runs.sqlite"))
    with whole.by_outputs(whole, has_outputs).open() as evaluator:
        evaluator(np.ones((1, 2)))
    with whole.by_outputs(whole, not has_outputs).open() as evaluator:
        assert evaluator.is_simulator == has_outputs


def in_a_loop(x):
    return pytensor.scan(lambda v: Black(np.sin)(v), None, x, n_steps=2, return_updates=False)[-1]


def observe(f):
    return pm.Normal("y", f, 1, observed=np.ones(2))


@pytest.mark.parametrize(
    "finish",
    [
        lambda x: pm.Potential("terms", Black(np.square)(x) / -2),
        lambda x: pm.CustomDist("y", x, logp=lambda y, x: Black(np.cos)(x - y), observed=Y[:2]),
        lambda x: (observe(Black(np.sin)(x)), pm.Potential("terms", Black(np.cos)(x).sum())),
        lambda x: observe(Black(np.sin)(Black(np.cos)(x))),
        lambda x: observe(in_a_loop(x)),
        lambda x: observe(Black(np.sin)(x) + pm.Bernoulli("k", 0.5)),
        lambda x: observe(Black(np.sin)(x) + pm.VonMises("angle", 0, 1)),
        lambda x: observe(Black(np.sin)(x + pm.Flat("anything"))),
    ],
    ids=["terms", "logp", "both", "chain", "loop", "integer", "angle", "no scale"],
)
def test_what_keeps_the_scalar_treatment(finish):
    with pm.Model() as model:
        finish(pm.Normal("x", shape=2))
    assert cut(model) is None


LIKELIHOODS = {
    "normal": lambda f: pm.Normal("y", f, pm.HalfFlat("sd"), observed=Y),
    "correlated": lambda f: pm.MvNormal("y", f, 0.04 * np.eye(8) + 0.02, observed=Y),
    "differences": lambda f: pm.Normal("y", pt.diff(f), 0.2, observed=np.diff(Y)),
    "some": lambda f: pm.Normal("y", f[::3], 0.2, observed=Y[::3]),
    "lognormal": lambda f: pm.LogNormal("y", pt.log(f), 0.1, observed=Y),
    "relative": lambda f: pm.Normal("y", f, 0.1 * f, observed=Y),
    "laplace": lambda f: pm.Laplace("y", f, pm.HalfNormal("b"), observed=Y),
    "cauchy": lambda f: pm.Cauchy("y", f, 0.1, observed=Y),
    "binomial": lambda f: pm.Binomial("y", 9, f / 30, observed=np.arange(8)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_stand_in_has_the_slope_and_about_the_depth_of_any_likelihood(name):
    with pm.Model() as model:
        LIKELIHOODS[name](Black(line)(pm.Normal("x", shape=2)))
    with cut(model).open() as evaluator:
        evaluator(np.ones((1, len(evaluator.parameters))))
        likelihood = evaluator.likelihood
    for outputs in (Y * np.linspace(0.9, 1.2, 8), 3 + 5 * T**2):
        misfit, cheap = likelihood.misfit(outputs), likelihood.best_cheap(outputs[None])
        steps, residuals = 1e-6 * np.eye(8), misfit(outputs[None])[0]
        above, below = (likelihood(outputs + s, cheap.repeat(8, axis=0)) for s in (steps, -steps))
        slopes = -misfit.whiten(np.eye(8)) @ residuals
        np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-3, atol=1e-4)
        step = np.linalg.lstsq(misfit.whiten(np.eye(8)).T, -residuals)[0]
        here, there = likelihood(np.array([outputs, outputs + 0.9 * step]), cheap.repeat(2, axis=0))
        assert 0.1 < (there - here) / (residuals @ residuals / 2) < 10

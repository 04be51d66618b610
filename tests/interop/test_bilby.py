"""`sampler="medsample"` in the real bilby, against closed forms."""

import os
import signal

import numpy as np
import pytest
from scipy import special, stats

import medsample as ms

bilby = pytest.importorskip("bilby")
priors = bilby.core.prior
NOISE = -7.0


class Likelihood(bilby.Likelihood):
    def __init__(self, function):
        super().__init__()
        self.function, self.count = function, 0

    def log_likelihood(self, parameters=None):
        self.count += 1
        return self.function(parameters)

    def noise_log_likelihood(self):
        return NOISE


def normal(p):
    return -((p["a"] - 1) ** 2 + (p["b"] + 1) ** 2) / 2 - np.log(2 * np.pi)


NORMAL_PRIORS = {"a": priors.Gaussian(0, 2), "b": priors.Uniform(-10, 10)}
NORMAL_LOG_Z = stats.norm.logpdf(1, 0, np.sqrt(5)) - np.log(20)


@pytest.fixture
def run(tmp_path, monkeypatch):
    # bilby records the environment by starting pip, which takes seconds.
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda **_: None)

    def run(function, prior=None, **keywords):
        likelihood, keywords = Likelihood(function), {"draws": 500, "seed": 1, **keywords}
        prior = prior or dict(NORMAL_PRIORS)
        result = bilby.run_sampler(
            likelihood, prior, sampler="medsample", outdir=str(tmp_path), **keywords
        )
        return result, likelihood.count

    return run


def test_constraint_periodic_and_fixed_priors_with_a_noise_evidence(run):
    def function(p):
        return -((p["a"] - p["fixed"]) ** 2 + (p["b"] - 1) ** 2) / 2 + 4 * np.cos(p["phase"])

    prior = priors.PriorDict(
        {
            "a": priors.Uniform(-9, 11),
            "b": priors.Uniform(-9, 11),
            "phase": priors.Uniform(0, 2 * np.pi, boundary="periodic"),
            "fixed": 1.0,
            "gap": priors.Constraint(0, np.inf),
        },
        conversion_function=lambda p: {**p, "gap": p["a"] - p["b"]},
    )
    result, _ = run(function, prior, draws=1000)
    table, exact = result.posterior, np.log(2 * np.pi / 400 * special.i0(4))
    assert abs(result.log_evidence - exact) < 0.03
    assert result.log_bayes_factor == pytest.approx(result.log_evidence - NOISE)
    assert (table.a > table.b).all() and (table.fixed == 1).all()
    assert abs(table.a.mean() - 1 - 1 / np.sqrt(np.pi)) < 0.08
    assert abs(np.cos(table.phase).mean() - special.i1(4) / special.i0(4)) < 0.02
    np.testing.assert_allclose(table.log_likelihood, function(table) - NOISE, atol=1e-9)


def test_conditional_and_joint_priors(run):
    pair = priors.MultivariateGaussianDist(
        ["c", "d"], nmodes=2, mus=[[0, -5], [0, 5]], covs=[np.eye(2) + 1] * 2, weights=[1, 3]
    )
    prior = priors.ConditionalPriorDict(
        {
            "d": priors.MultivariateGaussian(pair, "d"),
            "b": priors.ConditionalGaussian(lambda given, a: {**given, "mu": a}, mu=0, sigma=1),
            "a": priors.Gaussian(0, 1),
            "c": priors.MultivariateGaussian(pair, "c"),
        }
    )
    result, _ = run(lambda p: -((p["b"] - 3) ** 2 + p["c"] ** 2) / 2, prior, use_ratio=False)
    exact = np.log(2 * np.pi) + stats.norm.logpdf([3, 0], 0, np.sqrt(3)).sum()
    assert abs(result.log_evidence - exact) < 0.03
    assert abs(result.posterior[["a", "b", "c"]].mean() - [1, 2, 0]).max() < 0.15
    assert abs((result.posterior.d > 0).mean() - 0.75) < 0.05


@pytest.mark.parametrize("is_released", [False, True])
def test_a_changed_model_never_gets_the_old_result(run, monkeypatch, is_released):
    def function(p):
        return -p["a"] - p["b"]

    def rerun(most, function=function, **keywords):
        prior["total"] = priors.Constraint(0, most)
        return run(function, prior, **keywords)[0]

    prior = priors.PriorDict(
        {name: priors.Uniform(0, 1) for name in "ab"},
        conversion_function=lambda p: {**p, "total": p["a"] + p["b"]},
    )
    with monkeypatch.context() as patch:
        if is_released:  # which wrote bilby's own stand-in
            patch.setattr("medsample._interop.bilby.likelihood.FORBIDDEN", np.finfo(float).min)
        rerun(1.0)
    for most, words in ((0.98, "no longer allowed"), (1.02, "now allowed")):
        with pytest.raises(ValueError, match=f"{words}.*clean=True"):
            rerun(most)
    with pytest.raises(ValueError, match=r"function has changed.*clean=True"):
        rerun(1.0, lambda p: 2 * function(p))
    result = rerun(0.5, resume=False)  # the total t has density 8 t
    assert abs(result.log_evidence - np.log(8 * (1 - 1.5 * np.exp(-0.5)))) < 0.04
    np.testing.assert_allclose(result.posterior.log_prior, np.log(8), atol=0.01)


def test_a_changed_prior_gets_its_own_posterior(run):
    run(normal)
    result, _ = run(normal, {**NORMAL_PRIORS, "a": priors.Gaussian(3, 1)})
    assert abs(result.posterior.a.mean() - 2) < 0.08


@pytest.mark.filterwarnings("ignore:.*deprecated behaviour")
@pytest.mark.parametrize("use_ratio", [None, False, True])
def test_a_likelihood_that_reads_its_own_parameters(use_ratio):
    class Stateful(Likelihood):
        def log_likelihood(self):
            return normal(self.parameters)

    sampler = bilby.core.sampler.get_sampler_class("medsample")
    built = sampler(Stateful(None), dict(NORMAL_PRIORS), use_ratio=use_ratio)
    expected = normal({"a": 2, "b": 3}) - (0 if use_ratio is False else NOISE)
    assert built._target(None).function(np.array([2.0, 3.0])) == expected


def test_a_stopped_run_is_resumed_and_a_finished_one_is_replayed(run, tmp_path):
    def evicted(p):
        if p["a"] > 4:
            os.kill(os.getpid(), signal.SIGTERM)
        return normal(p)

    with pytest.raises(SystemExit, match="130"), pytest.warns(ms.MedsampleWarning):
        run(normal, max_seconds=1e-6, x0={"a": 0, "b": 0})
    with pytest.raises(SystemExit, match="130"):
        run(evicted)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert os.listdir(tmp_path) == ["label_medsample.sqlite"]
    first, paid = run(normal)
    assert abs(first.log_evidence - NORMAL_LOG_Z) < 0.03
    again, checks = run(normal)
    assert again.posterior.equals(first.posterior) and checks <= 16
    longer, more = run(normal, draws=600)
    assert len(longer.posterior) == 2400 and more < paid / 4
    pooled, here = run(normal, npool=2, resume=False)
    assert pooled.posterior.equals(first.posterior) and not here


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_a_small_budget_is_kept_and_its_doubts_are_saved(run, tmp_path, extension):
    with pytest.warns(ms.MedsampleWarning):
        result, count = run(normal, max_evals=12, save=extension)
    summary = result.meta_data["medsample"]
    assert count <= 12 and not summary["reliable"]
    assert "draws" in summary["doubts"]["scope"]
    saved = bilby.read_in_result(tmp_path / f"label_result.{extension}")
    assert saved.meta_data["medsample"]["doubts"] == summary["doubts"]


def test_only_the_time_limit_makes_the_job_exit(run):
    with pytest.raises(SystemExit, match="77"):
        run(lambda p: -np.inf, max_seconds=1e-9, exit_code=77)
    name = "rise_max_seconds"
    with pytest.warns(ms.MedsampleWarning, match=f"prior of {name}.*so widen that prior[.]"):
        run(lambda p: -50 * (p[name] - 9) ** 2, {name: priors.Gaussian(0, 1)}, label="far")


@pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
def test_the_surrogate_route(run):
    result, count = run(normal, max_evals=300)
    assert count <= 300 and abs(result.log_evidence - NORMAL_LOG_Z) < 0.03
    assert abs(result.posterior.a.mean() - 0.8) < 0.1


@pytest.mark.filterwarnings("ignore::medsample.MedsampleWarning")
def test_a_surrogates_draws_meet_the_constraints(run):
    prior = priors.PriorDict(
        {"a": priors.Uniform(0, 1), "b": priors.Uniform(0, 1), "total": priors.Constraint(0, 1)},
        conversion_function=lambda p: {**p, "total": p["a"] + p["b"]},
    )
    table = run(lambda p: p["a"], prior, max_evals=100)[0].posterior
    assert len(table) > 1800 and (table.a + table.b).max() < 1

"""`ms.sample(design.surrogate)` knows what the surrogate stands for."""

import pickle

import numpy as np
import pytest
from scipy import stats

import medsample as ms

QUIET = {"random_seed": 0, "progressbar": False}


def smed(target, max_evals, **keywords):
    return ms.med(target, 3, method="smed", max_evals=max_evals, **keywords, **QUIET)


@pytest.fixture(scope="module")
def surrogate():
    prior = {"mu": stats.norm(0, 2)}
    return smed(lambda x: stats.norm.logpdf(1, x[0]), 16, prior=prior).surrogate


def test_the_surrogate_brings_its_own_prior_and_names(surrogate):
    idata = ms.sample(surrogate, draws=500, **QUIET)
    assert float(idata["posterior"]["mu"].mean()) == pytest.approx(0.8, abs=0.1)
    assert ms.evidence(idata).log_z == pytest.approx(stats.norm.logpdf(1, 0, 5**0.5), abs=0.02)


def test_a_start_does_not_cost_the_surrogate_its_names():
    bounds = {"a": (-5, 5), "b": (5, 15)}
    design = smed(lambda x: -(x[0] ** 2) - (x[1] - 10) ** 2, 24, bounds=bounds)
    for x0 in ([0, 10], {"b": 10, "a": 0}):
        idata = ms.sample(design.surrogate, x0=x0, draws=500, **QUIET)
        assert float(idata["posterior"]["b"].mean()) == pytest.approx(10, abs=0.1)


@pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
def test_the_surrogate_s_prior_is_known_to_be_proper(surrogate):
    idata = ms.sample(surrogate, draws=500, **QUIET)
    assert ms.compare({"a": idata, "b": ms.Evidence(0, 0)})["reliable"].all()


def test_a_second_prior_or_a_wrong_size_is_refused(surrogate):
    with pytest.raises(ValueError, match="`prior` would count twice"):
        ms.sample(surrogate, prior=[stats.norm(0, 2)])
    with pytest.raises(ValueError, match="has 1 parameters, but 2"):
        ms.sample(surrogate, bounds=[(0, 1)] * 2)


def test_doubt_carries_over_to_the_evidence():
    with pytest.warns(ms.MedsampleWarning, match="The surrogate"):
        design = smed(lambda x: 9 * np.sin(9 * x[0]), 14, bounds=[(0, 9)])
    with pytest.warns(ms.MedsampleWarning, match="The surrogate"):
        idata = ms.sample(design.surrogate, bounds=[(0, 9)], draws=200, **QUIET)
    assert not ms.evidence(idata).reliable


def test_a_pymc_model_gets_its_own_variables_back():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 3, 2), observed=[2, 4, 3])
    design = smed(model, 24)
    idata = ms.sample(design.surrogate, draws=500, **QUIET)
    assert float(idata["posterior"]["rate"].mean()) == pytest.approx(2.4, abs=0.08)
    log_z = stats.poisson.logpmf([2, 4, 3], 2).sum() + stats.gamma.logpdf(2, 3, scale=1 / 2)
    log_z -= stats.gamma.logpdf(2, 12, scale=1 / 5)
    assert ms.evidence(idata).log_z == pytest.approx(log_z, abs=0.02)
    with pytest.raises(ValueError, match="`prior` would count twice"):
        ms.sample(design.surrogate, prior=[stats.norm()])
    assert pickle.loads(pickle.dumps(design.surrogate))([1.0]) == design.surrogate([1.0])

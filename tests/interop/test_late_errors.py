"""Nothing that goes wrong with names, labels or ArviZ may cost a run."""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc_support import uncompiled  # noqa: F401

import medsample as ms

QUICK = {"draws": 200, "random_seed": 0, "progressbar": False}


def test_parameters_may_have_the_names_of_our_own_coordinates():
    names = ["importance_weight", "weighted_draw"]
    weighted = ms.weighted_sample(ms.sample(lambda x: -x @ x / 2, x0=[0, 0], names=names, **QUICK))
    assert list(weighted.variables) == names
    assert weighted.weights @ weighted.points**2 == pytest.approx([1, 1], abs=0.15)


def test_labels_that_arviz_refuses_are_worked_round(tmp_path):
    with pm.Model(coords={"pair": [("a", 1), ("b", 2)], "three": [0, 1, 2]}):
        mu = pm.Normal("mu", dims="pair")
        pm.Deterministic("shifted", mu + pm.Normal("draw"), dims="three")
        with pytest.warns(ms.MedsampleWarning, match="does not fit its dims|calls it 'draw_'"):
            result = ms.sample(**QUICK)
    posterior = result["posterior"]
    assert list(posterior["pair"].values) == ["('a', 1)", "('b', 2)"]
    shifted = posterior["mu"].values + posterior["draw_"].values[..., None]
    np.testing.assert_allclose(posterior["shifted"], shifted)
    assert list(ms.weighted_sample(result).variables) == ["mu", "draw_"]
    result.to_netcdf(tmp_path / "result.nc")


def test_a_deterministic_that_fails_leaves_the_draws():
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("picked", pt.arange(2)[(10 * x).astype(int)])
        with pytest.warns(ms.MedsampleWarning, match="IndexError"):
            result = ms.sample(**QUICK)
    assert result["posterior"]["x"].shape == (4, 200)
    assert ms.evidence(result).log_z == pytest.approx(0, abs=0.05)


def test_the_draws_outlive_arviz_s_container(monkeypatch):
    monkeypatch.setattr("arviz.from_dict", None)
    with pytest.warns(ms.MedsampleWarning, match="could not be completed"):
        result = ms.sample(lambda x: -x @ x / 2, x0=[0], **QUICK)
    assert result["posterior"]["x"].shape == (4, 200, 1)
    assert ms.evidence(result).log_z == pytest.approx(np.log(2 * np.pi) / 2, abs=0.05)


@pytest.mark.parametrize("call", [ms.sample, ms.med, lambda f, x0: ms.bridge_sampling([1, 2], f)])
def test_a_broken_arviz_is_found_before_the_first_evaluation(call, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="Reinstall"):
        call(lambda x: pytest.fail("evaluated"), x0=[0])

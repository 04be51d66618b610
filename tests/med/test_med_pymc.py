"""Designs of PyMC models show constrained values, and go back into PyMC."""

import pickle

import numpy as np
import pytest

import medsample as ms

pm = pytest.importorskip("pymc")


def test_a_model_gives_a_design_that_predicts_and_thins():
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        rate = pm.Gamma("rate", 3, 2)
        shift = pm.Normal("shift", dims="site")
        pm.Deterministic("total", rate + shift.sum())
        pm.Poisson("y", rate, observed=[2, 4, 3])
        design = ms.med(n=40, progressbar=False)
    assert design.names == ("rate", "shift[0]", "shift[1]")
    assert design.points.mean(axis=0) == pytest.approx([2.4, 0, 0], abs=0.05)
    assert design.evaluated_points[:, 0].min() > 0

    result = pickle.loads(pickle.dumps(design)).to_arviz()
    np.testing.assert_allclose(result["posterior"]["total"][0], design.points.sum(axis=1))
    thinned = ms.thin(result, 10).to_arviz()
    assert thinned["posterior"]["site"].values.tolist() == ["a", "b"]
    predicted = pm.sample_posterior_predictive(
        thinned, model, random_seed=0, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert predicted["posterior_predictive"]["y"].shape == (1, 10, 3)

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import medsample as ms

bmb = pytest.importorskip("bambi")
from pymc_support import assert_mean, draws_of, uncompiled  # noqa: E402, F401

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
QUIET = {"random_seed": 0, "progressbar": False}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(5, 1, 24), "g": list("abcd") * 6, "h": list("uvw") * 8})
DATA["y"] = 1 + 2 * DATA["x"] + RNG.normal(size=24)


def normal(sigma):
    return bmb.Prior("Normal", mu=0, sigma=sigma)


def regression():
    return bmb.Model("y ~ x", DATA, priors={"Intercept": normal(20), "x": normal(3), "sigma": 1})


def test_the_intercept_the_evidence_and_predictions_are_right():
    design = np.c_[np.ones(24), DATA["x"] - DATA["x"].mean()]
    prior = np.diag([400.0, 9.0])
    centred = np.linalg.solve(design.T @ design + np.linalg.inv(prior), design.T @ DATA["y"])
    exact = stats.multivariate_normal(cov=design @ prior @ design.T + np.eye(24)).logpdf(DATA["y"])
    model = regression()
    result = ms.sample(model, draws=500, **QUIET)
    assert set(result["posterior"].data_vars) == {"Intercept", "x"}
    assert_mean(draws_of(result, "Intercept"), centred @ [1, -DATA["x"].mean()])
    assert ms.evidence(result).log_z == pytest.approx(exact, abs=0.03)
    assert ms.bridge_sampling(result, model, **QUIET).log_z == pytest.approx(exact, abs=0.03)
    model.predict(result, kind="response")
    assert_mean(draws_of(result, "mu"), design @ centred)


def test_the_inner_model_warns_only_if_it_is_centred():
    model = regression()
    model.build()
    with pytest.warns(ms.MedsampleWarning, match="Pass the Bambi model itself"):
        ms.sample(model.backend.model, draws=100, **QUIET)
    plain = bmb.Model("y ~ x", DATA, center_predictors=False)
    plain.build()
    ms.sample(plain.backend.model, draws=500, **QUIET)


MODELS = {
    "groups": lambda: bmb.Model("y ~ x + h + (1 + h | g)", DATA),
    "categories": lambda: bmb.Model("h ~ x + g + (1 | g)", DATA, family="categorical"),
    "distributional": lambda: bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), DATA),
}


@pytest.mark.parametrize("name", MODELS)
def test_points_are_shown_as_bambi_shows_them_and_read_back(name):
    from medsample._api.targets import resolve_problem
    from medsample._execution.settings import Execution
    from medsample._interop.draws import read_draws
    from medsample._interop.pymc.layout import ModelLayout

    model = MODELS[name]()
    problem = resolve_problem(model, Execution())
    points = np.random.default_rng(0).normal(size=(2, 5, len(problem.parameters)))
    raw = ModelLayout(problem.layout._flat).to_arviz(points, {})
    theirs = model.backend._clean_results(raw, True, False)["posterior"]
    ours = problem.layout.to_arviz(points, {})["posterior"]
    assert set(ours.data_vars) == set(theirs.data_vars) - set(model.family.likelihood.params) | (
        {"sigma"} if name == "groups" else set()
    )
    for term in ours.data_vars:
        assert ours[term].dims == theirs[term].dims
        np.testing.assert_allclose(ours[term], theirs[term])
    back = problem.layout.read_points(read_draws(theirs), problem.parameters, None).points
    np.testing.assert_allclose(back, points)

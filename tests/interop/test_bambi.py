import numpy as np
import pandas as pd
import pytest
from scipy import stats

import medsample as ms
from medsample._api.targets import resolve_problem
from medsample._execution.settings import Execution
from medsample._interop.draws import read_draws

bmb = pytest.importorskip("bambi")
from pymc_support import assert_mean, draws_of, uncompiled  # noqa: E402, F401

from medsample._interop.bambi.adapter import BambiLayout  # noqa: E402
from medsample._interop.pymc.layout import ModelLayout  # noqa: E402
from medsample._interop.pymc.model import FlatModel  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within Bambi
QUIET = {"random_seed": 0, "progressbar": False}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(5, 1, 24), "g": list("abcd") * 6, "h": list("uvw") * 8})
DATA = DATA.astype({"g": "category", "h": "category"})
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


def test_the_inner_model_is_refused_only_if_it_is_centred():
    model = regression()
    model.build()
    with pytest.raises(ValueError, match="Pass the Bambi model itself"):
        resolve_problem(model.backend.model, Execution())
    plain = bmb.Model("y ~ x", DATA, center_predictors=False)
    plain.build()
    assert len(resolve_problem(plain.backend.model, Execution()).parameters) == 3


def with_priors(formula, **priors):
    return lambda: bmb.Model(formula, DATA, priors=priors)


def aliased():
    model = bmb.Model("y ~ x + (x | g)", DATA)
    model.set_alias({"x": "slope", "Intercept": "a", "x|g": "tilt", "mu": "mean"})
    return model


HORSESHOE = bmb.Prior("Horseshoe")
MODELS = {
    "groups": with_priors("y ~ x + h + (1 + h | g)"),
    "categories": lambda: bmb.Model("h ~ x + g + (1 | g)", DATA, family="categorical"),
    "distributional": lambda: bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), DATA),
    "horseshoe": with_priors("y ~ x + h", x=HORSESHOE, h=HORSESHOE),
    "nested": with_priors("y ~ (1|g)", **{"1|g": normal(normal(bmb.Prior("HalfNormal", sigma=2)))}),
    "aliased": aliased,
}


@pytest.mark.parametrize("name", MODELS)
def test_points_are_shown_as_bambi_shows_them_and_read_back(name):
    model = MODELS[name]()
    model.build()
    flat = FlatModel(model.backend.model)
    layout, points = (
        BambiLayout(flat, model),
        np.random.default_rng(0).normal(size=(2, 5, flat.size)),
    )
    raw = ModelLayout(flat).to_arviz(points, {})
    theirs = model.backend._clean_results(raw, True, False)["posterior"]
    ours = layout.to_arviz(points, {})["posterior"]
    parameters = {"mu", "mean", "p"} | ({"sigma"} if name == "distributional" else set())
    assert set(ours.data_vars) == set(theirs.data_vars) - parameters
    for term in ours.data_vars:
        assert ours[term].dims == theirs[term].dims
        np.testing.assert_allclose(ours[term], theirs[term])
    for term, value in layout.free_variables(points).items():
        np.testing.assert_allclose(value, theirs[term])
    np.testing.assert_allclose(layout.read_points(read_draws(theirs), None, None).points, points)
    assert not any(map(len, layout.free_variables(points[0, :0]).values()))

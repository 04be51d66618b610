"""`sampler: medsample` in the real cobaya, against closed forms."""

import contextlib
import pickle
import re

import numpy as np
import pytest
from scipy import special, stats

import medsample as ms

cobaya = pytest.importorskip("cobaya")
model_target = pytest.importorskip("medsample._interop.cobaya.model").model_target
LOG_Z = stats.norm.logpdf(1, 0, np.sqrt(5)) + np.log(special.i0(4))
calls = []


def likelihood(a, phase):
    calls.append(a)
    return -((a - 1) ** 2 + np.log(2 * np.pi)) / 2 + 4 * np.cos(phase), {"square": a**2}


def run(settings, **changes):
    info = {
        "likelihood": {"data": {"external": likelihood, "output_params": ["square"]}},
        "params": {
            "a": {"prior": {"dist": "norm", "loc": 0, "scale": 2}, "ref": 0.5},
            "phase": {"prior": {"min": 0, "max": 2 * np.pi}, "periodic": True},
            "square": None,
            "twice": {"derived": "lambda a: 2 * a"},
        },
        "sampler": {"medsample": {"draws": 500, "seed": 1, **settings}},
    }
    calls.clear()
    return cobaya.run(info | changes)[1].products()


def test_output_resume_and_force(tmp_path):
    output = str(tmp_path / "run")
    with pytest.warns(ms.MedsampleWarning, match="max_seconds"):
        stopped = run({"max_seconds": 1e-6}, output=output)
    assert stopped["stopped_by"] == "max_seconds" and stopped["doubts"][0]["code"] == "cut_short"
    assert not list(tmp_path.glob("*.txt"))
    first, paid = run({}, output=output, resume=True), len(calls)
    assert abs(first["logZ"] - LOG_Z) < 0.03 and first["reliable"]
    with pytest.raises(cobaya.LoggedError, match="Delete the previous output"):
        run({}, output=output)
    run({"draws": 600}, output=output, resume=True)
    assert len(calls) < paid / 4
    chain = pytest.importorskip("getdist").loadMCSamples(output, no_cache=True)
    assert chain.weights.sum() == 2400 and abs(chain.mean("a") - 0.8) < 0.1
    np.testing.assert_allclose(chain["square"], chain["twice"] ** 2 / 4, rtol=1e-5)
    pooled = run({"pool": 2}, output=output, force=True)
    assert not calls and pooled["sample"].data.equals(first["sample"].data)
    assert cobaya.load_samples(output)[0]["weight"].sum() == 2000


def test_time_that_runs_out_before_any_point_is_possible_ends_the_run_as_usual():
    nowhere = {
        "data": {"external": lambda a, phase: (-np.inf, {"square": 0}), "output_params": ["square"]}
    }
    with pytest.warns(ms.MedsampleWarning, match="give each parameter a `ref`"):
        products = run({"max_seconds": 1e-9}, likelihood=nowhere)
    assert products["stopped_by"] == "max_seconds" and not len(products["sample"])


def test_doubts_have_scopes_and_advice_in_cobayas_words(tmp_path):
    with pytest.warns(ms.MedsampleWarning, match="`output` and `resume`"):
        products = run({"max_evals": 30}, output=str(tmp_path / "run"))
    assert "draws" in {doubt["scope"] for doubt in products["doubts"]}
    assert not re.search("blob|checkpoint|x0|ms[.]", products["reason"])
    assert cobaya.yaml.yaml_load_file(str(tmp_path / "run.logZ"))["doubts"] == products["doubts"]
    assert (tmp_path / "run.1.txt").exists()


class Shifted(cobaya.Likelihood):
    centre = 0.0
    params = {"a": None}  # noqa: RUF012

    def logp(self, a, _derived):
        if a > 3:
            raise ZeroDivisionError("a bug in the likelihood")
        return -((a - self.centre) ** 2) / 2


@pytest.mark.parametrize("stop_at_error", [False, True])
def test_a_workers_model_has_the_parents_settings(stop_at_error):
    info = {"likelihood": {"data": Shifted}, "params": {"a": {"prior": [-4, 4]}}}
    model = cobaya.get_model(info, stop_at_error=stop_at_error)
    model.likelihood["data"].centre = 2.0
    rebuilt = pickle.loads(pickle.dumps(model_target(model, None, ms.sample).function))
    assert rebuilt.model is not model and rebuilt(np.ones(1) / 2)[0] == -(1.5**2) / 2
    with pytest.raises(ZeroDivisionError) if stop_at_error else contextlib.nullcontext():
        assert rebuilt(np.array([3.5])) == -np.inf


def test_an_external_prior_is_normalised():
    products = run({}, prior={"half": "lambda phase: 3.0 if phase < np.pi else -np.inf"})
    assert abs(products["logZ"] - LOG_Z) < 0.03 and products["sample"]["phase"].max() < np.pi


@pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
def test_the_surrogate_route_gives_exact_derived_parameters(tmp_path):
    products = run({"max_evals": 400}, output=str(tmp_path / "run"))
    table = products["sample"].data
    assert len(calls) <= 400 and abs(products["logZ"] - LOG_Z) < 0.03
    assert abs(np.average(table.a, weights=table.weight) - 0.8) < 0.25
    np.testing.assert_allclose(table.square, table.a**2, rtol=1e-14)
    again = run({"max_evals": 400}, output=str(tmp_path / "run"), resume=True)
    assert len(calls) <= 5 and again["sample"].data.equals(table)

"""What each release saved still opens whole. The files in data/ are never remade."""

import json
import pickle
import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from released_targets import normal, normal_with_blob

import medsample as ms

DATA = Path(__file__).parent / "data"
EXPECTED = {
    f"{release.name}/{name}": facts
    for release in sorted(DATA.iterdir())
    for name, facts in json.loads((release / "expected.json").read_text()).items()
}

pytestmark = pytest.mark.filterwarnings("ignore::medsample.MedsampleWarning")


def load(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def named(prefix):
    return pytest.mark.parametrize("name", [name for name in EXPECTED if f"/{prefix}" in name])


def assert_same_verdict(found, expected):
    assert found.reliable == expected.get("reliable", True)
    assert found.reason == expected.get("reason", found.reason)


@named("design")
def test_pickled_designs_open_whole(name):
    design, expected = load(name), EXPECTED[name]
    assert isinstance(design, ms.Design)
    assert design.points.tolist() == expected["points"]
    assert list(design.names) == expected["names"]
    for attribute in ("method", "n_evals", "criterion"):
        assert getattr(design, attribute) == expected[attribute]
    assert_same_verdict(design, expected)
    assert design.to_arviz()["posterior"].sizes["draw"] == len(design)
    assert pickle.loads(pickle.dumps(design)).points.tolist() == expected["points"]
    if expected["extends"]:
        larger = design.extend(len(design) + 3, max_evals=60)
        assert len(larger) == len(design) + 3
        assert larger.points[: len(design)].tolist() == expected["points"]


@named("evidence")
def test_pickled_evidences_open_and_compare(name):
    evidence, expected = load(name), EXPECTED[name]
    np.testing.assert_equal([evidence.log_z, evidence.se], [expected["log_z"], expected["se"]])
    assert evidence.method == expected["method"]
    assert list(evidence.repetitions) == expected["repetitions"]
    assert_same_verdict(evidence, expected)
    if np.isfinite(evidence.log_z):
        assert len(ms.compare({"old": evidence, "new": ms.Evidence(0.0, 0.1)})) == 2


@named("kriging")
def test_pickled_kriging_predicts_as_it_did(name):
    assert np.allclose(load(name).predict(np.array(EXPECTED[name]["at"])), EXPECTED[name]["mean"])


@pytest.mark.parametrize("release", sorted(folder.name for folder in DATA.iterdir()))
def test_pickled_options_equal_new_ones(release):
    assert load(f"{release}/sample_options") == ms.SampleOptions(
        effort=2, temperatures=(9, 3, 1), steps_per_draw=2
    )
    assert vars(load(f"{release}/med_options")) == vars(ms.MEDOptions(s=1.0))


@named("result")
def test_saved_results_open_whole(name):
    result, expected = az.from_netcdf(DATA / f"{name}.nc"), EXPECTED[name]
    found = ms.evidence(result)
    np.testing.assert_equal([found.log_z, found.se], [expected["log_z"], expected["se"]])
    assert_same_verdict(found, expected)
    assert float(result["posterior"]["x"].sum()) == pytest.approx(expected["total"])
    assert result["posterior"].attrs["route"] == expected["route"]
    assert f"{expected['n_evals']:,}" in str(ms.report(result))


@named("journal")
def test_journals_open_and_resume(name, tmp_path):
    path, expected = shutil.copy(DATA / f"{name}.sqlite", tmp_path), EXPECTED[name]
    stored, route = ms.read_journal(path), expected["route"]
    assert (len(stored), stored.values.sum()) == (expected["rows"], expected["total"])
    function, call = {
        "exact": (normal_with_blob, {}),
        "surrogate": (normal, {"max_evals": 120}),
        "hamiltonian": (normal_with_blob, {"gradient": np.negative}),
    }[route]
    result = ms.sample(
        function, bounds=[(-6, 6)] * 2, method=route, draws=100, checkpoint=path, **call
    )
    assert ms.evidence(result).log_z == pytest.approx(np.log(2 * np.pi), abs=0.1)
    assert (ms.read_journal(path).points[: len(stored)] == stored.points).all()


@named("ask_tell")
def test_half_finished_ask_and_tell_runs_finish(name, tmp_path):
    path, expected = shutil.copy(DATA / f"{name}.sqlite", tmp_path), EXPECTED[name]
    told, run = ms.read_journal(path), ms.AskTell(path)
    assert (len(told), len(run.ask())) == (expected["told"], expected["waiting"])
    while len(points := run.ask()):
        run.tell(points, -(points**2).sum(axis=1) / 2)
    assert run.result() is not None
    assert (ms.read_journal(path).points[: len(told)] == told.points).all()

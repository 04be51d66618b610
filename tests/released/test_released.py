"""What released versions offered and saved still works. The files in data/ are never remade."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from interface import describe_interface

import medsample as ms

DATA = Path(__file__).parent / "data" / "e92b71a"
EXPECTED = json.loads((DATA / "expected.json").read_text())
INTERFACE = json.loads((DATA / "interface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::medsample.MedsampleWarning")


def load(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def named(prefix):
    return pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith(prefix)])


@pytest.fixture(scope="module")
def interface():
    return describe_interface()


@pytest.mark.parametrize("path", INTERFACE)
def test_every_released_call_still_binds(path, interface):
    assert path in interface
    if (old := INTERFACE[path]) is None:
        return
    new = {name: (kind, default) for name, kind, default in interface[path]}
    for name, kind, default in old:
        assert new[name][0] == kind
        assert default is None or new[name][1] == default
    positional = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
    assert list(new)[: len(positional)] == positional
    for name in set(new) - {name for name, _, _ in old}:
        assert new[name][1] is not None or new[name][0].startswith("VAR")


@named("design")
def test_pickled_designs_open_whole(name):
    design, expected = load(name), EXPECTED[name]
    assert isinstance(design, ms.Design)
    assert design.points.tolist() == expected["points"]
    assert list(design.names) == expected["names"]
    for attribute in ("method", "n_evals", "criterion", "reliable"):
        assert getattr(design, attribute) == expected[attribute]
    assert design.to_arviz()["posterior"].sizes["draw"] == len(design)
    assert pickle.loads(pickle.dumps(design)).points.tolist() == expected["points"]
    if expected["extends"]:
        larger = design.extend(len(design) + 3, max_evals=60)
        assert len(larger) == len(design) + 3
        assert larger.points[: len(design)].tolist() == expected["points"]


@named("evidence")
def test_pickled_evidences_open_and_compare(name):
    evidence, expected = load(name), EXPECTED[name]
    assert (evidence.log_z, evidence.se) == (expected["log_z"], expected["se"])
    assert evidence.method == expected["method"]
    assert list(evidence.repetitions) == expected["repetitions"]
    assert len(ms.compare({"old": evidence, "new": ms.Evidence(0.0, 0.1)})) == 2


def test_pickled_kriging_predicts_as_it_did():
    expected = EXPECTED["kriging"]
    assert np.allclose(load("kriging").predict(np.array(expected["at"])), expected["mean"])


def test_pickled_options_equal_new_ones():
    assert load("sample_options") == ms.SampleOptions(
        effort=2, temperatures=(9, 3, 1), steps_per_draw=2
    )
    assert vars(load("med_options")) == vars(ms.MEDOptions(s=1.0))


@named("ask_tell")
def test_half_finished_ask_and_tell_runs_finish(name, tmp_path):
    path, expected = shutil.copy(DATA / f"{name}.sqlite", tmp_path), EXPECTED[name]
    told, run = ms.read_journal(path), ms.AskTell(path)
    assert (len(told), len(run.ask())) == (expected["told"], expected["waiting"])
    while len(points := run.ask()):
        run.tell(points, -(points**2).sum(axis=1) / 2)
    assert run.result() is not None
    assert (ms.read_journal(path).points[: len(told)] == told.points).all()

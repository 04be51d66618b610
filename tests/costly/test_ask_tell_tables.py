"""Ask and tell by ids and spreadsheets, and correcting a value."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from costly_tools import gaussian

import medsample as ms
from medsample._api.stored_call import Call

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
CALL = {"bounds": {"a": (-3, 3), "b": (-3, 3)}, "method": "exchange"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.sqlite"


@pytest.fixture
def run(path):
    return ms.AskTell(path, ms.med, 6, **CALL)


def test_a_run_by_rounded_sheets_gives_the_direct_result(run, tmp_path):
    seen = {}
    while len(table := run.ask_table()):
        for number, point in zip(table.index, run.ask().tolist(), strict=True):
            assert seen.setdefault(number, point) == point
        table["value"] = gaussian(table[["a", "b"]].to_numpy())
        table.iloc[300:, -1] = np.nan  # not run yet
        table.round({"a": 1, "b": 2})[::-1].to_csv(tmp_path / "sheet.csv", sep=";", decimal=",")
        run.tell_table(tmp_path / "sheet.csv")
    assert sorted(seen) == list(range(1, len(seen) + 1))
    assert (run.result().points == ms.med(gaussian, 6, **CALL).points).all()


def test_ids_none_and_corrections(run, path):
    x = run.ask()
    run.tell(ids=[3, 1], values=[None, -1.0], blobs={"cost": [0, 5]})
    run.tell(x[1], None)
    with pytest.warns(ms.MedsampleWarning, match="`replace=True`"):
        run.tell(ids=1, values=-2.0, blobs={"cost": 6})
    run.tell(ids=[3, 4], values=[-3.0, -4.0], blobs={"cost": [7, 8]}, replace=True)
    journal = ms.read_journal(path)
    np.testing.assert_equal(journal.points, x[:4])
    np.testing.assert_equal(journal.values, [-1, np.nan, -3, -4])
    np.testing.assert_equal(journal.blobs["cost"], [5, np.nan, 7, 8])
    assert run.ask_table().index[0] == 5


def test_a_late_correction_gives_the_run_without_the_mistake(path):
    call = {"bounds": CALL["bounds"], "method": "greedy"}
    run = ms.AskTell(path, ms.med, 5, **call)
    first = run.ask()[0]
    run.tell(first, 50.0)
    for _ in range(3):
        run.tell(x := run.ask(), gaussian(x))
    run.ask()
    run.tell(ids=1, values=gaussian(first), replace=True)
    for _ in range(3):
        run.tell(x := run.ask(), gaussian(x))
    ms.med(gaussian, 5, **call, checkpoint=path)  # the rest, without a replay for each batch
    assert (run.result().points == ms.med(gaussian, 5, **call).points).all()


def test_a_bad_table_or_id_stores_nothing(run, path):
    table, before = run.ask_table()[:6], path.read_bytes()
    filled = table.assign(value=-1.5)
    for bad, match in [
        (table, "no values"),
        (filled.set_axis(table.index[::-1]), "sorted together"),
        (filled.set_axis(table.index + 10**6), "row 1 has the id 1000001"),
        (filled.reset_index(drop=True), "no row of headings"),
        (table.assign(value="#DIV/0!"), "row 1 has the value '#div/0!'"),
    ]:
        with pytest.raises(ValueError, match=match):
            run.tell_table(bad)
    for keywords in ({"ids": [1, 2], "values": [0]}, {"ids": 0, "values": 0}, {"ids": 1}):
        with pytest.raises((TypeError, ValueError), match="ids"):
            run.tell(**keywords)
    assert path.read_bytes() == before


def test_a_released_journal_has_ids(tmp_path):
    released = Path(__file__).parents[1] / "released/data/e92b71a/ask_tell_med.sqlite"
    run = ms.AskTell(shutil.copy(released, tmp_path))
    table = run.ask_table()
    run.tell_table(table[:1].assign(value=-1.0))
    assert run.ask_table().index.tolist() == table.index[1:].tolist()


def test_a_saved_journal_with_a_correction_keeps_its_values_ids_and_prior(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data/journal-v1-corrected.sqlite", tmp_path)
    journal, run = ms.read_journal(path), ms.AskTell(path)
    assert (journal.points.tolist(), journal.values.tolist()) == ([[1.5], [0.5]], [-2, -1])
    assert run.ask_table()["a"].to_dict() == {4: 3.5, 3: 2.5}
    assert Call.read(run._stored_call()).arguments["prior"]["a"].parameterization == "S0"

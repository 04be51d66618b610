"""Truncated, torn and corrupted copies of a journal keep every row that is whole."""

import contextlib
import shutil
import sqlite3
import warnings
from pathlib import Path

import numpy as np
import pytest
from costly_tools import BOUNDS, Counted, evaluate, gaussian, points

import medsample as ms

PAGE = 4096
X = points(1500)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "j"
    evaluate(gaussian, X, checkpoint=path, vectorized=True, random_seed=7)
    return path.read_bytes()


def torn(data, start, stop, filling=b"\0"):
    return data[:start] + filling * (stop - start) + data[stop:]


def stored_rows(path):
    with contextlib.closing(sqlite3.connect(path)) as file:
        return [row for (row,) in file.execute("SELECT records FROM evaluations")]


def read_damaged(path, data, match="is damaged"):
    path.write_bytes(data)
    with pytest.warns(ms.MedsampleWarning, match=match):
        journal = ms.read_journal(path)
    assert path.read_bytes() == data
    return journal


def test_every_row_that_the_damage_spared_is_read(whole, tmp_path):
    (path := tmp_path / "j").write_bytes(whole)
    rows = stored_rows(path)
    copies = [whole[:length] for length in range(2 * PAGE, len(whole), 3001)]
    copies += [torn(whole, at, at + PAGE) for at in range(0, len(whole), PAGE) if at != PAGE]
    copies += [torn(whole, len(whole) - 5000, len(whole), b"\xff")]
    for data in copies:
        # A page's first bytes say where its rows lie.
        spared = [row for row in rows if row in data and data[data.find(row) // PAGE * PAGE] == 13]
        expected = np.frombuffer(b"".join(spared), "(2,)<f8,<f8,?")
        journal = read_damaged(path, data, f"damaged. {len(expected):,} evaluations")
        np.testing.assert_array_equal(journal.points, expected["f0"])
        np.testing.assert_array_equal(journal.values, expected["f1"])
        assert journal.random_seed == 7


def test_a_flipped_bit_never_changes_a_value_or_loses_one_in_silence(whole, tmp_path):
    path, rng = tmp_path / "j", np.random.default_rng(0)
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))
    structure = used[(used % PAGE < 16) & (used > 2 * PAGE)]
    for at in [*rng.choice(used[used > 2 * PAGE], 60), *structure[::2]]:
        path.write_bytes(torn(whole, at, at + 1, bytes([whole[at] ^ 1 << rng.integers(8)])))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            journal = ms.read_journal(path)
        np.testing.assert_array_equal(journal.values, gaussian(journal.points))
        assert len(X) - len(journal) <= (PAGE // 25 if caught else 0)


@pytest.mark.parametrize(("page", "lost"), [(0, "Lost: any"), (1, "its seed"), (8, "about 1")])
def test_a_run_rebuilds_the_file_and_pays_only_for_what_was_lost(whole, tmp_path, page, lost):
    (path := tmp_path / "j").write_bytes(data := torn(whole, page * PAGE, (page + 1) * PAGE))
    function = Counted()
    with pytest.warns(ms.MedsampleWarning, match=f"{lost}.*rebuilt"):
        np.testing.assert_array_equal(evaluate(function, X, checkpoint=path), gaussian(X))
    assert function.count < len(X) / 5 and len(ms.read_journal(path)) == len(X)
    assert (tmp_path / "j-damaged").read_bytes() == data


def test_a_file_with_nothing_to_keep_is_refused_and_left(whole, tmp_path):
    for data in (whole[:50], whole[:PAGE]):
        (path := tmp_path / "j").write_bytes(data)
        with pytest.raises(ValueError, match=r"damaged.*left as it is"):
            evaluate(gaussian, X, checkpoint=path)
        assert path.read_bytes() == data and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("route", ["exact", "hamiltonian"])
def test_rows_that_span_pages_are_read(route, tmp_path):
    released = Path(__file__).parents[1] / f"released/data/c6b28de/journal_{route}.sqlite"
    expected = ms.read_journal(path := Path(shutil.copy(released, tmp_path)))
    assert max(map(len, stored_rows(path))) > PAGE
    journal = read_damaged(path, torn(path.read_bytes(), 0, PAGE))
    np.testing.assert_equal(vars(journal), vars(expected))


@pytest.mark.parametrize("page", [0, 4])  # the start, and the table `asked`
def test_ask_and_tell_goes_on_with_its_corrections(tmp_path, page):
    run = ms.AskTell(path := tmp_path / "j", ms.med, 5, bounds=BOUNDS)
    run.tell(x := run.ask(), np.zeros(len(x)))
    run.tell(x, gaussian(x), replace=True)
    following = run.ask()
    path.write_bytes(torn(path.read_bytes(), page * PAGE, (page + 1) * PAGE))
    with pytest.warns(ms.MedsampleWarning, match="Ask again"):
        np.testing.assert_array_equal(ms.AskTell(path).ask(), following)
    np.testing.assert_array_equal(ms.read_journal(path).values, gaussian(x))


def test_every_commit_waits_for_the_disk(tmp_path, monkeypatch):
    statements, connect = [], sqlite3.connect

    def traced(*arguments, **keywords):
        connection = connect(*arguments, **keywords)
        connection.set_trace_callback(lambda text: statements.append(text[:40].strip(" ;")))
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    evaluate(gaussian, X, checkpoint=tmp_path / "j")
    assert {text for text in statements if "synchronous" in text} == {"PRAGMA synchronous = FULL"}

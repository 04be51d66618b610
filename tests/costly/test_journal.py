import contextlib
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from costly_tools import Counted, evaluate, evaluator, gaussian, points
from hypothesis import given
from hypothesis import strategies as st

import medsample as ms
from medsample._core.errors import BudgetExhausted
from medsample._execution import evaluations
from medsample._execution.same_function import count_probes

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a run #1?.sqlite"


@pytest.fixture
def filled(path):
    evaluate(gaussian, points(500), checkpoint=path, vectorized=True)
    return path


@contextlib.contextmanager
def refused(path, match, kind=ValueError):
    before = path.read_bytes()
    with pytest.raises(kind, match=match):
        yield
    assert path.read_bytes() == before


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(statement)


def test_points_are_found_in_any_order_and_count_toward_the_budget(filled):
    function, x = Counted(), np.vstack([points(7, seed=1), points(500)[::-2]])
    with evaluator(function, checkpoint=filled, max_evals=257) as ev:
        np.testing.assert_array_equal(ev(x), gaussian(x))
        assert (ev.n_evals, function.count) == (257, 7 + count_probes(500, looks_changed=True))
        with pytest.raises(BudgetExhausted):
            ev(points(500)[:1])
    assert len(ms.read_journal(filled)) == 507
    assert list(filled.parent.iterdir()) == [filled]


@given(st.lists(st.floats(max_value=1e308) | st.just(np.nan), min_size=1, max_size=9))
def test_values_are_stored_bit_for_bit(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("bits") / "j"
    x = np.arange(len(values), dtype=float)[:, None]
    for _ in range(2):
        with (
            contextlib.suppress(KeyError),
            evaluator(lambda x: values[int(x[0])], [(0, None)], checkpoint=path) as ev,
        ):
            ev(x)
            raise KeyError  # which spares the warning about NaN
    assert ms.read_journal(path).values.tobytes() == np.array(values).tobytes()


@pytest.mark.parametrize("colliding", [False, True])
@given(st.lists(st.tuples(*[st.sampled_from([0.0, -0.0, 1.0, -1.0])] * 2), max_size=20))
def test_the_index_agrees_with_a_list(colliding, rows):
    stored, x = rows[::2], np.reshape(rows, (-1, 2))
    hashes = (lambda x: np.zeros(len(x), np.uint64)) if colliding else evaluations._hashes
    with mock.patch.object(evaluations, "_hashes", hashes):
        found = evaluations.PointIndex(x[::2]).find(x)
    assert found.tolist() == [stored.index(row) if row in stored else -1 for row in rows]


def test_the_journal_keeps_the_drawn_seed_and_yields_to_a_given_one(path):
    seeds = []
    for seed in (None, None, 5):
        with evaluator(gaussian, checkpoint=path, random_seed=seed) as ev:
            seeds.append(ev.seed)
    assert seeds == [ms.read_journal(path).random_seed] * 2 + [5]


@pytest.mark.parametrize("ending", [KeyboardInterrupt, RuntimeError])
def test_an_interruption_loses_nothing(path, ending):
    def function(x):
        if counted.count == 38:
            raise ending
        return gaussian(x)

    counted = Counted(function)
    with pytest.raises(ending):
        evaluate(counted, points(100), checkpoint=path)
    np.testing.assert_array_equal(ms.read_journal(path).points, points(37))


@pytest.mark.skipif(sys.platform == "win32", reason="uses a timer signal")
def test_ctrl_c_at_any_instant_loses_only_the_evaluation_under_way(tmp_path):
    x = points(100_000)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for i, delay in enumerate(np.random.default_rng(0).uniform(0.01, 0.06, 12)):
            function, path = Counted(lambda x: (0.0, {"x": x})), tmp_path / str(i)
            with pytest.raises(KeyboardInterrupt), evaluator(function, checkpoint=path) as ev:
                # Python drops an interrupt that lands in a finalizer, so press again after 5 s.
                signal.setitimer(signal.ITIMER_VIRTUAL, delay, 5.0)
                while True:
                    ev(x := x + 1000, remember=False)  # new points, or the journal would not grow
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            assert function.count - len(ms.read_journal(path)) in (0, 1)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def test_quick_results_are_committed_while_a_slow_one_runs(path):
    def function(x):
        until = time.monotonic() + 30
        while (x == points(20)[-1]).all() and time.monotonic() < until:
            if len(ms.read_journal(path)) == 19:
                return 1.0
            time.sleep(0.01)
        return 0.0

    assert evaluate(function, points(20), checkpoint=path)[-1] == 1
    np.testing.assert_array_equal(ms.read_journal(path).points, points(20))


def test_reruns_with_a_tiny_time_limit_still_finish(path, monkeypatch):
    monkeypatch.setattr("medsample._execution.runner.CHUNK_SECONDS", 0)  # a chunk is one point
    for _ in range(5):
        with pytest.raises(BudgetExhausted, match=r"max_seconds.*repeat the call"):
            evaluate(gaussian, points(6), checkpoint=path, max_seconds=1e-9)
    values = evaluate(gaussian, points(6), checkpoint=path, max_seconds=1e-9)
    np.testing.assert_array_equal(values, gaussian(points(6)))


def test_caught_exceptions_replay_and_are_retried_once_catch_is_dropped(path):
    x = points(40)
    bad = x[:, 0] < 0
    for expected_calls in (40, count_probes(40, looks_changed=False)):
        function = Counted(lambda x: 1 / 0 if x[0] < 0 else gaussian(x))
        with pytest.warns(ms.MedsampleWarning, match=f"`catch` at {bad.sum()} points"):
            evaluate(function, x, checkpoint=path, catch=ZeroDivisionError)
        assert function.count == expected_calls
    np.testing.assert_array_equal(ms.read_journal(path).raised, bad)
    for _ in range(2):
        np.testing.assert_array_equal(evaluate(gaussian, x, checkpoint=path), gaussian(x))
    assert len(ms.read_journal(path)) == 40


def test_a_run_that_leaves_the_journal_by_rounding_says_so(filled):
    with pytest.warns(ms.MedsampleWarning, match="differ by rounding"):
        evaluate(gaussian, points(500) * (1 + 1e-15), checkpoint=filled)


@pytest.mark.parametrize(
    ("bounds", "match"),
    [
        ([(-10, 10), (-10, None)], r"\(-10.0, 10.0\) for x\[1\].*\(-10.0, inf\)"),
        ([(-10, 10)] * 3, "dimension: it has 2 parameters, and this call has 3"),
    ],
)
def test_other_parameters_are_refused(filled, bounds, match):
    with refused(filled, match):
        evaluator(gaussian, bounds, checkpoint=filled)


def test_files_that_are_not_ours_are_refused(tmp_path):
    (tmp_path / "notes").write_text("three years of field data")
    execute(tmp_path / "other", "CREATE TABLE evaluations (x)")
    for path in (tmp_path / "notes", tmp_path / "other"):
        with refused(path, "not a medsample journal"):
            evaluator(gaussian, checkpoint=path)
        with refused(path, "not a medsample journal"):
            ms.read_journal(path)


def test_an_empty_file_is_a_new_journal_but_a_missing_one_cannot_be_read(path):
    with pytest.raises(FileNotFoundError):
        ms.read_journal(path)
    path.touch()
    evaluate(gaussian, points(3), checkpoint=path)
    assert len(ms.read_journal(path)) == 3


def test_a_newer_format_is_refused(filled):
    execute(filled, "PRAGMA user_version = 2")
    with refused(filled, "version 2, which is newer"):
        evaluator(gaussian, checkpoint=filled)


def run_python(code, *arguments):
    command = [sys.executable, "-c", f"from costly_tools import *; import sys\n{code}", *arguments]
    return subprocess.run(command, cwd=HERE, capture_output=True, text=True, timeout=120)


def test_a_second_writer_is_refused_and_a_reader_is_not(filled):
    with evaluator(gaussian, checkpoint=filled) as ev:
        with refused(filled, "in use by another run", RuntimeError):
            evaluator(gaussian, checkpoint=filled)
        assert len(ms.read_journal(filled)) == 500
        other = run_python("evaluator(gaussian, checkpoint=sys.argv[1])", filled)
        assert "in use by another run" in other.stderr
        ev(points(1, seed=1))
    assert len(ms.read_journal(filled)) == 501


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_is_explained_and_harms_nothing(filled):
    before = filled.read_bytes()
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) + 5000},) * 2)
evaluate(gaussian, points(5000, seed=1), checkpoint=sys.argv[1], vectorized=True)
"""
    last_line = run_python(code, filled).stderr.splitlines()[-1]
    assert last_line.startswith("OSError") and "disk is full" in last_line
    assert filled.read_bytes() == before


def fixture_function(x):
    """What wrote data/journal-v1.sqlite. Never regenerate that file."""
    if x[0] == 3:
        raise ArithmeticError
    if x[0] > 3:
        return {4: np.nan, 5: -np.inf}[x[0]]
    return -x[0] - x[1], {"pair": x, "count": int(x[0]), "label": "ab"[: int(x[0])]}


def test_a_version_1_file_still_reads_and_resumes(path):
    shutil.copy(HERE / "data" / "journal-v1.sqlite", path)
    x = np.column_stack([np.arange(6.0), np.full(6, 0.25)])
    journal = ms.read_journal(path)
    np.testing.assert_array_equal(journal.points, x)
    np.testing.assert_array_equal(journal.values, [-0.25, -1.25, -2.25, np.nan, np.nan, -np.inf])
    np.testing.assert_array_equal(journal.blobs["count"], [0, 1, 2, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(journal.blobs["pair"][:3], x[:3])
    assert journal.blobs["label"].tolist() == ["", "a", "ab", "", "", ""]
    assert journal.raised.nonzero()[0].tolist() == [3]
    assert (journal.names, journal.random_seed) == (("a", "b"), 2**62 + 1)
    function = Counted(fixture_function)
    with pytest.warns(ms.MedsampleWarning):
        evaluate(function, x, bounds=[(0, 5), (0, None)], checkpoint=path, catch=ArithmeticError)
    assert function.count == 6  # which check the function

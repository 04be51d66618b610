"""Progress in a log, a terminal and a notebook, and early word of a slow run."""

import io
import json
import subprocess
import sys
import threading

import pytest
from costly_tools import evaluate, points

from medsample._execution import displays
from medsample._execution.progress import Progress
from medsample._execution.settings import Execution


@pytest.fixture(autouse=True)
def every_run_is_quick(monkeypatch):
    monkeypatch.setattr(displays, "_QUIET_SECONDS", 1e6)


class Screen(io.StringIO):
    def isatty(self):
        return True


def test_a_log_gets_plain_lines_even_during_one_long_evaluation(monkeypatch):
    written = threading.Event()

    class LogFile(io.StringIO):
        def flush(self):
            written.set()

    monkeypatch.setattr(displays, "_LOG_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", log := LogFile())
    assert evaluate(lambda x: written.wait(30), points(1), progressbar=True) == 1
    lines = log.getvalue().splitlines()
    assert lines[0].endswith("Starting: 0 evaluations") and lines[-1].endswith(
        "Done: 1 evaluations"
    )
    assert "\x1b" not in log.getvalue()


def test_a_quick_run_logs_nothing(capsys):
    evaluate(lambda x: 0.0, points(3), progressbar=True)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("to_file", [False, True])
def test_prints_go_above_the_bar_or_stay_in_their_file(to_file, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(displays, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(sys, "stdout", output := io.StringIO() if to_file else screen)
    evaluate(lambda x: print("solving") or 0.0, points(2), progressbar=True)
    assert sys.stdout is output and "2 evaluations" in screen.getvalue()
    assert output.getvalue().count("solving\n" if to_file else "\x1b[2Ksolving\n") == 2


CELL = """
import time
from medsample._execution.progress import Progress, Execution
progress = Progress(Execution())
progress.stage("Surveying", 10)
while not progress._display._is_shown:
    time.sleep(0.01)
progress.advance(10)
progress.close()
"""
CLIENT = """
import json, sys
from jupyter_client.manager import run_kernel
with run_kernel() as client:
    show = lambda message: print(json.dumps([message["msg_type"], message["content"].get("data")]))
    client.execute_interactive(sys.argv[1], output_hook=show, timeout=60)
"""


def test_a_notebook_has_one_output_that_is_updated():
    pytest.importorskip("ipykernel")
    done = subprocess.run([sys.executable, "-c", CLIENT, CELL], capture_output=True, timeout=120)
    shown = [(kind, data) for kind, data in map(json.loads, done.stdout.splitlines()) if data]
    assert [kind for kind, _ in shown[:2]] == ["display_data", "update_display_data"], done.stderr
    assert shown[-1][1]["text/plain"] == "Done: 10 evaluations"


def advice(capsys, costs, n_workers=1, **keywords):
    progress = Progress(Execution(**keywords))
    progress.expect(15_000, surrogate_evals=300)
    for seconds in costs:
        progress.advance(1)
        progress.note_cost(1, seconds, n_workers)
    progress.close()
    return capsys.readouterr().err


def test_a_slow_run_is_told_once_how_long_and_what_would_help(capsys):
    said = advice(capsys, [2.0] * 9)
    assert said.count("about 8 hours (15,000 evaluations)") == 1
    assert "`max_evals=300` would take about 10 minutes" in said
    assert "`pool=" in said and "`checkpoint=" in said
    said = advice(capsys, [20.0] * 9, 4, pool=4, checkpoint="run", max_evals=300)
    assert "about 25 minutes" in said and "`" not in said
    assert "`pool" not in advice(capsys, [2.0] * 9, withheld=("pool",))


def test_no_advice_for_a_slow_first_call_or_a_limited_or_quiet_run(capsys):
    assert not advice(capsys, [30.0] + [0.01] * 1000)
    for keywords in ({"max_seconds": 500}, {"max_evals": 200}, {"progressbar": False}):
        assert not advice(capsys, [2.0] * 9, **keywords)

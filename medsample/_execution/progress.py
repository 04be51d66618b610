"""A progress line with the stage, the evaluations so far and the time left in the stage."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 0.3  # quick runs draw nothing


class Progress:
    """Shows itself on standard error once a run has lasted long enough to need it."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._started = self._stage_started = time.monotonic()
        self._display: Any = None
        self._name = "Starting"
        self._expected: int | None = None
        self._evals = self._evals_before_stage = 0

    def stage(self, name: str, expected_evals: int | None = None) -> None:
        """Begin a stage that should take about `expected_evals` evaluations."""
        self._name, self._expected = name, expected_evals
        self._evals_before_stage, self._stage_started = self._evals, time.monotonic()
        self.advance(0)

    def advance(self, evals: int) -> None:
        """Count finished evaluations."""
        self._evals += evals
        if self._enabled and time.monotonic() - self._started >= _QUIET_SECONDS:
            self._draw()

    def close(self) -> None:
        """Leave the last state on the screen."""
        if self._display is not None:
            if sys.exception() is None:
                self._display.update(0, description="Done", completed=1, total=1, left="")
            self._display.stop()
            self._display = None

    def _draw(self) -> None:
        if self._display is None:
            self._display = _open_display()
        done = self._evals - self._evals_before_stage
        total = max(self._expected or 0, done, 1)
        left = ""
        if self._expected and self._evals:
            # A new stage has no pace of its own yet, so it borrows the run's.
            since, count = (self._stage_started, done) if done else (self._started, self._evals)
            seconds = round((total - done) * (time.monotonic() - since) / count)
            left = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02} left in stage"
        self._display.update(
            0, description=self._name, completed=done, total=total, evals=self._evals, left=left
        )


def _open_display() -> Any:
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(bar_width=20),
        progress.TextColumn("{task.fields[evals]:,} evaluations"),
        progress.TextColumn("{task.fields[left]}"),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
    display.add_task("", evals=0, left="")
    display.start()
    return display

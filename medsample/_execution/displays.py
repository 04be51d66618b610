"""Where progress is shown: a bar in a terminal or a notebook, and plain lines in a log."""

import contextlib
import html
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

_QUIET_SECONDS = 0.3  # quick runs draw nothing
_REDRAW_SECONDS = 0.25  # looks live, and costs nothing beside the run
_LOG_SECONDS = 30.0  # shows that a job is alive, in 3,000 lines a day


class Status(NamedTuple):
    stage: str
    share: float  # of the stage that is done
    detail: str


class Log:
    """A line on standard error now and then, from a thread, as one evaluation may take hours."""

    def __init__(self, read: Callable[[], Status], seconds: float | None = None) -> None:
        self._read, self._stream = read, sys.stderr
        self._started = time.monotonic()
        self._is_shown = False
        self._closing = threading.Event()
        self._ticker = threading.Thread(
            target=self._tick, args=(seconds or _LOG_SECONDS,), daemon=True
        )
        self._ticker.start()

    def refresh(self) -> None:
        """The thread does it."""

    def say(self, words: str) -> None:
        # A closed or full log must not end the run.
        with contextlib.suppress(OSError, ValueError):
            print(f"medsample: {words}", file=self._stream, flush=True)

    def close(self) -> None:
        self._closing.set()
        self._ticker.join()
        if self._is_shown or time.monotonic() - self._started >= _QUIET_SECONDS:
            self._show(self._read())

    def _tick(self, seconds: float) -> None:
        while not self._closing.wait(seconds):
            self._show(self._read())
            self._is_shown = True

    def _show(self, status: Status) -> None:
        self.say(
            f"[{clock_time(time.monotonic() - self._started)}] {status.stage}: {status.detail}"
        )


class Notebook(Log):
    """One output that is replaced in place, which needs no widgets."""

    def __init__(self, read: Callable[[], Status]) -> None:
        from IPython.display import DisplayHandle

        self._handle = DisplayHandle()
        self._last: Status | None = None
        super().__init__(read, _QUIET_SECONDS)

    def _show(self, status: Status) -> None:
        if status == self._last:
            return
        self._last, words = status, f"{status.stage}: {status.detail}"
        bar = f'<progress value="{status.share:.3f}"></progress> {html.escape(words)}'
        show = self._handle.update if self._is_shown else self._handle.display
        show({"text/plain": words, "text/html": bar}, raw=True)


class Terminal:
    """A bar that stays below whatever is printed."""

    def __init__(self, read: Callable[[], Status]) -> None:
        self._read, self._started = read, time.monotonic()
        self._live: Any = None

    def refresh(self) -> None:
        # Not from a thread: it swaps sys.stdout, which the user's function may be doing too.
        if self._live is None and time.monotonic() - self._started >= _QUIET_SECONDS:
            from rich.console import Console
            from rich.live import Live

            self._live = Live(
                console=Console(stderr=True),
                get_renderable=self._render,
                refresh_per_second=1 / _REDRAW_SECONDS,
                redirect_stdout=_is_terminal(sys.stdout),  # output sent to a file must stay there
            )
            self._live.start(refresh=True)

    def say(self, words: str) -> None:
        print(words, file=sys.stderr)

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()

    def _render(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        status, row = self._read(), Table.grid(padding=(0, 1))
        row.add_row(status.stage, ProgressBar(1, status.share, width=20), status.detail)
        return row


def open_display(read: Callable[[], Status]) -> Log | Terminal:
    """The display that suits where this process's output goes."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return Notebook(read)
    return Terminal(read) if _is_terminal(sys.stderr) else Log(read)


def clock_time(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


def _is_terminal(stream: Any) -> bool:
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False

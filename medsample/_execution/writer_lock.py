"""Let one process at a time write to a journal, while any number read it."""

import contextlib
import os
import sqlite3
import tempfile

from medsample._execution.journal_errors import check_locks, explained

_PATIENT_SECONDS = 600  # many jobs may tell at once, and an ask may be replaying
_BRIEF_SECONDS = 0.5  # a run that was just killed may not be quite gone


class WriterLock:
    """An exclusive SQLite lock on an empty file beside the journal.

    Unlike a marker file it ends with its process, and unlike `flock` it is portable and is not
    inherited by forked children.
    """

    def __init__(self, journal_path: str, patient: bool) -> None:
        self._path = f"{journal_path}-lock"
        seconds = _PATIENT_SECONDS if patient else _BRIEF_SECONDS
        _check_folder(journal_path)
        with explained(journal_path):
            while not self._acquire(seconds):
                self._connection.close()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Windows does not remove an open file
            os.remove(self._path)
        self._connection.close()

    def _acquire(self, seconds: float) -> bool:
        """False if the last holder removed the file while we waited on it."""
        before = self._identity()
        self._connection = sqlite3.connect(self._path, timeout=seconds, check_same_thread=False)
        try:
            self._connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except BaseException:
            self._connection.close()
            raise
        return before is not None and before == self._identity()

    def _identity(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns


def _check_folder(journal_path: str) -> None:
    # On a file of its own: closing a handle on the lock's file would drop another thread's lock.
    try:
        probe = tempfile.TemporaryFile(dir=os.path.dirname(journal_path))  # noqa: SIM115
    except OSError:  # SQLite meets the same trouble, and that is explained
        return
    with probe:
        check_locks(probe, journal_path)

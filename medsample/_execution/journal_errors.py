"""What can go wrong with a journal's file, in words that name the remedy."""

import contextlib
import errno
import sqlite3
import sys
from collections.abc import Iterator
from typing import IO

# Open to those who name no `checkpoint` too, as with `AskTell`, bilby and cobaya.
START_AFRESH = "start afresh: move that file away, or choose another path for it"


class DamagedError(ValueError):
    """The file cannot be read as it stands."""


def damaged_error(path: str, reason: object) -> DamagedError:
    return DamagedError(
        f"The journal {path} is damaged ({reason}). It was left as it is. Restore a copy, or "
        f"{START_AFRESH}."
    )


@contextlib.contextmanager
def explained(path: str) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the file and the remedy."""
    try:
        yield
    except UnicodeDecodeError as error:  # SQLite's message quotes the damaged bytes
        raise damaged_error(path, error) from error
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise RuntimeError(
                f"The journal {path} is in use by another run or program, and takes one writer at "
                "a time. Wait for that one to end, or give this run a journal of its own."
            ) from None
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise OSError(
                errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO,
                f"The journal {path} cannot be written ({error}): the disk is full, over its quota "
                "or failing. What it held is intact. Free some space or move it, then run again.",
            ) from error
        if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
            raise PermissionError(
                f"The journal {path} cannot be opened for writing ({error}). Make the file and its "
                "folder writable, or choose another path for it."
            ) from error
        raise damaged_error(path, error) from error


def check_locks(file: IO[bytes], path: str) -> None:
    """Refuse a file system without locks, which SQLite reports as a failing disk or a busy file."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)  # SQLite locks other bytes
    except (BlockingIOError, PermissionError):  # someone holds one, so locks work
        return
    except OSError as error:
        raise OSError(
            error.errno,
            f"The journal {path} is on a file system without working file locks "
            f"({error.strerror}), which it needs to stay whole. Keep it on a local disk and copy "
            "it when the job ends, or have locks turned on: the `flock` mount option on Lustre, "
            "and the lock service or `local_lock=all` on NFS.",
        ) from None

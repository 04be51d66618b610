"""The journal's SQLite file. docs/journal-format.md describes it; keep the two in step."""

import contextlib
import errno
import json
import os
import sqlite3
import sys
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from medsample._core.types import Array
from medsample._execution.evaluations import Evaluations, PointIndex, join

FORMAT_VERSION = 1
# Open to those who name no `checkpoint` too, as with `AskTell`, bilby and cobaya.
START_AFRESH = "start afresh: move that file away, or choose another path for it"
_APPLICATION_ID = b"MEDS"
_MAX_ROW_BYTES = 2**26  # SQLite refuses rows beyond a gigabyte
_OPEN_WAIT_SECONDS = 5  # for a commit under way
_WRITE_WAIT_SECONDS = 120  # for readers to finish

_SCHEMA = f"""
PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE settings (name TEXT PRIMARY KEY, json TEXT NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE evaluations (
    id INTEGER PRIMARY KEY, blob_fields TEXT NOT NULL, records BLOB NOT NULL,
    checksum INTEGER NOT NULL
);
CREATE TABLE asked (id INTEGER PRIMARY KEY, points BLOB NOT NULL, checksum INTEGER NOT NULL);
"""

# Closing any handle on a file drops all of this process's POSIX locks on it, SQLite's included.
_handles = threading.RLock()


class JournalFile:
    """An open journal. Hold its `WriterLock` to write."""

    def __init__(self, path: str) -> None:
        self.path = path
        _check_header(path)
        with explained(path):
            # Not by URI: SQLite refuses those of Windows shares.
            self._connection = sqlite3.connect(
                path, timeout=_OPEN_WAIT_SECONDS, check_same_thread=False
            )
        try:
            self.settings = self._read_settings()
        except BaseException:
            self.close()
            raise
        self.n_parameters = len(self.settings["target"]["low"])
        self._is_durable = True

    def close(self) -> None:
        self._connection.close()

    def read_evaluations(self) -> Evaluations:
        """Everything stored, in the order in which it finished."""
        with self._transaction() as connection:
            rows = connection.execute(
                "SELECT blob_fields, records, checksum FROM evaluations ORDER BY id"
            ).fetchall()
        with self._decoding():
            # Neighbours of one layout are decoded together, since costly runs have a row a point.
            runs: list[tuple[str, list[bytes]]] = []
            for fields, records, checksum in rows:
                _verify(fields.encode() + records, checksum)
                if not runs or runs[-1][0] != fields:
                    runs.append((fields, []))
                runs[-1][1].append(records)
            parts = [_decode(b"".join(data), fields, self.n_parameters) for fields, data in runs]
            return join(parts) if parts else Evaluations.none(self.n_parameters)

    def read_asked(self) -> list[Array]:
        """Each batch that `AskTell` has asked for, oldest first."""
        with self._transaction() as connection:
            rows = connection.execute("SELECT points, checksum FROM asked ORDER BY id").fetchall()
        with self._decoding():
            return [
                np.frombuffer(_verify(*row), "<f8").reshape(-1, self.n_parameters) for row in rows
            ]

    def next_id(self) -> int:
        with self._transaction() as connection:
            (last,) = connection.execute("SELECT ifnull(max(id), 0) FROM evaluations").fetchone()
        return last + 1

    def write_evaluations(self, part: Evaluations, first_id: int, durable: bool = True) -> int:
        """Commit `part` and return the next id. Repeating an interrupted call stores no double.

        Every commit survives a kill. A `durable` one also waits for the disk.
        """
        rows = _as_rows(part, first_id)
        # Not `_transaction`: Ctrl-C inside a generator could leave the lock held.
        with _handles, explained(self.path), self._connection as connection:
            if durable != self._is_durable:
                connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
                self._is_durable = durable
            connection.executemany("INSERT OR REPLACE INTO evaluations VALUES (?, ?, ?, ?)", rows)
        return first_id + len(rows)

    def replace_evaluations(self, part: Evaluations, changes_course: bool) -> None:
        """Commit `part` in place of whatever is stored for its points.

        If the run has built on those, it `changes_course`: what it has asked for is withdrawn.
        """
        index, rows = PointIndex(part.points), _as_rows(part, self.next_id())
        with self._transaction() as connection:
            stored = connection.execute("SELECT id, blob_fields, records FROM evaluations")
            for row_id, fields, data in stored.fetchall():
                old = _decode(data, fields, self.n_parameters)
                if not (kept := index.find(old.points) < 0).all():
                    connection.execute("DELETE FROM evaluations WHERE id = ?", (row_id,))
                    rows += _as_rows(old[kept], row_id)
            connection.executemany("INSERT INTO evaluations VALUES (?, ?, ?, ?)", rows)
            if changes_course:
                connection.execute("DELETE FROM settings WHERE name = 'recall'")
                connection.execute("INSERT INTO asked VALUES (NULL, ?, ?)", (b"", zlib.crc32(b"")))

    def write_setting(self, name: str, value: Any) -> None:
        with self._transaction() as connection:
            _write_setting(connection, name, value)
        self.settings[name] = value

    def write_question(self, call: Any, points: Array) -> None:
        """Commit the call that `AskTell` drives, and the points that it now waits for."""
        data = points.astype("<f8").tobytes()
        with self._transaction() as connection:
            _write_setting(connection, "call", call)
            connection.execute("INSERT INTO asked VALUES (NULL, ?, ?)", (data, zlib.crc32(data)))

    def _read_settings(self) -> dict[str, Any]:
        with self._transaction() as connection:
            rows = connection.execute("SELECT name, json, checksum FROM settings").fetchall()
            connection.execute(f"PRAGMA busy_timeout = {1000 * _WRITE_WAIT_SECONDS}")
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        with self._decoding():
            settings = {name: json.loads(_verify(text.encode(), crc)) for name, text, crc in rows}
            if verdict != "ok" or "target" not in settings:
                raise ValueError("SQLite's own check fails")
            return settings

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with _handles, explained(self.path), self._connection:
            yield self._connection

    @contextlib.contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, AttributeError, KeyError) as error:
            raise _damaged_error(self.path, error) from error


def is_blank(path: str) -> bool:
    """Whether there is nothing at `path` to lose."""
    return not os.path.exists(path) or not os.path.getsize(path)


def create(path: str, target: dict[str, Any]) -> None:
    """Make an empty journal, under another name first, so that a kill leaves no half of one."""
    draft = Path(f"{path}-new")
    try:
        draft.unlink(missing_ok=True)
        with explained(path), contextlib.closing(sqlite3.connect(draft)) as connection:
            connection.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {_SCHEMA}")
            _write_setting(connection, "target", target)
            connection.commit()
        # SQLite would apply what a killed run left beside a deleted journal to the new one.
        Path(f"{path}-journal").unlink(missing_ok=True)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def explained(path: str) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the file and the remedy."""
    try:
        yield
    except UnicodeDecodeError as error:  # SQLite's message quotes the damaged bytes
        raise _damaged_error(path, error) from error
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
        raise _damaged_error(path, error) from error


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


def _check_header(path: str) -> None:
    """Read the header ourselves, because SQLite may repair, and so change, a file that it opens."""
    with _handles, open(path, "rb") as file:
        header = file.read(100)
        check_locks(file, path)
    if not header.startswith(b"SQLite format 3\0") or header[68:72] != _APPLICATION_ID:
        raise ValueError(
            f"{path} is not a medsample journal, or its start is damaged. It was left as it is. "
            "Choose another path for the journal."
        )
    version = int.from_bytes(header[60:64])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The journal {path} has format version {version}, which is newer than this release "
            f"reads ({FORMAT_VERSION}). Upgrade medsample, or {START_AFRESH}."
        )


def _damaged_error(path: str, reason: Exception) -> ValueError:
    return ValueError(
        f"The journal {path} is damaged ({reason}). It was left as it is. Restore a copy, or "
        f"{START_AFRESH}."
    )


def _write_setting(connection: sqlite3.Connection, name: str, value: Any) -> None:
    text = json.dumps(value, allow_nan=False)
    row = name, text, zlib.crc32(text.encode())
    connection.execute("INSERT OR REPLACE INTO settings VALUES (?, ?, ?)", row)


def _verify(data: bytes, checksum: int) -> bytes:
    if zlib.crc32(data) != checksum:
        raise ValueError("a checksum does not match")
    return data


def _record_type(fields: list[Any], n_parameters: int) -> np.dtype:
    blobs = [(f"blob {name}", kind, tuple(shape)) for name, kind, shape in fields]
    return np.dtype([("point", "<f8", (n_parameters,)), ("value", "<f8"), ("raised", "?"), *blobs])


def _as_rows(part: Evaluations, first_id: int) -> list[tuple[int, str, bytes, int]]:
    fields, records = _encode(part)
    step = max(_MAX_ROW_BYTES // records.itemsize, 1)
    chunks = [records[start : start + step].tobytes() for start in range(0, len(part), step)]
    return [
        (first_id + i, fields, chunk, zlib.crc32(fields.encode() + chunk))
        for i, chunk in enumerate(chunks)
    ]


def _encode(part: Evaluations) -> tuple[str, np.ndarray]:
    fields = [
        (name, blob.dtype.newbyteorder("<").str, blob.shape[1:])
        for name, blob in part.columns.items()
    ]
    records = np.empty(len(part), _record_type(fields, part.points.shape[1]))
    records["point"], records["value"], records["raised"] = part.points, part.values, part.raised
    for name, blob in part.columns.items():
        records[f"blob {name}"] = blob
    return json.dumps(fields), records


def _decode(data: bytes, blob_fields: str, n_parameters: int) -> Evaluations:
    fields = json.loads(blob_fields)
    records = np.frombuffer(data, _record_type(fields, n_parameters))
    blobs = {name: records[f"blob {name}"].copy() for name, _, _ in fields}
    points, values = records["point"].astype(float), records["value"].astype(float)
    return Evaluations.of(points, values, blobs, records["raised"])

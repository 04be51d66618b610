"""Find the whole rows of a damaged journal, page by page.

SQLite reaches rows through a tree, so one bad page hides all that hang from it, and Python lacks
its recovery tool. The layout read here is that of https://www.sqlite.org/fileformat.html.
"""

import contextlib
import mmap
from typing import Any

from medsample._execution.journal_rows import checksum

PAGE = 4096  # bytes
_LEAF = 13  # the first byte of a page that holds rows
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)  # by a cell's type; 0 is NULL
_FIRST_SIZED = 12  # from this type on, even ones are bytes and odd ones are text
# By the cells before the checksum. SQLite stores a column `id` as NULL.
_TABLES = {
    (type(None), str, bytes): "evaluations",
    (type(None), bytes): "asked",
    (str, str): "settings",
}


def whole_rows(path: str) -> dict[str, list[tuple[Any, ...]]]:
    """By table and oldest first, the rows whose checksum holds. Some may have been deleted."""
    found: dict[str, set[tuple[Any, ...]]] = {table: set() for table in _TABLES.values()}
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for start in range(PAGE, len(data), PAGE):
            if data[start] != _LEAF:
                continue
            count = min(_number(data, start + 3, 2), PAGE // 2)
            for pointer in range(start + 8, start + 8 + 2 * count, 2):
                with contextlib.suppress(LookupError, ValueError):
                    row_id, payload = _read_payload(data, start + _number(data, pointer, 2))
                    *cells, total = _read_cells(payload)
                    table = _TABLES[tuple(map(type, cells))]
                    if checksum(*cells[1:]) == total:
                        found[table].add((row_id, *(c for c in cells if c is not None), total))
    return {table: sorted(rows) for table, rows in found.items()}


def _read_payload(data: mmap.mmap, at: int) -> tuple[int, bytes]:
    """A row's id and bytes. What does not fit in its own page lies in a chain of others."""
    size, at = _varint(data, at)
    row_id, at = _varint(data, at)
    if size > len(data):
        raise ValueError
    most, least, spilt = PAGE - 35, (PAGE - 12) * 32 // 255 - 23, PAGE - 4
    local = size if size <= most else least + (size - least) % spilt
    local = local if local <= most else least
    parts, link = [data[at : at + local]], at + local
    for done in range(local, size, spilt):
        link = (_number(data, link, 4) - 1) * PAGE
        if not 0 < link < len(data):
            raise ValueError
        parts.append(data[link + 4 : link + 4 + min(size - done, spilt)])
    return row_id, b"".join(parts)


def _read_cells(payload: bytes) -> list[Any]:
    cells: list[Any] = []
    header_end, at = _varint(payload, 0)
    start = header_end
    while at < header_end:
        kind, at = _varint(payload, at)
        size = _INTEGER_BYTES[kind] if kind < _FIRST_SIZED else (kind - _FIRST_SIZED) // 2
        cell, start = payload[start : start + size], start + size
        if kind >= _FIRST_SIZED:
            cells.append(cell.decode() if kind % 2 else cell)
        else:
            cells.append(int.from_bytes(cell) if kind else None)
    return cells


def _number(data: mmap.mmap, at: int, size: int) -> int:
    return int.from_bytes(data[at : at + size])


def _varint(data: mmap.mmap | bytes, at: int) -> tuple[int, int]:
    """A number of seven bits a byte, and where it ends."""
    number = 0
    for end in range(at, at + 8):
        number = number << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return number, end + 1
    raise ValueError

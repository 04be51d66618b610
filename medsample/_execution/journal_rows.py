"""Evaluations as the rows of a journal's table, and back."""

import itertools
import json
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from medsample._execution.evaluations import Evaluations, join

Row = tuple[int, str, bytes, int]  # id, blob_fields, records, checksum

# Three fit in one of SQLite's pages, so that damage takes only the records that it touches.
_ROW_BYTES = 1200


def checksum(*cells: str | bytes) -> int:
    total = 0
    for cell in cells:
        total = zlib.crc32(cell.encode() if isinstance(cell, str) else cell, total)
    return total


def as_rows(part: Evaluations, first_id: int, split: bool = True) -> list[Row]:
    fields = [
        (name, column.dtype.newbyteorder("<").str, column.shape[1:])
        for name, column in part.columns.items()
    ]
    records = np.empty(len(part), _record_type(fields, part.points.shape[1]))
    records["point"], records["value"], records["raised"] = part.points, part.values, part.raised
    for name, column in part.columns.items():
        records[f"blob {name}"] = column
    text, step = json.dumps(fields), max(_ROW_BYTES // records.itemsize if split else len(part), 1)
    chunks = (records[start : start + step].tobytes() for start in range(0, len(part), step))
    return [(i, text, chunk, checksum(text, chunk)) for i, chunk in enumerate(chunks, first_id)]


def from_rows(rows: Iterable[Row], n_parameters: int) -> Evaluations:
    parts = []
    # Neighbours of one layout are decoded together, since costly runs have a row a point.
    for text, alike in itertools.groupby(rows, lambda row: row[1]):
        fields, data = json.loads(text), b"".join(row[2] for row in alike)
        records = np.frombuffer(data, _record_type(fields, n_parameters))
        columns = {name: records[f"blob {name}"].copy() for name, _, _ in fields}
        points, values = records["point"].astype(float), records["value"].astype(float)
        parts.append(Evaluations.of(points, values, columns, records["raised"]))
    return join(parts) if parts else Evaluations.none(n_parameters)


def _record_type(fields: list[Any], n_parameters: int) -> np.dtype:
    blobs = [(f"blob {name}", kind, tuple(shape)) for name, kind, shape in fields]
    return np.dtype([("point", "<f8", (n_parameters,)), ("value", "<f8"), ("raised", "?"), *blobs])

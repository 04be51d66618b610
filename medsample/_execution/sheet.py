"""Read ids and values from a table that a person or a spreadsheet has filled in and saved."""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

_DELIMITERS = ",;\t|"
_FAILED = ("failed", "fail", "nan", "none")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals


class Row(NamedTuple):
    place: str  # for messages
    id: int
    value: float  # NaN for a failed run
    coordinates: dict[int, Decimal]  # by parameter, with the digits that were written


def own_columns(labels: Sequence[str]) -> tuple[str, str]:
    """The headings of the ids and of the values, which give way to a parameter's name."""
    taken, names = {_plain(label) for label in labels}, []
    for name in ("id", "value"):
        while name in taken:
            name += "_"
        names.append(name)
    return names[0], names[1]


def read_sheet(table: Any, labels: Sequence[str]) -> list[Row]:
    """The rows that have a value, of a DataFrame, a delimited text file or a workbook."""
    id_name, value_name = own_columns(labels)
    for lines in _readings(table):
        for start, (_, header) in enumerate(lines):
            if {id_name, value_name} <= set(map(_plain, header)):
                return _read_rows(header, lines[start + 1 :], labels)
    raise ValueError(
        f"`table` has no row of headings with both {id_name!r} and {value_name!r}. Keep the "
        "columns that `ask_table` gave, and fill in the values."
    )


Lines = list[tuple[str, list[str]]]  # each row's place, and its cells


def _readings(table: Any) -> list[Lines]:
    """The ways in which the table may split into cells."""
    if isinstance(table, pd.DataFrame):
        return [_from_frame(table.reset_index(allow_duplicates=True))]
    if not isinstance(table, str | os.PathLike):
        raise TypeError(f"`table` must be a DataFrame or the path of a file, but got {table!r}.")
    data = Path(table).expanduser().read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        cells = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
        return [_from_frame(sheet) for sheet in cells.values()]
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    readings = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        readings.append([(f"line {reader.line_num}", cells) for cells in reader])
    return readings


def _from_frame(frame: pd.DataFrame) -> Lines:
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    lines = [(f"row {i}", [_as_text(cell) for cell in row]) for i, row in enumerate(rows, 1)]
    return [("", list(map(str, frame.columns))), *lines]


def _as_text(cell: Any) -> str:
    # An exponent keeps a true number from looking as if it had a thousands separator.
    text = str(cell)
    return f"{text}e0" if isinstance(cell, float) and _AMBIGUOUS.fullmatch(text) else text


def _read_rows(header: list[str], lines: Lines, labels: Sequence[str]) -> list[Row]:
    names = list(map(_plain, header))
    for name in own_columns(labels):
        if names.count(name) > 1:
            raise ValueError(f"`table` has several columns called {name!r}. Keep one.")
    at_id, at_value = map(names.index, own_columns(labels))
    exact = [cell.strip() for cell in header]  # parameters may differ only in case
    at_point = {i: exact.index(label) for i, label in enumerate(labels) if label in exact}
    if len(plain := list(map(_plain, labels))) == len(set(plain)):
        at_point = {i: names.index(label) for i, label in enumerate(plain) if label in names}
    lines = [
        (place, [*map(_plain, cells), *[""] * (len(names) - len(cells))]) for place, cells in lines
    ]
    numbers = [cells[j] for _, cells in lines for j in (at_value, *at_point.values())]
    marks = {mark for cell in numbers if (mark := _decimal_mark(cell))}
    rows = []
    for place, cells in lines:
        if not cells[at_value] or cells == names:
            continue
        if len(cells) > len(names) and (any(cells[len(names) :]) or cells[at_value + 1].isdigit()):
            raise ValueError(
                f"In `table`, {place} has more cells than there are headings. If a number has a "
                "decimal comma, write a point."
            )
        number = _number(cells[at_id], marks)
        if number is None or not number.is_finite() or number % 1:
            raise ValueError(
                f"In `table`, {place} has a value, but its id is {cells[at_id]!r}. Restore the "
                "id that `ask_table` gave, or delete the row."
            )
        written = {i: _number(cells[j], marks) for i, j in at_point.items()}
        point = {i: x for i, x in written.items() if x is not None and x.is_finite()}
        rows.append(Row(place, int(number), _value(cells[at_value], marks, place), point))
    return rows


def _value(cell: str, marks: set[str], place: str) -> float:
    if cell in _FAILED:
        return math.nan
    if (number := _number(cell, marks)) is None:
        trouble = "may have a thousands separator" if _AMBIGUOUS.fullmatch(cell) else "is no number"
        raise ValueError(
            f"In `table`, {place} has the value {cell!r}, which {trouble}, so nothing was stored. "
            "Write a number such as -1234.5, or 'failed', or leave it empty to tell it later."
        )
    return float(number)


def _number(cell: str, marks: set[str]) -> Decimal | None:
    """The number in a cell, if it has one sure reading given the table's decimal `marks`."""
    if _AMBIGUOUS.fullmatch(cell):
        if (marks or {"."}) != {cell[-4]}:
            return None
    elif grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".")
    return Decimal(cell) if _NUMBER.fullmatch(cell) else None


def _decimal_mark(cell: str) -> str:
    """The decimal mark that a cell proves, if it does."""
    if _AMBIGUOUS.fullmatch(cell) or _number(cell, set()) is None:
        return ""
    if grouped := _GROUPED.fullmatch(cell):
        return (grouped[3] or "")[:1]
    return next((mark for mark in ".," if mark in cell), "")


def _plain(cell: str) -> str:
    """Without case, odd spaces, a typographic minus, or the marks that force a cell to be text."""
    cell = unicodedata.normalize("NFKC", cell)
    cell = " ".join(cell.replace("−", "-").replace("’", "'").split()).lower()
    return cell.removeprefix("=").strip("\"'")

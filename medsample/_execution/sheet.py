"""The table that `AskTell` hands out, and the ids and values in it once it has been filled in.

No filled row is passed over: it is read against its own point, or the whole table is refused.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from medsample._core.types import Array, Indices
from medsample._execution.sheet_cells import (
    FAILED,
    Line,
    decimal_mark,
    looks_like_a_row,
    plain,
    read_pages,
    readings,
    sure_number,
)
from medsample._execution.told_points import agrees_with_digits

# A spreadsheet runs a cell that starts so, unless an apostrophe comes first.
_NEEDS_ESCAPE = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# What a letter beyond ASCII turns into on its way through a Windows code page.
_GARBLED = "[?\ufffd\x80-\u02ff\u2010-\u2122]+"
_UNDER_HEADINGS = "Put it under a row of headings that has the same columns and separator."


def blank_sheet(
    points: Array, ids: Indices, labels: Sequence[str], outputs: Sequence[str] = ()
) -> pd.DataFrame:
    """The points by id, with an empty column for their values, or one for each of `outputs`."""
    id_name, *value_names = _own_columns(labels, outputs)
    cells = np.hstack([points, np.full((len(points), len(value_names)), np.nan)])
    headings = list(map(_heading, [*labels, *value_names]))
    return pd.DataFrame(cells, pd.Index(ids, name=id_name), headings)


def read_sheet(
    table: Any, labels: Sequence[str], numbered: Array, response: bool, outputs: Sequence[str] = ()
) -> dict[int, Any]:
    """The values by id, or the lists of `outputs`, with NaN for a failed run.

    Row i of `numbered` has the id i + 1.
    """
    told: dict[int, tuple[list[float], Line]] = {}
    for header, *lines in _parts(table, labels, outputs):
        for number, values, line in _Part(header, lines, labels, outputs, numbered).filled_rows():
            if values == [math.inf] and not response and not outputs:
                raise line.refusal("has the value +inf", "A log-density must be finite or -inf.")
            first, earlier = told.setdefault(number, (values, line))
            if not np.array_equal(first, values, equal_nan=True):
                raise line.refusal(
                    f"gives id {number} another value than {earlier.place} does", "Keep one."
                )
    if not told:
        raise ValueError("`table` has no values. Fill some in; write 'failed' for a failed run.")
    return {number: values if outputs else values[0] for number, (values, _) in told.items()}


def _heading(label: str) -> str:
    return f"'{label}" if _NEEDS_ESCAPE.match(label) else label


def _own_columns(labels: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """The headings of the ids and then of the values. Ours give way to the user's names."""
    taken, names = {plain(label) for label in (*labels, *outputs)}, []
    for name in ("id",) if outputs else ("id", "value"):
        while name in taken:
            name += "_"
        names.append(name)
    return [*names, *outputs]


def _parts(table: Any, labels: Sequence[str], outputs: Sequence[str]) -> list[list[Line]]:
    """Each row of headings, with the lines below it. Sheets without one hold something else."""
    own, parts = _own_columns(labels, outputs), []
    ours = set(own[: len(own) - len(outputs)])
    for page in read_pages(table, ours):
        starts = [
            i
            for i, line in enumerate(page)
            if line.has(ours) and (not outputs or _find_columns(line.cells, outputs))
        ]
        # A DataFrame's columns are numbers if it was read with `header=None`.
        for line in page[isinstance(table, pd.DataFrame) : starts[0]] if starts else ():
            if looks_like_a_row("|".join(line.cells)):
                raise line.refusal("has numbers above the headings", _UNDER_HEADINGS)
        parts += [page[start:end] for start, end in pairwise([*starts, len(page)])]
    if not parts:
        raise ValueError(
            f"`table` has no row of headings with both {own[0]!r} and {own[1]!r}. Keep the columns "
            "that `ask_table` gave, with commas, semicolons, tabs or bars between them."
        )
    return parts


class _Part:
    """One row of headings and the lines below it, which share their columns and decimal mark."""

    def __init__(
        self,
        header: Line,
        lines: list[Line],
        labels: Sequence[str],
        outputs: Sequence[str],
        numbered: Array,
    ) -> None:
        self._labels, self._numbered, self._names = labels, numbered, list(map(plain, header.cells))
        id_name, *self._value_names = _own_columns(labels, outputs)
        found = _find_columns(header.cells, [*labels, *self._value_names])
        self._at_id = self._names.index(id_name)
        self._at_point = {i: j for i, j in found.items() if i < len(labels)}
        used = {self._at_id, *found.values()}
        spare = {name for j, name in enumerate(self._names) if j not in used}
        for i, name in enumerate([id_name, *self._value_names], len(labels) - 1):
            if name != id_name and i not in found:
                raise header.refusal(f"has no column called {name!r}", "Restore that one.")
            if spare & {plain(name), f"{plain(name)}.1"}:  # as pandas renames a second one
                raise header.refusal(f"has several columns called {name!r}", "Keep one.")
        self._at_values = [found[i] for i in sorted(found) if i >= len(labels)]
        padding = [""] * len(self._names)
        self._lines = [
            Line(place, [*map(plain, cells), *padding[len(cells) :]]) for place, cells in lines
        ]
        columns = (*self._at_values, *self._at_point.values())
        self._marks = {decimal_mark(line.cells[j]) for line in self._lines for j in columns} - {""}

    def filled_rows(self) -> Iterator[tuple[int, list[float], Line]]:
        for line in self._lines:
            number, value = sure_number(line.cells[self._at_id], self._marks), self._text(line)
            if number is None or not number.is_finite() or number != int(number):
                self._check_is_title(line)
                continue
            self._check_width(line)
            if 1 <= number <= len(self._numbered):
                self._check_point(line, int(number))
            elif value:
                raise line.refusal(
                    f"has the id {number}, but this journal's run from 1 to {len(self._numbered)}",
                    "Take the ids from `ask_table`.",
                )
            if value:
                yield int(number), self._values(line), line

    def _text(self, line: Line) -> str:
        """The first value that is filled in."""
        return next((line.cells[j] for j in self._at_values if line.cells[j]), "")

    def _values(self, line: Line) -> list[float]:
        cells = [line.cells[j] for j in self._at_values]
        values = [self._value(line, cell) for cell in cells]
        if "" in cells and not np.isnan(values).all():
            raise line.refusal(
                f"has some outputs, but none for {self._value_names[cells.index('')]!r}",
                "Fill in all of a run's outputs, with 'failed' for any that it did not give.",
            )
        return values

    def _value(self, line: Line, cell: str) -> float:
        if not cell or cell in FAILED:
            return math.nan
        if (number := sure_number(cell, self._marks)) is None:
            trouble = "may have a thousands separator" if readings(cell) else "is no number"
            raise line.refusal(
                f"has the value {cell!r}, which {trouble}",
                "Write a number such as -1234.5, or 'failed', or leave it empty to tell it later.",
            )
        return float(number)

    def _check_is_title(self, line: Line) -> None:
        """A line without an id may be passed over only if nothing in it could be a value."""
        id_name, value_name = self._names[self._at_id], self._value_names[0]
        cells = (line.cells[j] for j in self._at_values)
        if any(cell in FAILED or re.match(r"\W*(\d|inf\b)", cell) for cell in cells):
            raise line.refusal(
                f"has a value, but its id is {line.cells[self._at_id]!r}",
                "Restore the id that `ask_table` gave, or delete the row.",
            )
        if id_name in line.cells:
            raise line.refusal(f"has headings, but none called {value_name!r}", "Restore that one.")
        is_in_columns = any(readings(line.cells[j]) for j in self._at_point.values())
        if looks_like_a_row("|".join(line.cells)) and (
            line.cells[self._at_id] or not is_in_columns
        ):
            raise line.refusal("has numbers that do not fit the headings", _UNDER_HEADINGS)

    def _check_width(self, line: Line) -> None:
        beyond, last = line.cells[len(self._names) :], max(self._at_values)
        if any(beyond) or (beyond and line.cells[last + 1].isdigit()):
            raise line.refusal(
                "has more cells than there are headings",
                "If a number has a decimal comma, write a point.",
            )
        after = list(zip(self._names, line.cells, strict=False))[last + 1 :]
        if not self._text(line) and any(readings(cell) for name, cell in after if not name):
            raise line.refusal("has no value, but a number under no heading", "Move or delete it.")

    def _check_point(self, line: Line, number: int) -> None:
        """Rows that are still open count too: their value may have slipped into another column."""
        written = {i: line.cells[j] for i, j in self._at_point.items() if line.cells[j]}
        if not self._text(line) and 0 < len(written) < len(self._at_point):
            raise line.refusal("has no value, and only some of the parameters", _UNDER_HEADINGS)
        for i, cell in written.items():
            label, exact = self._labels[i], float(self._numbered[number - 1, i])
            if not (numbers := readings(cell)):
                raise line.refusal(
                    f"has {label} = {cell!r}, which is no number",
                    "Format that column as plain numbers, or delete it.",
                )
            if not any(agrees_with_digits(reading, exact) for reading in numbers):
                raise line.refusal(
                    f"has {label} = {cell}, but the point with id {number} has {exact}",
                    "Check that the table is this journal's, and that its columns were sorted "
                    "together.",
                )


def _find_columns(header: list[str], labels: Sequence[str]) -> dict[int, int]:
    """Each label's column, if it has one. Closer likenesses go first, as for `a` and `A`."""
    found: dict[int, int] = {}
    free = dict(enumerate(header))
    for of_cell, of_label in ((str, _heading), (str.strip, str.strip), (plain, plain)):
        places: dict[str, list[int]] = {}
        for j, cell in free.items():
            places.setdefault(of_cell(cell), []).append(j)
        for i, label in enumerate(labels):
            if i not in found and (fits := places.get(of_label(label))):
                found[i] = fits.pop(0)
                del free[found[i]]
    for i, label in enumerate(labels):
        if i not in found and not label.isascii():
            for j in [j for j, cell in free.items() if _is_garbled(cell, label)][:1]:
                found[i] = j
                del free[j]
    return found


def _is_garbled(cell: str, label: str) -> bool:
    pattern = _GARBLED.join(map(re.escape, re.split("[^\0-\x7f]+", label)))
    return bool(re.fullmatch(f"'?{pattern}", cell.strip(), re.IGNORECASE))

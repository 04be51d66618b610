"""Split a table into cells as a spreadsheet saved them, and read the numbers in them."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

FAILED = ("failed", "fail", "nan", "none")
_SEPARATORS = ",;\t|"
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|[+-]?inf(inity)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals


class Line(NamedTuple):
    place: str  # for messages
    cells: list[str]

    def has(self, headings: set[str]) -> bool:
        return headings <= set(map(plain, self.cells))

    def refusal(self, trouble: str, remedy: str) -> ValueError:
        return ValueError(f"In `table`, {self.place} {trouble}, so nothing was stored. {remedy}")


def read_pages(table: Any, headings: set[str]) -> list[list[Line]]:
    """The lines of a DataFrame, of a text file, or of each sheet of a workbook."""
    if isinstance(table, pd.DataFrame):
        named = [name for name in table.index.names if name and name not in table.columns]
        frame = table.reset_index(named) if named else table
        header = Line("the header", list(map(str, frame.columns)))
        return [[header, *_frame_lines(frame, "", missing="")]]
    if not isinstance(table, str | os.PathLike):
        raise TypeError(f"`table` must be a DataFrame or the path of a file, but got {table!r}.")
    path = Path(table).expanduser()
    if path.suffix.lower() in _WORKBOOKS:
        # Empty cells are then "", and only errors such as #DIV/0! are missing.
        sheets = pd.read_excel(path, None, header=None, dtype=object, na_filter=False)
        return [_frame_lines(cells, f" of {name!r}", "#error") for name, cells in sheets.items()]
    text = path.read_text("utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError(
            f"{path} is not UTF-8 text: it may be UTF-16, or a workbook under another name. Save "
            "it as 'CSV UTF-8', or as a workbook whose name ends in .xlsx."
        )
    return [list(_text_lines(text.replace("\ufeff", ""), headings))]


def _frame_lines(frame: pd.DataFrame, where: str, missing: str) -> list[Line]:
    rows = frame.astype(object).where(frame.notna(), missing).to_numpy().tolist()
    return [Line(f"row {i}{where}", list(map(_as_text, row))) for i, row in enumerate(rows, 1)]


def _as_text(cell: Any) -> str:
    # An exponent keeps a true number from looking as if it had a thousands separator.
    text = str(cell)
    return f"{text}e0" if isinstance(cell, float) and _AMBIGUOUS.fullmatch(text) else text


def _text_lines(text: str, headings: set[str]) -> Iterator[Line]:
    """Each row of headings sets the separator for the rows below it."""
    lines, at, separator = text.split("\n"), 0, ","
    while at < len(lines):
        if any(heading in lines[at].lower() for heading in headings):
            fitting = (s for s in _SEPARATORS if _record(lines, at, s)[0].has(headings))
            separator = next(fitting, separator)
        line, end = _record(lines, at, separator)
        if any(map(looks_like_a_row, lines[at + 1 : end])):
            raise line.refusal(
                "opens a quotation mark that takes in the rows below it", "Close it, or delete it."
            )
        yield line
        at = end


def _record(lines: list[str], at: int, separator: str) -> tuple[Line, int]:
    """The row that starts at a line, and where the next one does. Quoted cells span lines."""
    rest = (lines[i] + "\n" for i in range(at, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:  # an open quotation mark made a cell too long
        cells = [lines[at]]
    return Line(f"line {at + 1}", cells), at + reader.line_num


def looks_like_a_row(text: str) -> bool:
    """Whether text could hold an id and a value, whatever separates them. A title does not."""
    cells = [words for cell in re.split(f"[{_SEPARATORS}]", text) if (words := plain(cell).split())]
    counts = [len(words) * all(w in FAILED or readings(w) for w in words) for words in cells]
    return sum(counts) > 1 and counts[0] > 0


def readings(cell: str) -> list[Decimal]:
    """The numbers that a plain cell may mean. There are two for the like of 1,234."""
    if cell.endswith("%"):
        return [number.scaleb(-2) for number in readings(cell[:-1].rstrip())]
    spellings = [cell] if _AMBIGUOUS.fullmatch(cell) else []
    grouped = _GROUPED.fullmatch(cell)
    spellings.append(cell.replace(grouped[1], "") if grouped else cell)
    spellings = [spelling.replace(",", ".") for spelling in spellings]
    return [Decimal(spelling) for spelling in spellings if _NUMBER.fullmatch(spelling)]


def sure_number(cell: str, marks: set[str]) -> Decimal | None:
    """The number in a plain cell, if the table's decimal `marks` leave it one reading."""
    numbers = readings(cell)
    is_sure = len(numbers) == 1 or (marks or {"."}) == set(cell) & set(".,")
    return numbers[0] if numbers and is_sure else None


def decimal_mark(cell: str) -> str:
    """The decimal mark that a plain cell proves, if it does."""
    if len(readings(cell)) != 1:
        return ""
    if grouped := _GROUPED.fullmatch(cell.rstrip("% ")):
        return (grouped[3] or "")[:1]
    return next((mark for mark in ".," if mark in cell), "")


def plain(cell: str) -> str:
    """Without case, odd spaces, a typographic minus, or the marks that force a cell to be text."""
    cell = unicodedata.normalize("NFKC", cell).replace("\ufeff", "")
    cell = " ".join(cell.replace("−", "-").replace("’", "'").split()).lower()
    return cell.lstrip("=\"' ").rstrip("\"'")

"""The layout of a delimited file, from its first lines: separator, header and decimal marks."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

from stratdsl.data.readers.header import SAMPLE_ROWS, Header, extent, find_header
from stratdsl.data.readers.names import trim
from stratdsl.data.readers.numbers import decimal_shown
from stratdsl.data.readers.records import single_spaced

# Where two fit equally, the comma loses: it is the one that also turns up inside cells.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([ -~\t])"?[,;\t]* *\n', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Header
    length: int  # the header's fields, trailing empty ones included
    last_line: int  # of the header
    marks: list[str | None]  # the decimal mark that each column shows
    has_rows: bool
    columns: list[list[str]]  # their first cells


@dataclass(frozen=True)
class _Reading:
    """The first lines as one separator would split them."""

    separator: str
    rows: list[list[str]]
    lines: list[int]
    header: Header

    @property
    def body(self) -> list[list[str]]:
        return self.rows[self.header.row + 1 :]

    def merit(self) -> tuple[int, bool, bool, int, float]:
        names = self.rows[self.header.row]
        width = extent(names)
        fits = [len(row) == len(names) or extent(row) <= width <= len(row) for row in self.body]
        share = sum(fits) / len(fits) if fits else float(self.header.row == 0)
        splits = len(names) > 1
        return self.header.hits, splits and share >= 0.5, splits and self.header.row == 0, -self.header.row, share


def find_layout(text: str, separator: str | None, expected: Sequence[str]) -> Layout | None:
    """None if `text` holds nothing but blank rows."""
    if declared := _DECLARATION.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    # A tab is always tried: a file of one column is one that a tab does not split.
    candidates = separator or [mark for mark in _SEPARATORS if mark in text or mark == "\t"]
    readings = [reading for mark in candidates if (reading := _read(text, mark, expected))]
    if not readings or not text.strip(_SEPARATORS + ' "\n'):
        return None
    best = max(readings, key=_Reading.merit)
    header, body = best.header, best.body
    columns = [[row[field] for row in body if field < len(row)] for field in header.fields]
    marks = list(map(decimal_shown, columns))
    last_line = best.lines[header.row]
    has_rows = bool("".join(text.split("\n")[last_line:]).strip(best.separator + ' \t"'))
    return Layout(best.separator, header, len(best.rows[header.row]), last_line, marks, has_rows, columns)


def _read(text: str, separator: str, expected: Sequence[str]) -> _Reading | None:
    if separator == " ":
        text = single_spaced(text.encode()).decode()
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            if any(cells := [trim(cell) for cell in row]):
                rows.append(cells)
                ends.append(reader.line_num)
            if len(rows) == SAMPLE_ROWS:
                break
    except csv.Error:
        pass  # a field over the csv module's limit, which is the whole process's to set: the rows before it must do
    return _Reading(separator, rows, ends, find_header(rows, expected)) if rows else None

"""Sheets of xlsx workbooks."""

import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from stratdsl.data.readers import calamine, decoded
from stratdsl.data.readers.body import LOOK_AHEAD, Body, Row
from stratdsl.data.readers.header import Header, find_header, no_header, sample_rows
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.options import FileOptions, setting
from stratdsl.data.readers.streams import damaged
from stratdsl.data.readers.table import RawRows, RawTable, RowSpan
from stratdsl.errors import StratError, quote, quoted, require, suggest

NumberedRow = tuple[int, Sequence[Any]]
_BATCH_ROWS = 50_000  # cells are Python objects here, several times the size of an array's
_COPIED_ROWS = 1000
_LONGEST_FOOTER = 100_000  # rows, which are held in memory
_ASIAN_DATES = {*range(27, 37), *range(50, 59), *range(71, 79), 81}  # Chinese, Japanese, Korean and Thai
_ESCAPED = re.compile(r"_x(00[0-9A-Fa-f]{2})_")
_DRIFT = 200_000  # microseconds; a million additions of 1/24 stray less


class SheetTable(RawTable):
    def __init__(self, path: Path, name: str, options: FileOptions, expected: Sequence[str]) -> None:
        self.name, self.size, self._path = name, path.stat().st_size, path
        self._decoded = decoded.Decoded()
        with self._open() as book:
            several = len(book.worksheets) > 1
            sheets = self._candidates(book, options.sheet)
            heads = {sheet.title: _sample(_take(_rows(sheet), sample_rows(options))) for sheet in sheets}
            guesses = ((title, find_header(*head, expected, options)) for title, head in heads.items() if head[0])
            headers = {title: header for title, header in guesses if header}
            self._sheet = self._choose(headers, options)
            (rows, lines), header = heads[self._sheet], headers[self._sheet]
            self.header, self._fields, self.first_rows = header.names, header.fields, rows[header.row :][:20]
            self._header_row, self.has_rows = header.last_line, lines[-1] > header.last_line
            if self.size >= decoded.SMALLEST_BYTES:
                self._decoded.keep(iter(partial(_take, self.decode(book), _COPIED_ROWS), []))
            footer = self._footer(self._all_rows(lambda: book), header.body(rows, lines, options))
        self._footer_row = footer[0] if footer else math.inf
        if several:
            self.name = f"{name}, sheet {quote(self._sheet)}"
        self.note_skipped(header, rows, lines, footer)

    def decode(self, book: Any) -> Iterator[NumberedRow]:
        """Give the sheet's rows by calamine, if it takes the sheet and sees the first rows as openpyxl does."""
        sheet = book[self._sheet]
        member = getattr(sheet, "_worksheet_path", None) if self.size >= calamine.SMALLEST_BYTES else None
        if member and (cells := calamine.read_rows(self._path, self._sheet, member)):
            rows = _numbered(cells)
            head = _take(rows, LOOK_AHEAD)
            if _filled(head) == _filled(_take(_rows(sheet), LOOK_AHEAD)):
                return chain(head, rows)
        return _rows(sheet)

    def _all_rows(self, book: Callable[[], Any]) -> Iterator[NumberedRow]:
        """Give the sheet's rows from their decoded copy, or else from the workbook, which is opened only then."""
        pieces = self._decoded.pieces()
        return chain.from_iterable(pieces) if pieces else self.decode(book())

    def _footer(self, whole: Iterator[NumberedRow], body: Body) -> tuple[int, Sequence[Row]] | None:
        """Tell where the table ends, and the rows from there. It can end only above the last rows or at a blank one."""
        rows, width = (row for row in whole if row[0] > self._header_row), self._fields[-1] + 1
        ahead, above = _take(rows, 2 * LOOK_AHEAD), None
        while ahead and body.rows:
            more = _take(rows, LOOK_AHEAD)
            may_be_footer = more and not body.is_row(_texts(ahead[-LOOK_AHEAD][1], width))
            if may_be_footer and len(ahead) < _LONGEST_FOOTER:
                ahead += more
                continue
            below = 0 if more else body.count_below(_texts(row, width) for _, row in reversed(ahead))
            for i, (number, _) in enumerate(ahead[:-LOOK_AHEAD] if more else ahead):
                gap = above is not None and number > above + 1
                under_last_row = above is not None and len(ahead) - i <= below
                if gap or under_last_row:
                    first = _texts(ahead[i][1], width)
                    following = (_texts(row, width) for _, row in ahead[i : i + LOOK_AHEAD])
                    if body.is_remark(first, gap) and body.ends_before(list(following), gap):
                        return number, [_texts(row, width) for _, row in ahead[i : i + 4 * LOOK_AHEAD]]
                above = number
            ahead = ahead[-LOOK_AHEAD:] + more if more else []
        return None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        openpyxl = require("openpyxl", "excel", f"reading {self.name}")
        try:
            # Given a path, openpyxl would judge the file by its extension.
            with self._path.open("rb") as stream:
                with warnings.catch_warnings(action="ignore"):
                    book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
                # openpyxl does not know that these built-in formats show dates.
                styles = enumerate(book._cell_styles)
                book._date_formats = {*book._date_formats, *(i for i, s in styles if s.numFmtId in _ASIAN_DATES)}
                yield book
        except (StratError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets through whatever its zip and XML layers raise
            raise damaged(self.name, error) from error

    def _candidates(self, book: Any, wanted: str | int | None) -> list[Any]:
        sheets = book.worksheets
        if wanted is None:
            return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        if not isinstance(wanted, str) and wanted in range(1, len(sheets) + 1):
            return [sheets[int(wanted) - 1]]
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == label_text(wanted).casefold()]
        if not named:
            titles = [sheet.title for sheet in sheets]
            places = f"; they count from 1 to {len(titles)}"
            hint = suggest(wanted, titles, "sheets") if isinstance(wanted, str) else places
            raise StratError(f"{self.name} has no sheet {quote(wanted)}{hint}")
        return named[:1]

    def _choose(self, headers: dict[str, Header], options: FileOptions) -> str:
        """Give the sheet with the most of the expected columns."""
        if not headers:
            where = self.name if options.sheet is None else f"sheet {quote(options.sheet)} of {self.name}"
            raise no_header(where, self.unit, options)
        most = max(header.hits for header in headers.values())
        best = [title for title, header in headers.items() if header.hits == most]
        if len(best) > 1:
            titles, way_out = quoted(best), setting("`sheet`")
            if most:
                raise StratError(f"{self.name} has the model's columns in the sheets {titles}; {way_out} to choose one")
            self.notes = [f"{self.name} has the sheets {titles}, and the first was read; {way_out} for another"]
        return best[0]

    def _read(self, span: RowSpan, columns: list[int], numbers: Collection[int], glance: bool) -> Iterator[RawRows]:
        with ExitStack() as stack:
            whole = self._all_rows(lambda: stack.enter_context(self._open()))
            rows = (row for row in whole if self._header_row < row[0] < self._footer_row)
            while batch := _take(rows, min(self.batch_rows(glance), _BATCH_ROWS)):
                cells = {column: _column(batch, self._fields[column], column in numbers) for column in columns}
                yield RawRows(cells, np.array([number for number, _ in batch]))


def _rows(sheet: Any) -> Iterator[NumberedRow]:
    sheet.reset_dimensions()  # some programs record the wrong ones
    return _numbered(list(map(_unescaped, row)) for row in sheet.iter_rows(values_only=True))


def _unescaped(cell: Any) -> Any:
    """Excel saves a character that XML cannot hold, such as a carriage return, as _x000D_."""
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), cell) if isinstance(cell, str) else cell


def _numbered(rows: Iterable[Sequence[Any]]) -> Iterator[NumberedRow]:
    """Give the rows that are not blank."""
    for number, row in enumerate(rows, 1):
        if any(cell is not None and str(cell).strip() for cell in row):
            yield number, row


def _filled(rows: Iterable[NumberedRow]) -> list[tuple[int, int, Any]]:
    return [(number, i, cell) for number, row in rows for i, cell in enumerate(row) if cell not in (None, "")]


def _take(rows: Iterator[NumberedRow], count: int) -> list[NumberedRow]:
    with warnings.catch_warnings(action="ignore"):  # about formatting that openpyxl does not support
        return list(islice(rows, count))


def _sample(rows: Sequence[NumberedRow]) -> tuple[list[Row], list[int]]:
    """Give the rows as text, all of one length, and their numbers."""
    width = max((len(row) for _, row in rows), default=0)
    return [_texts(row, width) for _, row in rows], [number for number, _ in rows]


def _texts(row: Sequence[Any], width: int) -> Row:
    return [label_text(cell) for cell in row[:width]] + [""] * (width - len(row))


def _column(rows: Sequence[NumberedRow], field: int, numeric: bool) -> Any:
    cells = [row[field] if field < len(row) else None for _, row in rows]
    if numeric and set(map(type, cells)) <= {float, int, type(None)}:
        with suppress(OverflowError):
            return np.array(cells, float)
    return np.fromiter(_whole_seconds(cells), dtype=object, count=len(rows))


def _whole_seconds(cells: list[Any]) -> list[Any]:
    """Round times as Excel shows them. Filled by adding 1/24, they drift to just under the hour.

    A column with true fractions of a second is left as it is.
    """
    parts = [cell.microsecond for cell in cells if isinstance(cell, datetime | time)]
    if not any(parts) or any(_DRIFT < part < 10**6 - _DRIFT for part in parts):
        return cells

    def rounded(moment: datetime) -> datetime:
        return (moment + timedelta(microseconds=_DRIFT) if moment.year < 9999 else moment).replace(microsecond=0)

    cells = [rounded(cell) if isinstance(cell, datetime) else cell for cell in cells]
    return [rounded(datetime.combine(date.min, cell)).time() if isinstance(cell, time) else cell for cell in cells]

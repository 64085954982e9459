"""Sheets of xlsx workbooks."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from stratdsl.data.readers.header import SAMPLE_ROWS, Header, find_header
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.options import FileOptions, setting
from stratdsl.data.readers.streams import damaged
from stratdsl.data.readers.table import Batch, Span, Table
from stratdsl.errors import StratError, listing, quote, require, suggest

NumberedRow = tuple[int, Sequence[Any]]
_BATCH_ROWS = 50_000  # cells are Python objects here, several times the size of an array's


class SheetTable(Table):
    def __init__(self, path: Path, name: str, options: FileOptions, expected: Sequence[str]) -> None:
        self.name, self.size, self._path = name, path.stat().st_size, path
        with self._open() as book:
            several = len(book.worksheets) > 1
            heads = {sheet.title: _take(_rows(sheet), SAMPLE_ROWS) for sheet in self._candidates(book, options.sheet)}
        headers = {title: _header(rows, expected) for title, rows in heads.items() if rows}
        self._sheet = self._choose(headers, options.sheet)
        header, rows = headers[self._sheet], heads[self._sheet]
        self.header, self._fields, self._header_row = header.names, header.fields, rows[header.row][0]
        self.has_rows = len(rows) > header.row + 1
        if several:
            self.name = f"{name}, sheet {quote(self._sheet)}"

    @contextmanager
    def _open(self) -> Iterator[Any]:
        openpyxl = require("openpyxl", "excel", f"reading {self.name}")
        try:
            # Given a path, openpyxl would judge the file by its extension.
            with self._path.open("rb") as stream:
                with warnings.catch_warnings(action="ignore"):
                    book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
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
            hint = (
                suggest(wanted, titles, "sheets")
                if isinstance(wanted, str)
                else f"; they count from 1 to {len(titles)}"
            )
            raise StratError(f"{self.name} has no sheet {quote(wanted)}{hint}")
        return named[:1]

    def _choose(self, headers: dict[str, Header], wanted: str | int | None) -> str:
        """The sheet with the most of the expected columns."""
        if not headers:
            where = self.name if wanted is None else f"sheet {quote(wanted)} of {self.name}"
            raise StratError(f"{where} is empty; it needs a header and at least one row")
        most = max(header.hits for header in headers.values())
        best = [title for title, header in headers.items() if header.hits == most]
        if len(best) > 1:
            titles, way_out = listing([quote(title) for title in best]), setting("`sheet`")
            if most:
                raise StratError(f"{self.name} has the model's columns in the sheets {titles}; {way_out} to choose one")
            self.notes = [f"{self.name} has the sheets {titles}, and the first was read; {way_out} for another"]
        return best[0]

    def batches(
        self, span: Span, columns: Sequence[int], numbers: Collection[int] = (), glance: bool = False
    ) -> Iterator[Batch]:
        with self._open() as book:
            rows = (row for row in _rows(book[self._sheet]) if row[0] > self._header_row)
            while batch := _take(rows, min(self.batch_rows(glance), _BATCH_ROWS)):
                cells = {column: _column(batch, self._fields[column]) for column in columns}
                yield Batch(cells, np.array([number for number, _ in batch]))


def _rows(sheet: Any) -> Iterator[NumberedRow]:
    """The rows that are not blank."""
    sheet.reset_dimensions()  # some programs record the wrong ones
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cell is not None and str(cell).strip() for cell in row):
            yield number, row


def _take(rows: Iterator[NumberedRow], count: int) -> list[NumberedRow]:
    with warnings.catch_warnings(action="ignore"):  # about formatting that openpyxl does not support
        return list(islice(rows, count))


def _header(rows: Sequence[NumberedRow], expected: Sequence[str]) -> Header:
    return find_header([[label_text(cell) for cell in row] for _, row in rows], expected)


def _column(rows: Sequence[NumberedRow], field: int) -> Any:
    return np.fromiter((row[field] if field < len(row) else None for _, row in rows), dtype=object, count=len(rows))

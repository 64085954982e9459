"""What one cell cannot show: the decimal mark, the order of day and month, numbers or dates, and codes for missing.

Each is settled by the first rows of the source that show it, so every partition reaches the same answer,
in whatever order and process it is read.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.imaginary import parse_complex
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.names import fold, match_column, trim
from stratdsl.data.readers.numbers import agreed, decimal_shown, is_number, may_be_unit, parse_number, split_flag
from stratdsl.data.readers.options import FileOptions, setting
from stratdsl.data.readers.table import RawRows, Span, Table
from stratdsl.data.readers.times import dots_shown, is_time, order_shown, unix_shown
from stratdsl.errors import quote

_GROUPED, _SMALL = re.compile(r"-?[1-9]\d{0,2}\.\d{3}"), re.compile(r"-?\d{1,3}")
_SHORT_DATE = re.compile(r"(\d\d)[-/.](\d\d)[-/.](\d\d)(?![\d/.-])")


class Conventions:
    def __init__(self, tables: Sequence[Table], options: FileOptions) -> None:
        self._tables = tables
        self.options, self._na_only = options, options.na_only(tables[0].header)
        self._settled: dict[tuple[str, ...], str | None] = {}

    def decimal(self, table: Table, column: int) -> str | None:
        """The mark in this column, else in the rest of its file, else in files with the same separator."""
        alike = [table] + [other for other in self._tables if other is not table and other.separator == table.separator]
        name = table.header[column]
        marks = (mark for other in alike for mark in _marks(other, name))
        return self.options.decimal or table.decimal(column) or self._first(("decimal", table.name, name), marks)

    def blanked(self, table: Table, column: int, cells: Cells) -> Cells:
        """Empty the cells that the option `na` lists."""
        na = self.options.na_everywhere + self._na_only.get(fold(table.header[column]), [])
        return _blanked(cells, na, self.options.decimal or table.decimal(column) or ".")

    def is_general(self, name: str, code: float) -> bool:
        """Whether `na` lists a code for every column, and no `only` confirms it for this one."""
        return all(_value(cell, ".") != code for cell in self._na_only.get(fold(name), []))

    def has_no_unit(self, name: str) -> bool:
        """Whether some cell shows that a letter after a number is a flag: a plain number, a sure flag, or a colon."""
        return self._first(("plain", name), self._verdicts(name, _plain_shown)) is not None

    def date_order(self, name: str) -> str | None:
        return self.options.dates or self._first(("dates", name), self._verdicts(name, order_shown))

    def holds_times(self, name: str) -> bool:
        return self._first(("kind", name), self._verdicts(name, _kind_shown)) == "time"

    def holds_unix_times(self, name: str) -> bool:
        return self._first(("unix", name), self._verdicts(name, unix_shown)) == "unix"

    def holds_clocks(self, name: str) -> bool:
        """Whether its cells such as 10.04.11 are times of day."""
        return self._first(("dots", name), self._verdicts(name, dots_shown)) == "clock"

    def _first(self, key: tuple[str, ...], verdicts: Iterator[str | None]) -> str | None:
        if key not in self._settled:
            self._settled[key] = next(filter(None, verdicts), None)
        return self._settled[key]

    def _verdicts(self, name: str, judge: Callable[[Iterable[Any]], str | None]) -> Iterator[str | None]:
        for table in self._tables:
            if (column := position(table, name)) is not None:
                for batch in _glance(table, [column]):
                    yield judge(self.blanked(table, column, Cells(batch.cells[column], name)).values)


def position(table: Table, name: str) -> int | None:
    match = match_column(name, table.header)
    return None if match is None else table.header.index(match)


def _glance(table: Table, columns: Sequence[int]) -> Iterator[RawRows]:
    return table.batches(Span(table.size), columns, glance=True)


def _marks(table: Table, name: str) -> Iterator[str | None]:
    column = position(table, name)
    for batch in _glance(table, range(len(table.header))):
        marks = {
            i: decimal_shown(cells) for i, cells in batch.cells.items() if not pd.api.types.is_numeric_dtype(cells)
        }
        yield (None if column is None else marks.get(column)) or agreed(marks.values())


def _plain_shown(values: Iterable[object]) -> str | None:
    for text in map(label_text, values):
        number, flag = split_flag(text)
        if text.startswith(":") or (is_number(number) and not may_be_unit(flag)):
            return "plain"
    return None


def _kind_shown(values: Iterable[object]) -> str | None:
    for value in values:
        if not is_missing(value):
            return "time" if not is_number(value) and is_time(value) else "number"
    return None


def _blanked(cells: Cells, na: Sequence[str], mark: str) -> Cells:
    """Empty the cells that `na` lists, matching text as written and numbers by value. `mark` is the decimal mark."""
    if not na:
        return cells
    codes = [code for text in na if (code := _value(text, ".")) is not None]
    series = pd.Series(cells.values, dtype=cells.values.dtype)
    if series.dtype.kind == "f":
        # In a column of float32, -99.99 is the float32 nearest to it.
        values = series.to_numpy(getattr(series.dtype, "numpy_dtype", None), na_value=np.nan)
        with np.errstate(over="ignore"):
            rows = np.isin(values, np.array(codes).astype(values.dtype))
    elif series.dtype.kind in "iu":
        rows = series.isin(codes).to_numpy(bool)
    else:
        texts = (value if isinstance(value, str) else label_text(value) for value in cells.distinct)
        listed = [trim(text) in na or (bool(codes) and _is_code(text, mark, codes)) for text in texts]
        rows = cells.spread(np.array(listed, bool), False)
    if not rows.any():
        return cells
    if not isinstance(series.dtype, np.dtype):
        return replace(cells, values=series.mask(rows).array)
    # As floats, long identifiers would lose digits.
    whole = series.dtype.kind == "b" or (series.dtype.kind in "iu" and series.abs().max() > 2**53)
    return replace(cells, values=(series.astype(object) if whole else series).mask(rows).to_numpy())


def _is_code(text: str, mark: str, codes: Sequence[float]) -> bool:
    return _value(text, mark) in codes or parse_complex(text) in codes


def _value(text: str, mark: str) -> float | None:
    """By the other decimal mark if need be, since a code is often written the same way in every locale."""
    value = parse_number(text, mark)
    return parse_number(text, "," if mark == "." else ".") if value is None else value


def doubts(cells: Sequence[str], options: FileOptions, dot_assumed: bool) -> Iterator[str]:
    """Warnings if a column's first cells suggest another reading. `dot_assumed`: no cell showed the decimal mark."""
    cells = [cell for cell in cells if cell]
    grouped = [cell for cell in cells if _GROUPED.fullmatch(cell)]
    # A writer of three decimals would give the small numbers three too.
    if dot_assumed and options.decimal is None and grouped and any(map(_SMALL.fullmatch, cells)):
        yield (
            f"unless a later row shows otherwise, {quote(grouped[0])} is read as {float(grouped[0]):g}, not as "
            f"{grouped[0].replace('.', '')}; to be sure, " + setting('`decimal = "."`', '`decimal = ","`')
        )
    dates = [found for cell in cells if (found := _SHORT_DATE.match(cell))]
    firsts, lasts = ({int(date[field]) for date in dates} for field in (1, 3))
    if options.dates is None and dates and len(firsts) < len(lasts) and max(lasts) <= 31 and max(firsts) > 12:
        yield (
            f"{quote(dates[0][0])} is read with its year last, but the first number changes the least; to be sure, "
            + setting('`dates = "year_first"`', '`dates = "day_first"`')
        )

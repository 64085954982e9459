"""What one cell cannot show: the decimal mark, the order of day and month, numbers or dates, and codes for missing.

Each is settled by the first rows of the source that show it, so every partition reaches the same answer,
in whatever order and process it is read.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.imaginary import parse_complex
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.names import column_places, fold, trim
from stratdsl.data.readers.numbers import agreed, by_either_mark, decimal_shown
from stratdsl.data.readers.options import FileOptions, setting
from stratdsl.data.readers.table import RawTable, RowSpan
from stratdsl.data.readers.times import is_date
from stratdsl.errors import quote

T = TypeVar("T")
_GROUPED, _SMALL = re.compile(r"-?[1-9]\d{0,2}\.\d{3}"), re.compile(r"-?\d{1,3}")
_SHORT_DATE = re.compile(r"(\d\d)[-/.](\d\d)[-/.](\d\d)(?![\d/.-])")


class Conventions:
    def __init__(self, tables: Sequence[RawTable], options: FileOptions) -> None:
        self.tables, self.options = tables, options.spelled_out(tables[0].header)
        self._na_only = self.options.na_only(tables[0].header)
        self._settled: dict[Hashable, Any] = {}

    def decimal(self, table: RawTable, column: int) -> str | None:
        """Give the mark in this column, else in the rest of its file, else in files with the same separator."""
        alike = [table] + [other for other in self.tables if other is not table and other.separator == table.separator]
        name = table.header[column]
        marks = (mark for other in alike for mark in _marks(other, name))
        return self.options.decimal or table.decimal(column) or self._settle((table.name, name), marks)

    def blanked(self, table: RawTable, column: int, cells: Cells) -> Cells:
        """Empty the cells that the option `na` lists."""
        na = self.options.na_everywhere + self._na_only.get(fold(table.header[column]), [])
        return _blanked(cells, na, self.options.decimal or table.decimal(column) or ".")

    def is_general(self, name: str, code: float) -> bool:
        """Tell whether `na` lists a code for every column, and no `only` confirms it for this one."""
        return all(by_either_mark(cell) != code for cell in self._na_only.get(fold(name), []))

    def shown(self, name: str, judge: Callable[[Iterable[Any]], T | None]) -> T | None:
        """Give the judge's verdict on the first batch of the column's cells for which it has one."""
        return self._settle((judge, name), map(judge, self._batches(name)))

    def first_value(self, name: str) -> object:
        """Give the column's first cell that is not missing, untyped, or None."""
        return self.shown(name, _first_present)

    def holds_times(self, name: str) -> bool:
        """Tell whether the column's first value is a date, rather than a number or a label."""
        return is_date(self.first_value(name))

    def _settle(self, key: Hashable, verdicts: Iterator[T | None]) -> T | None:
        if key not in self._settled:
            self._settled[key] = next((verdict for verdict in verdicts if verdict is not None), None)
        return self._settled[key]

    def _batches(self, name: str) -> Iterator[Any]:
        for table in self.tables:
            (column,) = column_places([name], table.header)
            if column is not None:
                for batch in table.batches(RowSpan(table.size), [column], glance=True):
                    yield self.blanked(table, column, Cells(batch.cells[column], name)).values


def _marks(table: RawTable, name: str) -> Iterator[str | None]:
    (column,) = column_places([name], table.header)
    for batch in table.batches(RowSpan(table.size), range(len(table.header)), glance=True):
        texts = {i: cells for i, cells in batch.cells.items() if not pd.api.types.is_numeric_dtype(cells)}
        marks = {i: decimal_shown(cells) for i, cells in texts.items()}
        yield (None if column is None else marks.get(column)) or agreed(marks.values())


def _first_present(values: Iterable[object]) -> object:
    return next((value for value in values if not is_missing(value)), None)


def _blanked(cells: Cells, na: Sequence[str], mark: str) -> Cells:
    """Empty the cells that `na` lists, matching text as written and numbers by value. `mark` is the decimal mark."""
    if not na:
        return cells
    codes = [code for text in na if (code := by_either_mark(text)) is not None]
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
        rows = cells.rows_of([trim(text) in na or _is_code(text, mark, codes) for text in texts])
    if not rows.any():
        return cells
    if not isinstance(series.dtype, np.dtype):
        return replace(cells, values=series.mask(rows).array)
    # As floats, long identifiers would lose digits.
    whole = series.dtype.kind == "b" or (series.dtype.kind in "iu" and series.abs().max() > 2**53)
    return replace(cells, values=(series.astype(object) if whole else series).mask(rows).to_numpy())


def _is_code(text: str, mark: str, codes: Sequence[float]) -> bool:
    return bool(codes) and (by_either_mark(text, mark) in codes or parse_complex(text) in codes)


def doubts(cells: Sequence[str], options: FileOptions, dot_assumed: bool) -> Iterator[str]:
    """Warn if a column's first cells suggest another reading. With `dot_assumed`, no cell showed the decimal mark."""
    cells = [cell for cell in cells if cell]
    grouped = [cell for cell in cells if _GROUPED.fullmatch(cell)]
    # A writer of three decimals would give the small numbers three too.
    if dot_assumed and options.decimal is None and grouped and any(map(_SMALL.fullmatch, cells)):
        yield (
            f"unless a later row shows otherwise, {quote(grouped[0])} is read as {float(grouped[0]):g}, not as "
            f"{grouped[0].replace('.', '')}; to be sure, " + setting('`decimal = "."`', '`decimal = ","`')
        )
    dates = [match for cell in cells if (match := _SHORT_DATE.match(cell))]
    firsts, lasts = ({int(date[field]) for date in dates} for field in (1, 3))
    year_may_be_first = len(firsts) < len(lasts) and max(lasts) <= 31 and max(firsts) > 12
    if options.dates is None and year_may_be_first:
        yield (
            f"{quote(dates[0][0])} is read with its year last, but the first number changes the least; to be sure, "
            + setting('`dates = "year_first"`', '`dates = "day_first"`')
        )

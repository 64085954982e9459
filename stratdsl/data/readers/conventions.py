"""What a cell cannot say alone: the decimal mark, the order of day and month, numbers or dates.

Each is settled by the first rows of the source that show it, so every partition reaches the same answer,
in whatever order and process it is read.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.missing import blanked
from stratdsl.data.readers.names import match_column
from stratdsl.data.readers.numbers import agreed, decimal_shown, is_number
from stratdsl.data.readers.options import FileOptions
from stratdsl.data.readers.table import Batch, Span, Table
from stratdsl.data.readers.times import dots_shown, is_time, order_shown


class Conventions:
    def __init__(self, tables: Sequence[Table], options: FileOptions) -> None:
        self._tables = tables
        self.options = options
        self._settled: dict[tuple[str, ...], str | None] = {}

    def decimal(self, table: Table, column: int) -> str | None:
        """The mark in this column, else in the rest of its file, else in files with the same separator."""
        alike = [table] + [other for other in self._tables if other is not table and other.separator == table.separator]
        name = table.header[column]
        marks = (mark for other in alike for mark in _marks(other, name))
        return self.options.decimal or table.decimal(column) or self._first(("decimal", table.name, name), marks)

    def blanked(self, table: Table, column: int, cells: Cells) -> Cells:
        """`cells` with those emptied that `na` lists."""
        return blanked(cells, self.options.na, self.options.decimal or table.decimal(column) or ".")

    def date_order(self, name: str) -> str | None:
        return self.options.dates or self._first(("dates", name), self._verdicts(name, order_shown))

    def holds_times(self, name: str) -> bool:
        return self._first(("kind", name), self._verdicts(name, _kind_shown)) == "time"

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


def _glance(table: Table, columns: Sequence[int]) -> Iterator[Batch]:
    return table.batches(Span(table.size), columns, glance=True)


def _marks(table: Table, name: str) -> Iterator[str | None]:
    column = position(table, name)
    for batch in _glance(table, range(len(table.header))):
        marks = {
            i: decimal_shown(cells) for i, cells in batch.cells.items() if not pd.api.types.is_numeric_dtype(cells)
        }
        yield (None if column is None else marks.get(column)) or agreed(marks.values())


def _kind_shown(values: Iterable[object]) -> str | None:
    for value in values:
        if not is_missing(value):
            return "time" if not is_number(value) and is_time(value) else "number"
    return None

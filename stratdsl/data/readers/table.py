"""What every format provides: a header, and untyped cells a batch of rows at a time."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Mark
from stratdsl.data.readers.body import Row
from stratdsl.data.readers.header import Header
from stratdsl.errors import quote
from stratdsl.numerics.arrays import Array

BATCH_ROWS = 250_000
BATCH_CELLS = 8_000_000
GLANCE_ROWS = 2_000
THREADS = ContextVar("threads", default=1)  # on which a table may parse its batches
_HIDDEN = re.compile(r"rows with (suppressed|zero) [^.]{1,40} are hidden", re.IGNORECASE)  # by default, in CDC WONDER


@dataclass(frozen=True)
class RowSpan:
    """A part of a table that can be read alone: bytes of a text file, or row groups of a Parquet file."""

    size: int
    start: int = 0
    stop: int | None = None
    line: int = 1


@dataclass
class RawRows:
    cells: dict[int, Any]  # a NumPy or pandas array for each position in the header that was asked for
    lines: Array


class RawTable(ABC):
    """One file, sheet or frame. It holds no open file, so it can be sent to another process."""

    name: str
    header: list[str]
    size: int
    has_rows = True
    may_hold_text = True  # unless the types of its columns show otherwise
    unit = "row"
    notes: Sequence[str] = ()
    marks: Sequence[Mark] = ()  # of the cells that it was made from
    separator: str | None = None
    first_rows: Sequence[Row] = ()  # the header's cells and a few rows under them, where the header was a guess
    implied: Mapping[int, Callable[[Array], Any]] = {}  # the columns that are not stored, as functions of the lines

    def add_label(self, column: str, label: str) -> None:
        """Add a column that has the same label in every row."""
        self.implied = {**self.implied, len(self.header): partial(_repeated, label)}
        self.header, self.may_hold_text = [*self.header, column], True

    def note_skipped(
        self, header: Header, rows: Sequence[Row], lines: Sequence[int], footer: tuple[int, Sequence[Row]] | None
    ) -> None:
        """Record a note about the skipped lines, unless they are only titles above the header."""
        notes = []
        if header.skipped:
            first, last = lines[header.skipped[0]], lines[header.skipped[-1]]
            where = f"{self.unit} {first}" if first == last else f"{self.unit}s {first} to {last}"
            notes.append(f"{self.name}: skipped {where}, above the data: {_shown(rows[header.skipped[0]])}")
        if footer:
            line, below = footer
            notes.append(f"{self.name}: skipped {self.unit} {line} and on, below the table: {_shown(below[0])}")
            if hidden := _HIDDEN.search(" ".join(cell for row in below for cell in row)):
                notes.append(
                    f"{self.name}: its footer says {quote(hidden[0])}, and leaving out small counts biases rates "
                    "upwards; export it again with those rows shown"
                )
        self.notes = [*self.notes, *notes]

    def spans(self) -> list[RowSpan]:
        return [RowSpan(self.size)]

    def batches(
        self, span: RowSpan, columns: Sequence[int], numbers: Collection[int] = (), glance: bool = False
    ) -> Iterator[RawRows]:
        """Give the cells of `columns`. Those in `numbers` may come parsed; `glance` asks for small batches."""
        stored = [column for column in columns if column not in self.implied]
        for batch in self._read(span, stored, set(numbers) - set(self.implied), glance):
            cells = {c: self.implied[c](batch.lines) if c in self.implied else batch.cells[c] for c in columns}
            yield RawRows(cells, batch.lines)

    @abstractmethod
    def _read(self, span: RowSpan, columns: list[int], numbers: Collection[int], glance: bool) -> Iterator[RawRows]:
        """Give the `batches` of columns that are stored."""

    def decimal(self, column: int | None = None) -> str | None:
        """Give the decimal mark that the first rows show for a column, or for the table as a whole."""
        return "." if column in self.implied else None

    def batch_rows(self, glance: bool) -> int:
        """Give the rows per batch. It does not depend on the columns read, so that two readings keep in step."""
        return GLANCE_ROWS if glance else max(1, min(BATCH_ROWS, BATCH_CELLS // max(len(self.header), 1)))


def _repeated(label: str, lines: Array) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(len(lines), np.int8), [label])


def _shown(row: Row) -> str:
    return quote(" ".join(filter(None, row)))

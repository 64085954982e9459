"""Tables joined into one source of typed blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers.cells import Cells
from stratdsl.data.readers.conventions import Conventions, position
from stratdsl.data.readers.labels import to_labels
from stratdsl.data.readers.marks import mark_listed, without_marks
from stratdsl.data.readers.names import sole_places
from stratdsl.data.readers.numbers import closed, to_complex, to_numbers
from stratdsl.data.readers.options import FileOptions
from stratdsl.data.readers.table import Span, Table
from stratdsl.data.readers.times import Instants, to_days, to_times, to_unix_times
from stratdsl.errors import StratError, quote, suggest
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True)
class Partition:
    """Rows that can be read alone, in any process."""

    table: Table
    span: Span
    conventions: Conventions

    @property
    def size(self) -> int:
        """A measure of the work, for a progress bar: bytes on disk, or the rows of a frame."""
        return self.span.size

    def read(self, columns: Sequence[Column]) -> Iterator[Block]:
        """The rows in order, in blocks of bounded size, none of them empty.

        A column that is listed several times is read once, and loosely or as complex only if every use allows it.
        """
        strict = {column for column in columns if not column.loose}
        real = {column for column in columns if not column.takes_complex}
        untimed = {column for column in columns if not column.timed}
        timed = {c for c in columns if c not in untimed and self.conventions.holds_times(c.name)}
        columns = [Column(column.name, Kind.TIME) if column in timed else column for column in columns]
        strict |= {Column(column.name, Kind.TIME) for column in timed}
        sole = sole_places(self.table.header)
        places = {c: sole[c.name] if c.name in sole else self._position(c.name) for c in columns}
        numbers = set(places.values()) - {place for column, place in places.items() if column.kind != Kind.NUMBER}
        for batch in self.table.batches(self.span, sorted(set(places.values())), numbers):
            block = Block({}, batch.lines, self.table.name, self.table.unit, self.table.marks)
            for column, place in places.items():
                cells = Cells(batch.cells[place], column.name, block)
                if not self._as_times(column.name, column.kind):
                    loose, takes_complex = column not in strict, column not in real
                    tested = Column(column.name, Kind.LABEL) in places
                    block.values[column] = self.convert(cells, place, column.kind, loose, takes_complex, tested)
                    continue
                block.values[column], utc = self._times(cells, place, column.kind, column not in strict)
                if not np.isnat(utc).all():
                    block.values[Instants(column.name)] = np.nan_to_num(to_days(utc), nan=np.inf)
            yield block.adding({c: to_days(block.values[Column(c.name, Kind.TIME)]) for c in timed})

    def cells(self, header: Sequence[str]) -> Iterator[pd.DataFrame]:
        """These columns untyped, one frame for each block, row for row."""
        table = self.table
        places = list(range(len(header))) if table.header == header else [position(table, name) for name in header]
        for batch in table.batches(self.span, sorted({place for place in places if place is not None})):
            blank = [""] * len(batch.lines)
            columns = {i: blank if place is None else batch.cells[place] for i, place in enumerate(places)}
            yield pd.DataFrame(columns).set_axis(header, axis=1)

    def convert(
        self,
        cells: Cells,
        place: int,
        kind: Kind,
        loose: bool = False,
        takes_complex: bool = False,
        tested: bool = False,
    ) -> Array:
        """The cells as this kind. `tested` is whether the model reads them as labels too."""
        if self._as_times(cells.name, kind):
            return self._times(cells, place, kind, loose)[0]
        table, conventions = self.table, self.conventions
        blanked = conventions.blanked(table, place, cells)
        if kind == Kind.LABEL:
            return to_labels(blanked, conventions.options.decimal or table.decimal() or ".")
        plain = without_marks(blanked, lambda: conventions.has_no_unit(cells.name), tested)
        if plain is not blanked:  # a code may have had a flag
            plain = conventions.blanked(table, place, plain)
        # Semicolons come from the countries where 1.234 is a thousand and more.
        read, dot_by_default = to_complex if takes_complex else to_numbers, table.separator != ";"
        numbers = read(closed(plain) if loose else plain, lambda: conventions.decimal(table, place), dot_by_default)
        if blanked is not cells:
            listed = pd.isna(blanked.values) & ~pd.isna(cells.values)
            mark_listed(cells, listed, numbers, lambda code: conventions.is_general(cells.name, code))
        return numbers

    def _as_times(self, name: str, kind: Kind) -> bool:
        return kind == Kind.TIME or (kind == Kind.ORDER and self.conventions.holds_times(name))

    def _times(self, cells: Cells, place: int, kind: Kind, loose: bool) -> tuple[Array, Array]:
        """The clock times as this kind, and the times in UTC."""
        conventions, name = self.conventions, cells.name
        if conventions.holds_unix_times(name):
            times = utc = to_unix_times(cells, self.convert(cells, place, Kind.NUMBER))
        else:
            dotted = (lambda: conventions.holds_clocks(name)) if loose else None
            cells = conventions.blanked(self.table, place, cells)
            times, utc = to_times(cells, lambda: conventions.date_order(name), dotted)
        return times if kind == Kind.TIME else to_days(times), utc

    def _position(self, name: str) -> int:
        try:
            place = position(self.table, name)
        except StratError as error:
            raise StratError(f"{self.table.name}: {error}") from None
        if place is None:
            hint = suggest(name, self.table.header, "columns")
            raise StratError(f"{self.table.name} has no column {quote(name)}{hint}")
        return place


class Source:
    """One or more tables, whose columns are those of the first."""

    in_memory = False  # rather than in files, which a cluster's workers read for themselves
    imaginary = False  # whether its rows were made up to stand for matrices

    def __init__(self, name: str, tables: Sequence[Table], options: FileOptions) -> None:
        self.name = name
        self.header = list(tables[0].header)
        self.file_header = self.header  # as it was before any `reshape` or `join`
        self.notes = [note for table in tables for note in table.notes]  # assumptions that the user should hear of
        self.first_rows = tables[0].first_rows
        self.tables, self.options = tables, options.spelled_out(self.header)
        self._conventions = Conventions(tables, self.options)

    def partitions(self) -> list[Partition]:
        """The partitions, in the order of their rows."""
        return [Partition(table, span, self._conventions) for table in self.tables for span in table.spans()]

    def holds_times(self, name: str) -> bool:
        """Whether the column's first value is a date, rather than a number or a label."""
        return self._conventions.holds_times(name)


def read_cells(source: Source) -> Iterator[pd.DataFrame]:
    """Every column untyped, one frame for each block that the partitions give, row for row."""
    for partition in source.partitions():
        yield from partition.cells(source.header)

"""Tables joined into one source of typed blocks."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers.cells import Cells
from stratdsl.data.readers.conventions import Conventions
from stratdsl.data.readers.labels import label_text, to_labels
from stratdsl.data.readers.marks import mark_listed, no_unit_shown, without_marks
from stratdsl.data.readers.names import column_places, find_column
from stratdsl.data.readers.numbers import by_either_mark, closed, to_complex, to_numbers
from stratdsl.data.readers.options import FileOptions
from stratdsl.data.readers.table import RawTable, RowSpan
from stratdsl.data.readers.times import (
    MOST_DAYS,
    Instants,
    dots_shown,
    order_shown,
    to_days,
    to_times,
    to_unix_times,
    unix_shown,
)
from stratdsl.errors import StratError, listing
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True)
class Partition:
    """Rows that can be read alone, in any process."""

    table: RawTable
    span: RowSpan
    conventions: Conventions

    @property
    def size(self) -> int:
        """Give a measure of the work, for a progress bar: bytes on disk, or the rows of a frame."""
        return self.span.size

    def read(self, columns: Sequence[Column]) -> Iterator[Block]:
        """Give the rows in order, in blocks of bounded size, none of them empty.

        A column that is listed several times is read once, and loosely or as complex only if every use allows it.
        """
        untimed = {column for column in columns if not column.timed}
        timed = {column for column in set(columns) - untimed if self.conventions.holds_times(column.name)}
        columns = [Column(column.name, Kind.TIME) if column in timed else column for column in columns]
        strict = {column for column in columns if not column.loose}
        real = {column for column in columns if not column.takes_complex}
        places = dict(zip(columns, self._places([column.name for column in columns]), strict=True))
        numbers = set(places.values()) - {place for column, place in places.items() if column.kind != Kind.NUMBER}
        for batch in self.table.batches(self.span, sorted(set(places.values())), numbers):
            block = Block({}, batch.lines, self.table.name, self.table.unit, self.table.marks)
            for column, place in places.items():
                cells, tested = Cells(batch.cells[place], column.name, block), Column(column.name, Kind.LABEL) in places
                loose, takes_complex = column not in strict, column not in real
                block.values[column] = self.convert(cells, place, column.kind, loose, takes_complex, tested)
            yield block.adding({c: to_days(block.values[Column(c.name, Kind.TIME)]) for c in timed})

    def cells(self, header: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Give these columns untyped, one frame for each block, row for row."""
        table = self.table
        places = list(range(len(header))) if table.header == header else column_places(header, table.header)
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
        """Give the cells as this kind. `tested` is whether the model reads them as labels too."""
        if self._as_times(cells.name, kind):
            return self._times(cells, place, kind, loose)
        table, conventions = self.table, self.conventions
        blanked = conventions.blanked(table, place, cells)
        if kind == Kind.LABEL:
            return to_labels(blanked, conventions.options.decimal or table.decimal() or ".")
        plain = without_marks(blanked, lambda: conventions.shown(cells.name, no_unit_shown), tested)
        final = plain if plain is blanked else conventions.blanked(table, place, plain)  # a code may have had a flag
        # Semicolons come from the countries where 1.234 is a thousand and more.
        read, dot_by_default = to_complex if takes_complex else to_numbers, table.separator != ";"
        numbers = read(closed(final) if loose else final, lambda: conventions.decimal(table, place), dot_by_default)
        if blanked is not cells or final is not plain:
            listed = pd.isna(final.values) & ~pd.isna(cells.values)
            mark_listed(cells, listed, numbers, lambda code: conventions.is_general(cells.name, code))
        return numbers

    def _as_times(self, name: str, kind: Kind) -> bool:
        if kind == Kind.DAYS:
            first = by_either_mark(label_text(self.conventions.first_value(name)))
            return first is None or first > MOST_DAYS
        return kind == Kind.TIME or (kind == Kind.ORDER and self.conventions.holds_times(name))

    def _times(self, cells: Cells, place: int, kind: Kind, loose: bool) -> Array:
        """Give the clock times as this kind. If some have zones, the cells' block gets their `Instants`."""
        conventions, name = self.conventions, cells.name
        if conventions.shown(name, unix_shown) == "unix":
            times = utc = to_unix_times(cells, self.convert(cells, place, Kind.NUMBER))
        else:
            dotted = (lambda: conventions.shown(name, dots_shown) == "clock") if loose else None
            cells = conventions.blanked(self.table, place, cells)
            stated = conventions.options.dates
            times, utc = to_times(cells, lambda: stated or conventions.shown(name, order_shown), dotted)
        if cells.block and not np.isnat(utc).all():
            cells.block.values[Instants(name)] = np.nan_to_num(to_days(utc), nan=np.inf)
        return times if kind == Kind.TIME else to_days(times)

    def _places(self, names: Sequence[str]) -> list[int]:
        header, source = self.table.header, self.table.name
        try:
            places = zip(names, column_places(names, header), strict=True)
        except StratError as error:
            raise StratError(f"{source}: {error}") from None
        return [header.index(find_column(name, header, source)) if place is None else place for name, place in places]


class Source(Conventions):
    """One or more tables, whose columns are those of the first."""

    in_memory = False  # rather than in files, which a cluster's workers read for themselves
    imaginary = False  # whether its rows were made up to stand for matrices

    def __init__(self, name: str, tables: Sequence[RawTable], options: FileOptions) -> None:
        super().__init__(tables, options)
        self.name = name
        self.header = list(tables[0].header)
        self.file_header = self.header  # as it was before any `reshape` or `join`
        self.notes = _notes(tables)  # assumptions that the user should hear of
        self.first_rows = tables[0].first_rows

    def partitions(self) -> list[Partition]:
        """Give the partitions, in the order of their rows."""
        return [Partition(table, span, self) for table in self.tables for span in table.spans()]

    def read(self, columns: Sequence[Column]) -> Iterator[Block]:
        return (block for partition in self.partitions() for block in partition.read(columns))


def _notes(tables: Sequence[RawTable]) -> list[str]:
    """Gather the tables' notes. One that several files have, if only at other lines, is told once."""
    firsts, files = dict[str, str](), dict[str, list[str]]()
    for table in tables:
        for note in table.notes:
            wording = re.sub(r"skipped \w+ \d+", "", note.replace(table.name, ""))
            firsts.setdefault(wording, note)
            files.setdefault(wording, []).append(table.name)
    also = (f" (likewise in {listing(names[1:], 3)})" if len(names) > 1 else "" for names in files.values())
    return [note + others for note, others in zip(firsts.values(), also, strict=True)]


def read_cells(source: Source) -> Iterator[pd.DataFrame]:
    """Give every column untyped, one frame for each block that the partitions give, row for row."""
    for partition in source.partitions():
        yield from partition.cells(source.header)

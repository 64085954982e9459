"""`data`, `reshape` and `join`, applied in that order: to the model's own files, and again to new rows."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stratdsl.data.readers import FileOptions, Source, match_column, open_files, open_frame
from stratdsl.data.readers.files import file_labels
from stratdsl.data.tables import matrices
from stratdsl.data.tables.join import JOINS, Join, JoinedSource, joins_of, reading_joined
from stratdsl.data.tables.reshape import RESHAPES, Wide
from stratdsl.data.tables.sources import DataFile, Matrices, open_data
from stratdsl.errors import StratError, listing, plural, printable, quote
from stratdsl.support.files import noted_inputs
from stratdsl.support.registry import freeze

_GIVE = "pass it as `--join PATH`, or after the data in Python, as in `[data, other]`"


@dataclass(frozen=True)
class Assembly:
    """The steps that make one table. A fit saves them, with what `fitted` adds."""

    source: str | None = None  # the name of a column of each row's file
    matrix_rows: int | None = None  # that each file stands for, if the files are matrices
    reshape: Wide | None = None
    joins: tuple[Join, ...] = ()
    added: tuple[tuple[str, ...], ...] = ()  # the columns that each join gave the fitted rows
    header: tuple[str, ...] = ()  # of the fitted data, in whose order a range in `only` runs
    columns: tuple[str, ...] = ()  # the same, after `reshape` and `join`
    inputs: tuple[str, ...] = ()  # the files that were read for the fit, which no output of it may replace

    @staticmethod
    def of(data: DataFile | Matrices | None, reshape: Wide | None, joins: Sequence[Join]) -> "Assembly":
        rows = data.rows if isinstance(data, Matrices) else None
        return Assembly(data.source if data else None, rows, reshape, tuple(joins))

    def split(self, data: Any) -> tuple[Any, list[Any]]:
        """Give the caller's data, and the table for each join. None stands for the file that the model names."""
        if not isinstance(data, list | tuple) or not (self.joins or _is_paths(data)):
            return data, [None] * len(self.joins)
        if len(data) != 1 + len(self.joins):
            raise StratError(
                f"the model has {plural(len(self.joins), '`join` statement')}, and {len(data[1:])} given to join; "
                "give one table for each, in their order"
            )
        return data[0], list(data[1:])

    def open(self, data: Any, options: FileOptions, expected: Sequence[str], base: Path | None = None) -> Source:
        """Give the rows before `reshape` and `join`."""
        expected = [*expected, *(self.reshape.reads if self.reshape else ()), *(n for j in self.joins for n in j.on)]
        if not isinstance(data, str | os.PathLike):
            if not self.matrix_rows:
                return open_frame(data, options, expected)
            labels, tables = zip(*matrices.frame_tables(data, options), strict=True)
            source = Source(tables[0].name if len(tables) == 1 else "the matrices", tables, options)
            return self._labelled(source, labels, [])
        source = open_files(os.fspath(data), options, expected, base)
        return self._labelled(source, *file_labels(source)) if self.source or self.matrix_rows else source

    def _labelled(self, source: Source, labels: Sequence[str], notes: list[str]) -> Source:
        tables, options = source.tables, source.options
        if self.matrix_rows:
            tables, options = [matrices.from_table(t, options, self.matrix_rows) for t in tables], FileOptions()
        if self.source:
            if clashes := [table.name for table in tables if match_column(self.source, table.header)]:
                raise StratError(f"{clashes[0]} already has a column {quote(self.source)}; give `source` another name")
            for table, label in zip(tables, labels, strict=True):
                table.add_label(self.source, label)
        source = Source(source.name, tables, options)
        source.notes += notes if self.source else []
        source.imaginary = bool(self.matrix_rows)
        return source

    def join(self, call: Join, source: Source, given: Any, expected: Sequence[str], base: Path | None) -> Source:
        expected = [*(name.removeprefix(call.prefix or "") for name in expected), *(call.key or call.on)]
        data, base = (os.path.expanduser(call.path), base) if given is None else (given, None)
        with reading_joined():
            other = open_data(data, call.options, expected, base)
        return JoinedSource(call, source, other)

    def fitted(self, source: Source, data: Any, base: Path) -> "Assembly":
        """Add the full path of each file that was joined. That of a frame is empty."""
        joins = []
        for call, given, lookup in zip(self.joins, self.split(data)[1], joins_of(source), strict=True):
            path = base / os.path.expanduser(call.path) if given is None else given
            whole = os.path.abspath(os.path.expanduser(path)) if isinstance(path, str | os.PathLike) else ""
            joins.append(replace(call, path=whole, na=lookup.other.options.na))
        added = tuple(tuple(lookup.names) for lookup in joins_of(source))
        header, columns = tuple(source.file_header), tuple(source.header)
        return replace(self, joins=tuple(joins), added=added, header=header, columns=columns, inputs=noted_inputs())

    def replay(self, data: Any, options: FileOptions, needed: Sequence[str], may_be_matrices: bool) -> Source:
        """Open new rows, of which the fit reads the columns `needed`. A step that they have had is left out."""
        data, others = self.split(data)
        source = self._open_new(data, options.spelled_out(self.header), needed, may_be_matrices)
        options.check([*self.header, *(name for name in source.header if name not in self.header)], source.name)
        if self.reshape and not self.reshape.is_done(source):
            joined = [name for added in self.added for name in added]
            source = self.reshape.apply(source, [name for name in needed if not match_column(name, joined)])
        for place, (call, given) in enumerate(zip(self.joins, others, strict=True)):
            wanted = [*needed, *(name for later in self.joins[place + 1 :] for name in later.on)]
            added = self.added[place]
            lacking = [quote(n) for n in wanted if match_column(n, added) and not match_column(n, source.header)]
            if given is None and not lacking:
                continue
            if given is None and not call.path:
                raise StratError(f"the fit took {listing(lacking)} from a joined data frame; {_GIVE}")
            if given is None and not os.path.exists(call.path) and not set(call.path) & set("*?["):
                raise StratError(f"the fit took {listing(lacking)} from {printable(call.path)}, which is gone; {_GIVE}")
            source = self.join(call, source, given, needed, None)
        return source

    def _open_new(self, data: Any, options: FileOptions, needed: Sequence[str], may_be_matrices: bool) -> Source:
        if self.matrix_rows and may_be_matrices:
            try:
                return self.open(data, options, needed)
            except matrices.NotSquare:
                pass
        source = replace(self, source=None, matrix_rows=None).open(data, options, needed)
        if self.source and isinstance(data, str | os.PathLike) and not match_column(self.source, source.header):
            return replace(self, matrix_rows=None)._labelled(source, *file_labels(source))
        return source

    def freeze(self) -> dict[str, Any]:
        return vars(self) | {"reshape": self.reshape and freeze(self.reshape), "joins": [*map(freeze, self.joins)]}

    @staticmethod
    def thaw(frozen: dict[str, Any]) -> "Assembly":
        reshape, joins = frozen["reshape"] and RESHAPES.thaw(frozen["reshape"]), tuple(map(JOINS.thaw, frozen["joins"]))
        lists = (tuple(frozen.get(name, ())) for name in ("header", "columns", "inputs"))
        added = tuple(map(tuple, frozen["added"]))
        return Assembly(frozen["source"], frozen["matrix_rows"], reshape, joins, added, *lists)


def _is_paths(data: Sequence[Any]) -> bool:
    """Tell whether it is what `--join` makes."""
    return len(data) > 1 and all(item is None or isinstance(item, str | os.PathLike) for item in data)

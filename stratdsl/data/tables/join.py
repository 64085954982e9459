"""The `join` statement: another file's columns, looked up by key. That file is held whole, and the data streams."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind, Mark
from stratdsl.data.expressions.functions import as_kind
from stratdsl.data.levels.matching import positions
from stratdsl.data.readers import Partition, Source, label_text, match_column, read_cells
from stratdsl.data.readers.names import find_column, fold
from stratdsl.data.readers.numbers import by_either_mark, is_number
from stratdsl.data.readers.times import Instants, from_unix, is_date
from stratdsl.data.table import RowCounts, Table
from stratdsl.data.tables.keys import Gathered, TimeKey, combined, shown
from stratdsl.data.tables.sources import File, Names
from stratdsl.errors import StratError, listing, plural, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Registry

JOINS: "Registry[Join]" = Registry("table to join")
MATCHED, UNMATCHED, STALE = range(3)
_DATA, _JOIN = "`data file(...)`", "`join file(...)`"


@JOINS.register("file")
@dataclass(frozen=True)
class Join(File):
    """Adds the file's other columns to each row that has the same `on`, which may be a list. `key` is the file's own
    name for `on`, if it differs, and `prefix` goes before the new columns' names. With `earlier = true`, a row takes
    the file's latest strictly earlier row."""

    on: Names
    earlier: bool = False
    key: Names = ()
    prefix: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.key and len(self.key) != len(self.on):
            raise StratError("`key` needs one name for each column of `on`, in the same order")


@dataclass(frozen=True)
class Match:
    """A block's key for how each row fared in one join: `MATCHED`, `UNMATCHED` or `STALE`."""

    place: int  # among the joins
    names: tuple[str, ...] = field(default=(), compare=False)  # of the columns that it adds

    def outcomes(self, block: Block) -> dict[int, Array]:
        return {outcome: block.values[self] == outcome for outcome in (MATCHED, UNMATCHED, STALE)}


def statement(block: Block, name: str) -> str:
    """Tell where the options for reading this column are written."""
    added = (column for key in block.values if isinstance(key, Match) for column in key.names)
    return _JOIN if fold(name) in map(fold, added) else _DATA


@contextmanager
def reading_joined() -> Iterator[None]:
    """The readers advise setting options in `data`, and a joined file has its own."""
    try:
        yield
    except StratError as error:
        raise StratError(str(error).replace(_DATA, _JOIN)) from None


def _are_times(*firsts: object) -> bool:
    """Judge two keys by their first values. Unix times in one unit match as numbers do, and need not be times."""
    numbers = np.array([by_either_mark(label_text(first)) for first in firsts], float)
    are_unix = not np.isnat(from_unix(numbers)).any()
    return any(map(is_date, firsts)) or bool(are_unix and np.ptp(np.floor(np.log10(numbers))) > 1)


class Lookup:
    """The joined table, indexed by its keys."""

    def __init__(self, call: Join, source: Source, other: Source) -> None:
        self.other, self.strict = other, call.missing == "error"
        ours = [find_column(name, source.header, source.name) for name in call.on]
        cure = "" if call.key else "; if it has another name there, give that as `key = ...`"
        theirs = [find_column(name, other.header, other.name, advice=cure) for name in call.key or call.on]
        self.names = {(call.prefix or "") + name: name for name in other.header if name and name not in theirs}
        self.match = Match(len(joins_of(source)), tuple(self.names))
        self._refuse_clashes(source)
        with reading_joined():
            firsts = [*map(other.first_value, theirs)]
        times = [*map(_are_times, map(source.first_value, ours), firsts)]
        kinds = [Kind.TIME if is_time else Kind.LABEL for is_time in times]
        # The key that `earlier` compares: the last that holds times, or else the last.
        last = max((j for j, is_time in enumerate(times) if is_time), default=len(times) - 1)
        self._time = last if call.earlier else None
        if self._time is not None and not times[self._time]:
            kinds[self._time] = Kind.NUMBER
            first = firsts[self._time]
            if first is not None and not is_number(first):
                raise StratError(f"`earlier` needs a key of times or numbers, and {other.name} has {shown(first)}")
        self.keys = [*map(Column, ours, kinds)]
        self._held: dict[tuple[Any, ...], dict[Any, Any]] = {}
        self._cells: pd.DataFrame | None = None
        self.marks: list[Mark] = []  # of the columns that were read
        self._index([*map(Column, theirs, kinds)], source)

    def _refuse_clashes(self, source: Source) -> None:
        if not self.names:
            raise StratError(f"{self.other.name} has no column to add, besides its keys")
        taken = set(map(fold, source.header))
        if clashes := [quote(name) for name in self.names if fold(name) in taken]:
            raise StratError(
                f"{self.other.name} would add {listing(clashes)}, which the data already has; write "
                '`prefix = "other_"` to tell them apart, or list in `on` what must match'
            )

    @reading_joined()
    def _gather(self, columns: Sequence[Column]) -> Gathered:
        return Gathered(self.other, columns, f"joining {self.other.name}", "make the larger file the model's `data`")

    def _index(self, keys: list[Column], source: Source) -> None:
        table = self._gather(keys)
        self._times = [TimeKey(source, ours, table, theirs) for ours, theirs in zip(self.keys, keys, strict=True)]
        codes, self._levels = zip(*map(table.ranked, keys, [key.by_instant for key in self._times]), strict=True)
        rows = np.flatnonzero(np.logical_and.reduce([ranks >= 0 for ranks in codes]))
        if not len(rows):
            raise StratError(f"no row of {self.other.name} has a value for {quoted(k.name for k in keys)}")
        cure = "a row can be joined to one only, so delete the repeat, or add to `on` what tells them apart"
        table.refuse_repeats(rows, combined([ranks[rows] for ranks in codes]), keys, cure)
        self.example = listing(
            [shown(levels[ranks[rows[0]]]) for ranks, levels in zip(codes, self._levels, strict=True)]
        )
        self.notes, self._rows = [note.replace(_DATA, _JOIN) for note in self.other.notes], rows
        self.notes += [note for key in self._times for note in key.notes]
        frame = pd.DataFrame({str(j): ranks[rows].astype(np.int64) for j, ranks in enumerate(codes)})
        if self._time is None:
            self._exact = pd.MultiIndex.from_frame(frame)
            return
        name, levels = str(self._time), self._levels[self._time]
        frame[name] = frame["since"] = as_kind(levels, Kind.NUMBER)[frame[name]]
        self._sorted = frame.assign(row=rows).sort_values(name)
        self._by = [str(j) for j in range(len(keys)) if j != self._time]
        times = self._sorted.groupby(self._by)[name] if self._by else self._sorted[name]
        self._longest_gap = times.diff().max()
        if self._times[self._time].daily and len(levels) > 2 and (levels == levels.astype("datetime64[M]")).all():
            self.notes.append(
                f"every date of {self.other.name} is the first of a month, so `earlier` takes its values from the "
                "second; if they sum up that month, this looks ahead, so date each row when it became known"
            )

    def locate(self, block: Block) -> tuple[Array, Array]:
        """Give each row's row in the joined table, or -1; and its `Match`."""
        codes, known = {}, np.ones(len(block), bool)
        for j, (key, levels) in enumerate(zip(self.keys, self._levels, strict=True)):
            values = self._times[j].of(block)
            known &= ~np.asarray(pd.isna(values))
            if j == self._time:
                codes[str(j)] = as_kind(values, Kind.NUMBER)
            else:
                ranks = positions(values, levels) if key.kind is Kind.LABEL else pd.Index(levels).get_indexer(values)
                codes[str(j)] = ranks.astype(np.int64)
        frame, stale = pd.DataFrame(codes), np.zeros(len(block), bool)
        if self._time is None:
            rows = np.append(self._rows, -1)[self._exact.get_indexer(pd.MultiIndex.from_frame(frame))]
        else:
            name, rows = str(self._time), np.full(len(block), -1)
            frame = frame[known].sort_values(name)
            latest = pd.merge_asof(frame, self._sorted, on=name, by=self._by or None, allow_exact_matches=False)
            rows[frame.index] = latest["row"].fillna(-1)
            stale[frame.index] = latest[name] - latest["since"] > 2 * self._longest_gap
        return rows, np.select([rows < 0, stale], [UNMATCHED, STALE], MATCHED).astype(np.int8)

    def values(self, columns: Sequence[Column]) -> dict[Any, Any]:
        """Give these joined columns, whole. They are read once in each process."""
        if (request := tuple(map(astuple, columns))) not in self._held and columns:
            theirs = [replace(c, name=self.names[match_column(c.name, list(self.names)) or ""]) for c in columns]
            table, held = self._gather(theirs), dict[Any, Any]()
            for ours, column in zip(columns, theirs, strict=True):
                read = [key for key in table.blocks[0].values if isinstance(key, Column) and key.name == column.name]
                held |= {Column(ours.name, key.kind): table.values(key) for key in read}
                if any((zoned := Instants(column.name)) in block.values for block in table.blocks):
                    parts = [block.values.get(zoned, np.full(len(block), np.inf)) for block in table.blocks]
                    held[Instants(ours.name)] = np.concatenate(parts)
            self._held[request] = held
            self.marks += [mark for block in table.blocks for mark in block.marks]
        return self._held.get(request, {})

    @reading_joined()
    def cells(self, rows: Array) -> pd.DataFrame:
        """Give the joined columns at these rows, untyped."""
        if self._cells is None:
            whole = pd.concat(read_cells(self.other), ignore_index=True)
            whole = whole.loc[:, ~whole.columns.duplicated()]
            self._cells = whole[list(self.names.values())].set_axis(list(self.names), axis=1)
        return self._cells.reindex(rows).reset_index(drop=True)


@dataclass(frozen=True)
class JoinedPartition(Partition):
    inner: Partition
    lookup: Lookup

    def read(self, columns: Sequence[Column]) -> Iterator[Block]:
        lookup, names = self.lookup, set(map(fold, self.lookup.names))
        inner = [column for column in columns if fold(column.name) not in names]
        joined = lookup.values([column for column in columns if fold(column.name) in names])
        unasked = set(lookup.keys) - set(inner) - {Column(column.name, Kind.TIME) for column in inner if column.timed}
        for block in self.inner.read([*inner, *lookup.keys]):
            rows, match = lookup.locate(block)
            values = block.without(unasked).values
            for key, whole in joined.items():
                blank = np.inf if isinstance(key, Instants) else None
                values[key] = pd.api.extensions.take(whole, rows, allow_fill=True, fill_value=blank)
            yield replace(block, values=values | {lookup.match: match}, marks=[*block.marks, *lookup.marks])

    def cells(self, header: Sequence[str]) -> Iterator[pd.DataFrame]:
        frames = self.inner.cells(header[: -len(self.lookup.names)])
        for cells, block in zip(frames, self.inner.read(self.lookup.keys), strict=True):
            yield pd.concat([cells.reset_index(drop=True), self.lookup.cells(self.lookup.locate(block)[0])], axis=1)


class JoinedSource(Source):
    def __init__(self, call: Join, inner: Source, other: Source) -> None:
        vars(self).update(vars(inner))
        lookup = Lookup(call, inner, other)
        self.inner, self.lookup = inner, lookup
        self.header = [*inner.header, *lookup.names]
        self.notes = list(dict.fromkeys([*inner.notes, *lookup.notes]))  # a file may be joined twice, or to itself

    def partitions(self) -> list[Partition]:
        return [JoinedPartition(p.table, p.span, p.conventions, p, self.lookup) for p in self.inner.partitions()]

    def shown(self, name: str, judge: Callable[[Iterable[Any]], Any]) -> Any:
        if (added := match_column(name, list(self.lookup.names))) is None:
            return self.inner.shown(name, judge)
        with reading_joined():
            return self.lookup.other.shown(self.lookup.names[added], judge)


def joins_of(source: Source) -> list[Lookup]:
    return [*joins_of(source.inner), source.lookup] if isinstance(source, JoinedSource) else []


def unmatched(block: Block) -> Array:
    """Tell which rows lack a match in some join."""
    marks = (values == UNMATCHED for key, values in block.values.items() if isinstance(key, Match))
    return np.logical_or.reduce([np.zeros(len(block), bool), *marks])


def match_notes(source: Source, table: Table, fitting: bool) -> list[str]:
    """Warn of the rows of a table, as read from this source, that a join did not serve."""
    notes = []
    for lookup in joins_of(source):
        tally = RowCounts.of(table, lookup.match.outcomes)
        name, keys = lookup.other.name, quoted(key.name for key in lookup.keys)
        if lone := tally.counts[UNMATCHED]:
            none_match = lone == tally.counts.total()
            example = f", and that file's first key is {lookup.example}" if none_match else ""
            notes.append(
                f"{plural(lone, 'row')} of {tally.counts.total():,} found no match by {keys} in {name}, and so "
                f"no value for its columns; the first is {tally.places[UNMATCHED]}{example}"
            )
            if fitting and (lookup.strict or none_match):
                raise StratError(f"{notes[-1]}; check `on`, or add rows to that file")
        if stale := tally.counts[STALE]:
            notes.append(
                f"for {plural(stale, 'row')}, the latest earlier row of {name} is over twice as old as any gap "
                f"in that file, which may be out of date; the first is {tally.places[STALE]}"
            )
    return list(dict.fromkeys(notes))

"""The `reshape` statement: a long table, with a row for each cell, as a wide one."""

import datetime
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from stratdsl.data.columns import Column, Kind
from stratdsl.data.levels.misspellings import near_labels
from stratdsl.data.readers import FileOptions, Source, label_text, match_column
from stratdsl.data.readers.frames import FrameTable
from stratdsl.data.readers.names import find_column, fold
from stratdsl.data.readers.times import is_week
from stratdsl.data.tables.keys import Gathered, combined, require_memory
from stratdsl.data.tables.sources import Name, Names
from stratdsl.errors import StratError, listing, plural, quote, quoted
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Registry

RESHAPES: "Registry[Wide]" = Registry("reshape")


@RESHAPES.register("wide")
@dataclass(frozen=True)
class Wide:
    """A row for each distinct value of `rows`, which may be a list, and a column for each label of `columns`. The
    cells are the numbers in `values`."""

    name: ClassVar[str]
    rows: Names
    columns: Name
    values: Names

    def __post_init__(self) -> None:
        if twice := [name for name, count in Counter(self.reads).items() if count > 1]:
            raise StratError(f"{quote(twice[0])} can be only one of `rows`, `columns` and `values`")

    @property
    def reads(self) -> tuple[str, ...]:
        return *self.rows, self.columns, *self.values

    def is_done(self, source: Source) -> bool:
        """Tell whether the source is wide already."""
        return not any(match_column(name, source.header) for name in (self.columns, *self.values))

    def apply(self, source: Source, fitted: Sequence[str] = ()) -> Source:
        """`fitted` names columns of an earlier wide table. One whose label has no row here is all missing cells."""
        *keys, label = [_key(source, name) for name in (*self.rows, self.columns)]
        names = [find_column(name, source.header, source.name) for name in self.values]
        values = [Column(name, Kind.NUMBER, takes_complex=True) for name in names]
        purpose = f"reshaping {source.name}"
        long = Gathered(source, [*keys, label, *values], purpose, "save it as a wide table, which is streamed")
        zones = {key: long.zones(key) for key in keys}
        ranked, (columns, labels) = [long.ranked(key, zones[key].are_instants) for key in keys], long.ranked(label)
        used = np.flatnonzero((columns >= 0) & np.logical_or.reduce([codes >= 0 for codes, _ in ranked]))
        lacking = f"{quote(label.name)} or {quote(keys[0].name)}"
        if not len(used):
            raise StratError(f"every row of {source.name} lacks {lacking}, so there is nothing to reshape")
        # The code -1 of a missing key becomes the last.
        rows, columns = combined([codes[used] % (len(levels) + 1) for codes, levels in ranked]), columns[used]
        shape = int(rows.max()) + 1, len(labels)
        cure = f"{quote(label.name)} has {plural(shape[1], 'label')}, so check that it names the columns"
        require_memory(24.0 * shape[0] * shape[1] * len(values), purpose, cure)
        cure = "a cell of the wide table takes one value, so delete one row, or add to `rows` what tells them apart"
        long.refuse_repeats(used, rows * shape[1] + columns, [*keys, label], cure)

        prefixes = [f"{column.name} " for column in values] if len(values) > 1 else [""]
        names = [prefix + label_text(level) for prefix in prefixes for level in labels]
        if clash := {fold(key.name) for key in keys} & set(map(fold, names)):
            raise StratError(
                f"{quote(min(clash))} is both a label of {quote(label.name)} and a column of `rows`; rename one of them"
            )
        numbers = np.array([long.values(column)[used] for column in values])
        cells = np.full((len(values), shape[1], shape[0]), np.nan, numbers.dtype)
        cells[:, columns, rows] = numbers
        firsts = used[np.unique(rows, return_index=True)[1]]
        heads = {}
        for key, (codes, levels) in zip(keys, ranked, strict=True):
            written = _with_zones(long, key, codes, levels) if zones[key].are_instants else levels
            heads[key.name] = pd.api.extensions.take(written, codes[firsts], allow_fill=True)
        frame = pd.concat([pd.DataFrame(heads), pd.DataFrame(cells.reshape(len(names), -1).T, columns=names)], axis=1)
        absent = [name for name in fitted if not match_column(name, list(frame.columns))]
        absent = absent if any(match_column(name, names) for name in fitted) else []
        table = FrameTable(frame.reindex(columns=[*frame.columns, *absent]) if absent else frame, ())
        table.name, table.unit = source.name, "reshaped row"
        table.marks = [mark for block in long.blocks for mark in block.marks]
        table.notes = list(source.notes)
        if skipped := len(long) - len(used):
            table.notes += [f"reshaping left out {plural(skipped, 'row')} without {lacking}"]
        table.notes += [note for key in keys for note in zones[key].doubts(key.name)]
        if absent:
            table.notes += [f"{source.name} has no row for {quoted(absent, 3)}, so those cells are missing"]
        counts = dict(zip(labels, np.bincount(columns, minlength=shape[1]).tolist(), strict=True))
        if label.kind is Kind.LABEL and (near := near_labels(counts)):
            pairs = listing([f"{quote(a)} is nearly {quote(b)}" for a, b in near], 3)
            table.notes += [f"in {quote(label.name)}, {pairs}, but each gets a column of its own"]
        wide = Source(source.name, [table], FileOptions(dates=source.options.dates))
        wide.in_memory, wide.file_header = True, source.file_header
        return wide


def _key(source: Source, name: str) -> Column:
    name = find_column(name, source.header, source.name)
    # Weeks keep their names, which sort as they are.
    dated = source.holds_times(name) and not is_week(source.first_value(name))
    return Column(name, Kind.TIME if dated else Kind.LABEL)


def _with_zones(long: Gathered, key: Column, codes: Array, instants: Array) -> Array:
    """Give each of the instants in the zone of its rows, or all in UTC if the rows of some instant differ in that."""
    seconds = (long.values(key) - instants[codes])[codes >= 0] / np.timedelta64(1, "s")
    offsets, written = np.zeros(len(instants)), np.empty(len(instants), object)
    offsets[codes[codes >= 0]] = seconds = np.round(seconds)
    if (offsets[codes[codes >= 0]] != seconds).any():
        offsets[:] = 0
    for offset in np.unique(offsets):
        zone = datetime.timezone(datetime.timedelta(seconds=offset))
        written[offsets == offset] = pd.DatetimeIndex(instants[offsets == offset], tz="UTC").tz_convert(zone).array
    return written

"""What the columns of a file hold, judged by its first rows."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.data.readers import Partition, Source, label_text, read_cells
from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.numbers import is_number, is_open_ended
from stratdsl.data.readers.times import dots_shown, is_time, is_time_of_day
from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array

_MOST_CELLS = 3_000_000
_MOST_COLUMNS = 400
_COMPACT = re.compile(r"(1[789]|2[01])\d\d(\d\d){1,5}")
_DATED = re.compile(r"(?i)date|datum|day|time|month|period|yyyy")
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key|zip|zipcode|postcode|fips|fold)$|^(index|row|unnamed: \d+)$)|[a-z]I[dD]$"
)


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    kind: Kind
    values: pd.Series
    loose: bool = False  # times of day with no date, or numbers with an open-ended top

    @cached_property
    def present(self) -> Array:
        return self.values.notna().to_numpy()

    @cached_property
    def known(self) -> pd.Series:
        return self.values.dropna()

    @cached_property
    def distinct(self) -> int:
        return int(self.known.nunique())

    @cached_property
    def is_whole(self) -> bool:
        return self.kind is Kind.NUMBER and bool((self.known % 1 == 0).all())


@dataclass
class Survey:
    header: list[str]
    rows: int
    complete: bool  # whether those are all of the file's rows
    fields: list[Field] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # why, by column


def survey(source: Source) -> Survey:
    frame, complete = _head(source)
    found, partition = Survey(source.header, len(frame), complete), source.partitions()[0]
    for place, name in enumerate(source.header):
        if "`" in name or not " ".join(name.split()).isprintable() or source.header.count(name) > 1:
            found.left_out[name] = "a name that is repeated or cannot be written"
        elif _MOST_COLUMNS // 2 <= place < len(source.header) - _MOST_COLUMNS // 2:
            found.left_out[name] = "not examined"
        elif isinstance(typed := _typed(partition, Cells(frame.iloc[:, place].array, name), place), str):
            found.left_out[name] = typed
        elif flaw := _flaw(typed):
            found.left_out[name] = flaw
        else:
            found.fields.append(typed)
    return found


def _head(source: Source) -> tuple[pd.DataFrame, bool]:
    frames, cells = read_cells(source), 0
    taken = []
    for frame in frames:
        taken.append(frame)
        if (cells := cells + frame.size) > _MOST_CELLS:
            break
    return pd.concat(taken, ignore_index=True), next(frames, None) is None


def _typed(partition: Partition, cells: Cells, place: int) -> Field | str:
    """The column as the reader would give it to a model, or why it cannot."""
    if cells.values.dtype.kind != "M" and isinstance(cells.values, pd.arrays.NumpyExtensionArray):
        cells = Cells(cells.values.to_numpy(), cells.name)
    known = partition.conventions.blanked(partition.table, place, cells)
    sample = [value for value in known.distinct[:100] if not is_missing(value)]
    if _are_compact_dates(sample, cells.name):
        with suppress(StratError):
            return Field(cells.name, Kind.TIME, pd.Series(partition.convert(cells, place, Kind.TIME)))
    kind = _kind(cells, sample)
    loose = kind is Kind.NUMBER and cells.values.dtype.kind not in "biuf" and any(map(is_open_ended, known.distinct))
    if 2 * sum(map(is_time_of_day, sample)) > len(sample) or dots_shown(sample) == "clock":
        kind, loose = Kind.TIME, True
    try:
        return Field(cells.name, kind, pd.Series(partition.convert(cells, place, kind, loose)), loose)
    except StratError as error:
        if loose and kind is Kind.TIME:  # durations, perhaps
            return Field(cells.name, Kind.LABEL, pd.Series(partition.convert(cells, place, Kind.LABEL)))
        if "is complex" in str(error):
            return "complex, so write `loss gaussian(...)` for it yourself"
        if "day_first" in str(error):
            return "dates that could have the day or the month first (run init again with --dates)"
        if "decimal" in str(error):
            return "an unclear decimal mark (run init again with --decimal)"
        return f"cells that are not {'dates' if kind is Kind.TIME else 'numbers'}"


def _are_compact_dates(sample: list[Any], name: str) -> bool:
    """20240301 is a number too, so the column must be named for a time, or run in order."""
    texts = [label_text(value) for value in sample]
    if not texts or not all(_COMPACT.fullmatch(text) and len(text) == len(texts[0]) for text in texts):
        return False
    return bool(_DATED.search(name)) or (len(texts) > 12 and sorted(texts) in (texts, texts[::-1]))


def _kind(cells: Cells, sample: list[Any]) -> Kind:
    if cells.values.dtype.kind in "biufM":
        return Kind.TIME if cells.values.dtype.kind == "M" else Kind.NUMBER
    numbers = sum(map(is_number, sample))
    if not numbers and 2 * sum(map(is_time, sample)) > len(sample):
        return Kind.TIME
    return Kind.NUMBER if 2 * numbers > len(sample) else Kind.LABEL


def _flaw(column: Field) -> str | None:
    if column.distinct < 2:
        return "constant" if column.distinct else "empty"
    if column.kind is not Kind.NUMBER or column.loose:
        return None
    steps = np.diff(column.known.to_numpy())
    counts_rows = len(steps) >= 5 and (steps > 0).all() and np.median(steps) == 1
    return "an identifier" if column.is_whole and (counts_rows or _IDENTIFIER.search(column.name)) else None

"""What the columns of a file hold, judged by its first rows."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import Partition, Source, label_text, read_cells
from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.names import as_written
from stratdsl.data.readers.numbers import is_number, is_open_ended
from stratdsl.data.readers.times import dots_shown, is_time, is_time_of_day
from stratdsl.diagnostics.screening.columns import Profile
from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.starter.syntax import words

_MOST_CELLS = 3_000_000
_MOST_COLUMNS = 400
_COMPACT = re.compile(r"(1[789]|2[01])\d\d(\d\d){1,5}")
_DATED = re.compile(r"(?i)date|datum|day|time|month|period|yyyy")
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key|zip|zipcode|postcode|fips|fold|number)$"
    r"|^(index|subject|patient|individual|row|rownames|permno|unnamed: \d+)$)"
    r"|[a-z]I[dD]$"
)
_CODE = words(
    "bin|quantile|decile|bucket|regime|year|yr|quarter|month|week|weekday|day|hour|hh|hr|age|grade|class|group|type|code"
)


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    kind: Kind
    values: pd.Series
    loose: bool = False  # times of day with no date, or numbers with an open-ended top
    expression: str | None = None  # if it is derived, and not a column of the file

    @property
    def term(self) -> str:
        """As a model writes it."""
        return self.expression or as_written(self.name)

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
        return self.is_real and bool((self.known % 1 == 0).all())

    @property
    def is_real(self) -> bool:
        return self.kind is Kind.NUMBER and self.values.dtype.kind != "c"

    @cached_property
    def is_code(self) -> bool:
        """Whether its numbers look like labels for conditions, rather than measurements."""
        rows = len(self.known)
        few, most = self.distinct <= min(12, rows / 5), min(366, rows / 2)
        return self.is_whole and (self.loose or few or (bool(_CODE.search(self.name)) and self.distinct <= most))

    @cached_property
    def codes(self) -> Array:
        """Each row's place among the sorted values, or -1."""
        return pd.factorize(self.values, sort=True)[0]

    def determines(self, other: "Field") -> bool:
        """Whether rows that agree here always agree in the other column, and enough of them do to tell."""
        both = self.present & other.present
        pairs = len(pd.unique(self.codes[both] * (other.distinct + 1) + other.codes[both]))
        return pairs == len(pd.unique(self.codes[both])) <= both.sum() / 3


@dataclass
class Survey:
    header: list[str]
    rows: int
    complete: bool  # whether those are all of the file's rows
    fields: list[Field] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # why, by column
    identifiers: list[Field] = field(default_factory=list)  # left out, but they may order or group the rows

    def drop(self, column: Field, why: str) -> None:
        self.fields = [other for other in self.fields if other is not column]
        self.identifiers = [other for other in self.identifiers if other is not column]
        self.left_out[column.name] = why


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
        elif typed.distinct < 2:
            found.left_out[name] = "constant" if typed.distinct else "empty"
        elif _is_identifier(typed):
            found.left_out[name] = "an identifier"
            found.identifiers.append(typed)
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
            with suppress(StratError):
                return Field(cells.name, kind, pd.Series(partition.convert(cells, place, kind, takes_complex=True)))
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


def _is_identifier(column: Field) -> bool:
    if column.loose or not column.is_whole:
        return False
    steps = np.diff(column.known.to_numpy())
    return bool((len(steps) >= 5 and (steps > 0).all() and np.median(steps) == 1) or _IDENTIFIER.search(column.name))


def missing_codes(found: Survey) -> list[float]:
    """The negative numbers and runs of nines that screening takes for missing, wherever they occur."""
    doubted: dict[Field, list[float]] = {}
    for own in (own for own in [*found.fields, *found.identifiers] if own.is_real):
        key = Column(own.name, Kind.NUMBER)
        doubted[own] = Profile.of(Block({key: own.values.to_numpy()}, np.arange(found.rows), ""), key).codes()
    return [
        code
        for code in sorted({code for codes in doubted.values() for code in codes})
        if code < 0 or re.fullmatch(r"9{3,}(\.9+)?", f"{code:.12g}")
        if all(code in codes or not (own.known == code).any() for own, codes in doubted.items())
    ]

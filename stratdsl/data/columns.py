"""Typed columns: what a reader is asked for, and what it hands back."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import places
from stratdsl.terms.losses.indicators import Indicator


class Kind(StrEnum):
    NUMBER = "number"  # finite float64, NaN where missing; complex128 in a block that has complex cells
    LABEL = "label"  # a pandas.Categorical of trimmed text, code -1 where missing
    TIME = "time"  # datetime64[us], the clock time as written, NaT where missing
    ORDER = "order"  # float64: numbers as they are, or times as days since 1970; NaN where missing
    DAYS = "days"  # the same, but a number that spells a time, such as 20240301, is that time


@dataclass(frozen=True)
class Column:
    """A column by its name in the header, read as one kind. One name may be read as several kinds."""

    name: str
    kind: Kind
    # Whether a time may lack its date, and a number be open-ended, as 110+ is. It is no part of a block's key.
    loose: bool = field(default=False, compare=False)
    # Whether a column of times will do for one of numbers. The block then has it as `TIME`, and in days as `NUMBER`.
    timed: bool = field(default=False, compare=False, kw_only=True)
    takes_complex: bool = field(default=False, compare=False)  # nor is this

    def __hash__(self) -> int:
        return hash(self.name)


class Meaning(StrEnum):
    FLAGGED = "flagged"  # a number with a flag after it
    ABSENT = "absent"  # an official mark for missing
    CONFIDENTIAL = "confidential"  # such a mark with the flag `c`
    WITHHELD = "withheld"  # a number that is not published because it is small
    CODE = "code"  # one that `na` lists for every column
    ORDINARY = "ordinary"  # the same, but among this column's other values


@dataclass(frozen=True, eq=False)
class Mark:
    """Cells of one column that were read as numbers, but were not plain ones."""

    meaning: Meaning
    name: str
    text: str  # of the first
    lines: Array
    origin: str
    unit: str


@dataclass
class Block:
    """Consecutive rows of one file or frame."""

    values: dict[Any, Any]  # by `Column`; later stages add what they derive, under keys of their own
    lines: Array  # each row's line in a text file, row in a sheet, or position from 1 elsewhere
    origin: str  # the file's name, or "the data frame"
    unit: str = "line"
    marks: Sequence[Mark] = ()  # as the rows were read, and so of any that were dropped since

    def place(self, row: int) -> str:
        """Give the row's file and line, for a message."""
        return f"{self.origin}, {self.unit} {self.lines[row]}"

    def __len__(self) -> int:
        return len(self.lines)

    def select(self, rows: Array) -> "Block":
        """Give the rows at which the boolean mask `rows` is true."""
        if rows.all():
            return self
        return replace(self, values={key: values[rows] for key, values in self.values.items()}, lines=self.lines[rows])

    def adding(self, values: dict[Any, Any]) -> "Block":
        return replace(self, values=self.values | values)

    def without(self, keys: Container[Any]) -> "Block":
        return replace(self, values={key: values for key, values in self.values.items() if key not in keys})

    def numbers(self, names: Sequence[str]) -> Array:
        """Give an array of shape (rows, len(names)), with NaN in any column that was not read."""
        cells = [self.values.get(Column(name, Kind.NUMBER), np.nan) for name in names]
        table = np.empty((len(names), len(self)), complex if any(map(np.iscomplexobj, cells)) else float)
        codes: dict[str, Array] = {}
        for row, name, values in zip(table, names, cells, strict=True):
            if not isinstance(name, Indicator):
                row[:] = values
            elif name.place is not None and Column(name.column, Kind.LABEL) in self.values:
                if name.column not in codes:
                    codes[name.column] = self.codes(name.column, name.levels)
                row[:] = codes[name.column] == name.place
            else:
                row[:] = np.nan
        return table.T

    def codes(self, name: str, levels: Sequence[str]) -> Array:
        """Give the place of each row's label among the levels, or -1."""
        labels = self.values[Column(name, Kind.LABEL)]
        return np.array([*places(labels.categories.tolist(), levels), -1], np.intp)[labels.codes]

    def has_complex(self, names: Sequence[str]) -> bool:
        return any(np.iscomplexobj(self.values.get(Column(name, Kind.NUMBER), 0)) for name in names)

    def weights(self, name: str | None) -> Array:
        """Give the row weights in the column `name`, or ones if there is no such column."""
        column = Column(name or "", Kind.NUMBER)
        return self.values[column] if name and column in self.values else np.ones(len(self))


Mask: TypeAlias = Callable[[Block], Array]  # which chooses some of a block's rows


def place_among(blocks: Sequence[Block], row: int) -> str:
    """Give the file and line of a row that is counted through all the blocks."""
    ends = np.cumsum([len(block) for block in blocks])
    home = int(np.searchsorted(ends, row, side="right"))
    return blocks[home].place(row - ends[home])

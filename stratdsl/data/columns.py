"""Typed columns: what a reader is asked for, and what it hands back."""

from dataclasses import dataclass
from enum import StrEnum

from stratdsl.arrays import Array


class Kind(StrEnum):
    NUMBER = "number"  # finite float64, NaN where missing
    LABEL = "label"  # a pandas.Categorical of trimmed text, code -1 where missing
    TIME = "time"  # datetime64[us], the clock time as written, NaT where missing
    ORDER = "order"  # float64: numbers as they are, or times as days since 1970; NaN where missing


@dataclass(frozen=True)
class Column:
    """A column by its name in the header, read as one kind. One name may be read as several kinds."""

    name: str
    kind: Kind


@dataclass
class Block:
    """Consecutive rows of one file or frame."""

    values: dict[Column, Array]
    lines: Array  # each row's line in a text file, row in a sheet, or position from 1 elsewhere
    origin: str  # the file's name, or "the data frame"
    unit: str = "line"

    def place(self, row: int) -> str:
        """Where a row stands, for a message."""
        return f"{self.origin}, {self.unit} {self.lines[row]}"

"""What every format provides: a header, and untyped cells a batch of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from stratdsl.arrays import Array

BATCH_ROWS = 250_000
BATCH_CELLS = 8_000_000
GLANCE_ROWS = 2_000


@dataclass(frozen=True)
class Span:
    """A part of a table that can be read alone: bytes of a text file, or row groups of a Parquet file."""

    size: int
    start: int = 0
    stop: int | None = None
    line: int = 1


@dataclass
class Batch:
    cells: dict[int, Any]  # a NumPy or pandas array for each position in the header that was asked for
    lines: Array


class Table(ABC):
    """One file, sheet or frame. It holds no open file, so it can be sent to another process."""

    name: str
    header: list[str]
    size: int
    has_rows = True
    unit = "row"
    notes: Sequence[str] = ()
    separator: str | None = None

    def spans(self) -> list[Span]:
        return [Span(self.size)]

    @abstractmethod
    def batches(
        self, span: Span, columns: Sequence[int], numbers: Collection[int] = (), glance: bool = False
    ) -> Iterator[Batch]:
        """The cells of `columns`. Those in `numbers` may come parsed; `glance` asks for small batches."""

    def decimal(self, column: int | None = None) -> str | None:
        """The decimal mark that the first rows show for a column, or for the table as a whole."""
        return None

    def batch_rows(self, glance: bool) -> int:
        """The same whichever columns are read, so that two readings of a table keep in step."""
        return GLANCE_ROWS if glance else max(1, min(BATCH_ROWS, BATCH_CELLS // max(len(self.header), 1)))

"""Rows in blocks, which may be in memory, on disk or on a cluster. Everything is learned in passes over them."""

import functools
import pickle
import tempfile
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np

from stratdsl.data.columns import Block, Mask
from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.ahead import ahead
from stratdsl.parallel.resources import reuse_freed_memory

T = TypeVar("T")

# Parsed rows beyond this many bytes wait in a temporary file, which is far quicker to read again than text.
MEMORY_BYTES = 64 << 20


class Table(ABC):
    """Blocks of rows. `map` and `scan` call function(block i, *(sequence[i] for sequence in each)) for each i."""

    @abstractmethod
    def __len__(self) -> int:
        """Count the blocks."""

    @abstractmethod
    def map(self, function: Callable[..., Block], *each: Sequence[Any]) -> "Table": ...

    @abstractmethod
    def scan(self, function: Callable[..., T], *each: Sequence[Any]) -> Iterator[T]:
        """Give the function's result for each block, in the order of the blocks."""

    def adding(self, key: Hashable, values: Callable[[Block], Any] | Sequence[Any]) -> "Table":
        """Add values under this key: a function of each block, or else each block's own."""
        if callable(values):
            return self.map(lambda block: block.adding({key: values(block)}))
        return self.map(lambda block, part: block.adding({key: part}), values)

    def select(self, rows: Mask) -> "Table":
        return self.map(lambda block: block.select(rows(block)))

    def gather(self, values: Callable[[Block], Array]) -> Array:
        """Join the function's arrays for all blocks, in this process."""
        return np.concatenate(list(self.scan(values)))

    def settled(self) -> "Table":
        """Give the same rows, kept where that spares later passes from applying costly maps again."""
        return self


@dataclass
class RowCounts:
    """How many rows are of each kind, and the place of the first. The kinds come in the order of their first rows."""

    counts: Counter[Any] = field(default_factory=Counter)
    places: dict[Any, str] = field(default_factory=dict)

    @staticmethod
    def of(table: Table, masks: Callable[[Block], Mapping[Any, Array]]) -> "RowCounts":
        """Count in one pass. `masks` gives a block's rows of each kind."""
        return sum(table.scan(lambda block: RowCounts.in_block(block, masks(block))), RowCounts())

    @staticmethod
    def in_block(block: Block, masks: Mapping[Any, Array]) -> "RowCounts":
        kinds = sorted((kind for kind in masks if masks[kind].any()), key=lambda kind: masks[kind].argmax())
        counts = Counter({kind: int(np.count_nonzero(masks[kind])) for kind in kinds})
        return RowCounts(counts, {kind: block.place(int(masks[kind].argmax())) for kind in kinds})

    @property
    def first(self) -> tuple[Any, str]:
        """Give the kind and the place of the first row of all."""
        return next(iter(self.places.items()))

    def __add__(self, later: "RowCounts") -> "RowCounts":
        counts = self.counts + later.counts
        return RowCounts(counts, {kind: self.places.get(kind) or later.places[kind] for kind in counts})


_Part: TypeAlias = Block | Callable[[], Block]


class LocalTable(Table):
    def __init__(self, parts: Sequence[_Part], threads: int = 1) -> None:
        self._parts, self._threads = parts, threads

    @staticmethod
    def spool(blocks: Iterable[Block], memory: float = MEMORY_BYTES, threads: int = 1) -> "LocalTable":
        """Hold the blocks. Those beyond `memory` bytes wait on disk, and are then scanned on `threads`."""
        parts: list[_Part] = []
        spool = None
        for block in blocks:
            memory -= 8 * len(block) * (len(block.values) + 1)
            if memory < 0 and parts:
                spool = spool or Spool()
                parts.append(spool.put(block))
            else:
                parts.append(block)
        return LocalTable(parts, threads if spool else 1)

    def __len__(self) -> int:
        return len(self._parts)

    def map(self, function: Callable[..., Block], *each: Sequence[Any]) -> Table:
        return LocalTable(
            [
                function(part, *items) if isinstance(part, Block) else functools.partial(_apply, function, part, *items)
                for part, *items in zip(self._parts, *each, strict=True)
            ],
            self._threads,
        )

    def scan(self, function: Callable[..., T], *each: Sequence[Any]) -> Iterator[T]:
        return ahead(
            lambda arguments: _apply(function, *arguments), zip(self._parts, *each, strict=True), self._threads
        )

    def settled(self) -> Table:
        in_memory = all(isinstance(part, Block) for part in self._parts)
        return self if in_memory else LocalTable.spool(self.scan(lambda block: block), threads=self._threads)


def _apply(function: Callable[..., T], part: _Part, *items: Any) -> T:
    return function(part if isinstance(part, Block) else part(), *items)


class NoRoom(StratError):
    """The temporary folder is full."""


class Spool:
    """Objects that wait in a file with no name, which vanishes with this object or with the process."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock, self.size = threading.Lock(), 0
        reuse_freed_memory()

    def put(self, item: T) -> Callable[[], T]:
        """Write the item, and return the function that reads it back."""
        offset = self._file.seek(0, 2)
        try:
            pickle.dump(item, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise NoRoom(
                f"cannot keep the parsed rows in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room for 8 bytes per cell"
            ) from None
        self.size = self._file.tell()
        return functools.partial(self._get, offset)

    def _get(self, offset: int) -> Any:
        with self._lock:
            self._file.seek(offset)
            return pickle.load(self._file)

    def __del__(self) -> None:
        with suppress(OSError, AttributeError):  # a full disk refuses the last bytes, or the file itself
            self._file.close()

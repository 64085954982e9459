"""Rows in blocks, which may be in memory, on disk or on a cluster. Everything is learned in passes over them."""

import functools
import pickle
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.errors import StratError
from stratdsl.parallel.ahead import ahead

T = TypeVar("T")

# Parsed rows beyond this many bytes wait in a temporary file, which is far quicker to read again than text.
MEMORY_BYTES = 64 << 20


class Table(ABC):
    """Blocks of rows. `map` and `scan` call function(block i, *(sequence[i] for sequence in each)) for each i."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of blocks."""

    @abstractmethod
    def map(self, function: Callable[..., Block], *each: Sequence[Any]) -> "Table": ...

    @abstractmethod
    def scan(self, function: Callable[..., T], *each: Sequence[Any]) -> Iterator[T]:
        """The function's result for each block, in the order of the blocks."""

    def settled(self) -> "Table":
        """The same rows, kept where that spares later passes from applying costly maps again."""
        return self


_Part: TypeAlias = Block | Callable[[], Block]


class LocalTable(Table):
    def __init__(self, parts: Sequence[_Part], threads: int = 1) -> None:
        self._parts, self._threads = parts, threads

    @staticmethod
    def spool(blocks: Iterable[Block], memory: float = MEMORY_BYTES, threads: int = 1) -> "LocalTable":
        """A table too large for `memory` is scanned on `threads`."""
        parts: list[_Part] = []
        spool = None
        for block in blocks:
            memory -= 8 * len(block) * (len(block.values) + 1)
            if memory < 0 and parts:
                spool = spool or _Spool()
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
        return ahead(lambda own: _apply(function, *own), zip(self._parts, *each, strict=True), self._threads)

    def settled(self) -> Table:
        in_memory = all(isinstance(part, Block) for part in self._parts)
        return self if in_memory else LocalTable.spool(self.scan(lambda block: block), threads=self._threads)


def _apply(function: Callable[..., T], part: _Part, *items: Any) -> T:
    return function(part if isinstance(part, Block) else part(), *items)


class _Spool:
    """A file with no name, which vanishes with the process."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        # Once it has freed a large allocation, glibc reuses smaller ones, and does not map new pages for each block.
        np.empty(30 << 20, np.uint8)

    def put(self, block: Block) -> Callable[[], Block]:
        offset = self._file.seek(0, 2)
        try:
            pickle.dump(block, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise StratError(
                f"cannot keep the parsed rows in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room for 8 bytes per cell"
            ) from None
        return functools.partial(self._get, offset)

    def _get(self, offset: int) -> Block:
        with self._lock:
            self._file.seek(offset)
            return pickle.load(self._file)

    def __del__(self) -> None:
        self._file.close()

"""Where the work is done. This machine is the default; a cluster offers the same few operations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from stratdsl.data.columns import Block, Column
from stratdsl.data.readers import Source
from stratdsl.data.readers.table import THREADS
from stratdsl.data.table import MEMORY_BYTES, LocalTable, Table
from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.resources import available_cores, available_memory
from stratdsl.solvers.problem import Problem, Solution
from stratdsl.solvers.snapshots import SnapshotStore
from stratdsl.solvers.solve import Settings, Watcher, solve
from stratdsl.solvers.statistics import Statistics
from stratdsl.support.progress import Progress
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")


class Machine(ABC):
    @abstractmethod
    def read(self, source: Source, columns: Sequence[Column], progress: Progress) -> Table: ...

    @abstractmethod
    def summarize(self, table: Table, function: Callable[[Block], Summary], rows: Array) -> Statistics:
        """`rows` counts the table's rows in each stratum."""

    @abstractmethod
    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Return the function's value at each item, in order, with the items shared among the cores or the workers."""

    @abstractmethod
    def memory(self) -> float:
        """Return the bytes that a solve may use."""

    def notes(self) -> list[str]:
        """Return warnings about failures so far, such as a lost worker."""
        return []


class Local(Machine):
    def __init__(self, threads: int | None = None) -> None:
        if threads is not None and (not isinstance(threads, int) or threads < 1):
            raise StratError(f"threads must be a whole number, 1 or more, not {threads!r}")
        self.threads = threads or available_cores()

    def read(self, source: Source, columns: Sequence[Column], progress: Progress) -> Table:
        memory, earlier = math.inf if source.in_memory else MEMORY_BYTES, THREADS.set(self.threads)
        try:
            return LocalTable.spool(_blocks(source, columns, progress), memory, self.threads)
        finally:
            THREADS.reset(earlier)

    def summarize(self, table: Table, function: Callable[[Block], Summary], rows: Array) -> Statistics:
        return LocalStatistics(merged(table.scan(function)), self.threads)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(self.threads) as pool:
            yield from pool.map(function, items)

    def memory(self) -> float:
        return available_memory()


def merged(summaries: Iterable[Summary]) -> Summary:
    """Merge summaries. Additive ones are summed once the later ones outgrow the total, to hold few in memory."""
    held: list[Summary] = []
    for summary in summaries:
        held.append(summary)
        if summary.additive and sum(len(later.strata) for later in held[1:]) >= 2 * len(held[0].strata):
            held = [Summary.merge(held)]
    return Summary.merge(held)


def _blocks(source: Source, columns: Sequence[Column], progress: Progress) -> Iterator[Block]:
    partitions = source.partitions()
    with progress.bar("reading", unit=" rows") as bar:
        rows = done = 0
        for partition in partitions:
            for block in partition.read(columns):
                rows += len(block)
                bar.update(len(block))
                yield block
            done += partition.size
            bar.total = round(rows * sum(part.size for part in partitions) / max(done, 1))


class LocalStatistics(Statistics):
    def __init__(self, summary: Summary, threads: int) -> None:
        self._summary, self._threads = summary, threads

    def apply(self, function: Callable[[Summary], T], groups: Array | None = None) -> T:
        return function(self._summary if groups is None else self._summary.regroup(groups))

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        restart: Any = None,
        watcher: Watcher | None = None,
        store: SnapshotStore | None = None,
    ) -> Solution:
        return solve(problem, self._summary, settings, self._threads, restart, watcher, store)

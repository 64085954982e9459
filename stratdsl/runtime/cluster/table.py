"""Rows that stay on the workers which read them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from distributed import Future

from stratdsl.data.columns import Block, Column
from stratdsl.data.readers import Partition, Source
from stratdsl.data.table import Table
from stratdsl.errors import StratError
from stratdsl.runtime.cluster.messages import Reply
from stratdsl.runtime.cluster.workers import Persisted, SharedArgument, Workers
from stratdsl.support.progress import Progress

T = TypeVar("T")


@dataclass(frozen=True)
class HeldPartition:
    """The blocks of one partition, which one task goes through."""

    rows: Persisted
    blocks: int
    steps: tuple[SharedArgument, ...] = ()  # in pairs: a function, and its further arguments for each block


@dataclass(frozen=True)
class ClusterTable(Table):
    """A map is applied again in each pass, so that the workers hold the rows once however many tables share them."""

    workers: Workers
    partitions: Sequence[HeldPartition]
    nbytes: int  # of the rows as they were read

    def __len__(self) -> int:
        return sum(partition.blocks for partition in self.partitions)

    def map(self, function: Callable[..., Any], *each: Sequence[Any]) -> "ClusterTable":
        shared, partitions = SharedArgument(self.workers, function), []
        items = (extra for _, *extra in zip(range(len(self)), *each, strict=True))
        for turn, partition in enumerate(self.partitions):
            further = SharedArgument(self.workers, list(itertools.islice(items, partition.blocks)), turn)
            partitions.append(replace(partition, steps=(*partition.steps, shared, further)))
        return replace(self, partitions=partitions)

    def scan(self, function: Callable[..., T], *each: Sequence[Any]) -> Iterator[T]:
        mapped = self.map(function, *each)
        ahead = 4 * len(self.workers.addresses)
        results = self.workers.stream(lambda index: mapped.launch(index)[1], len(self.partitions), ahead)
        return itertools.chain.from_iterable(results)

    def launch(self, index: int, reduce: Callable[[Iterator[Any]], Any] = list) -> tuple[str, Future]:
        """Return a task that gives `reduce` of one partition's blocks, and the worker that it runs on."""
        partition = self.partitions[index]
        worker, rows = partition.rows.placed()
        return worker, self.workers.submit(worker, _pass, reduce, rows, *(step.argument() for step in partition.steps))


def _pass(reduce: Callable[[Iterator[Any]], T], blocks: list[Block], *steps: Any) -> T:
    def through(index: int) -> Any:
        value = blocks[index]
        for function, items in zip(steps[::2], steps[1::2], strict=True):
            value = function(value, *items[index])
        return value

    return reduce(map(through, range(len(blocks))))


def read(workers: Workers, source: Source, columns: Sequence[Column], progress: Progress) -> Table:
    makers = _makers(workers, source, columns)
    persisted = [Persisted(workers, make, turn) for turn, make in enumerate(makers)]

    def measure(index: int) -> Future:
        worker, rows = persisted[index].placed()
        return workers.submit(worker, _measure, rows)

    partitions, total, nbytes = [], 0, 0
    with progress.bar("reading", unit=" rows") as bar:
        for index, (blocks, rows, size) in enumerate(workers.stream(measure, len(persisted), len(persisted))):
            partitions.append(HeldPartition(persisted[index], blocks))
            total, nbytes = total + rows, nbytes + size
            bar.total = total * len(persisted) // len(partitions)
            bar.update(rows)
    return ClusterTable(workers, [partition for partition in partitions if partition.blocks], nbytes)


def _makers(workers: Workers, source: Source, columns: Sequence[Column]) -> list[Callable[[str], Future]]:
    """Return functions that each put some rows on a worker: a block that is sent, or a partition that it reads."""
    partitions = source.partitions()
    if source.in_memory:
        blocks = (block for partition in partitions for block in partition.read(columns))
        return [partial(lambda rows, worker: workers.scatter(worker, rows), Reply([block])) for block in blocks]
    # Each partition refers to every file of the source, so they are cheaper to send together.
    shared = SharedArgument(workers, partitions)

    def read(index: int, worker: str) -> Future:
        return workers.submit(worker, _read, shared.argument(), index, columns)

    return [partial(read, index) for index in range(len(partitions))]


def _read(partitions: list[Partition], index: int, columns: Sequence[Column]) -> list[Block]:
    try:
        return list(partitions[index].read(columns))
    except StratError as error:
        if isinstance(error.__cause__, FileNotFoundError):
            raise StratError(
                f"a worker cannot find {error.__cause__.filename or partitions[index].table.name}; "
                "put the data where every worker sees it under the same path, or pass a data frame"
            ) from None
        raise


def _measure(blocks: list[Block]) -> tuple[int, int, int]:
    return len(blocks), sum(map(len, blocks)), Reply(blocks).__sizeof__()

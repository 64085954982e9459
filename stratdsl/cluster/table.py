"""Rows that stay on the workers which read them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from distributed import Future

from stratdsl.cluster.crew import Crew
from stratdsl.cluster.envelopes import Reply
from stratdsl.cluster.holdings import Holding, Shipment
from stratdsl.data.columns import Block, Column
from stratdsl.data.readers import Partition, Source
from stratdsl.data.table import Table
from stratdsl.errors import StratError
from stratdsl.support.progress import Progress

T = TypeVar("T")


@dataclass(frozen=True)
class Piece:
    """The blocks of one partition, which one task goes through."""

    rows: Holding
    blocks: int
    steps: tuple[Shipment, ...] = ()  # in pairs: a function, and its further arguments for each block


@dataclass(frozen=True)
class ClusterTable(Table):
    """A map is done anew in each pass, so that the workers hold the rows once however many tables share them."""

    crew: Crew
    pieces: Sequence[Piece]
    nbytes: int  # of the rows as they were read

    def __len__(self) -> int:
        return sum(piece.blocks for piece in self.pieces)

    def map(self, function: Callable[..., Any], *each: Sequence[Any]) -> "ClusterTable":
        shipped, pieces = Shipment(self.crew, function), []
        items = (own for _, *own in zip(range(len(self)), *each, strict=True))
        for turn, piece in enumerate(self.pieces):
            own = Shipment(self.crew, list(itertools.islice(items, piece.blocks)), turn)
            pieces.append(replace(piece, steps=(*piece.steps, shipped, own)))
        return replace(self, pieces=pieces)

    def scan(self, function: Callable[..., T], *each: Sequence[Any]) -> Iterator[T]:
        mapped = self.map(function, *each)
        results = self.crew.stream(lambda index: mapped.launch(index)[1], len(self.pieces), 4 * len(self.crew.workers))
        return itertools.chain.from_iterable(results)

    def launch(self, index: int, reduce: Callable[[Iterator[Any]], Any] = list) -> tuple[str, Future]:
        """A task that gives `reduce` of one piece's blocks, and the worker that it runs on."""
        piece = self.pieces[index]
        worker, rows = piece.rows.placed()
        return worker, self.crew.submit(worker, _pass, reduce, rows, *(step.argument() for step in piece.steps))


def _pass(reduce: Callable[[Iterator[Any]], T], blocks: list[Block], *steps: Any) -> T:
    def through(index: int) -> Any:
        value = blocks[index]
        for function, items in zip(steps[::2], steps[1::2], strict=True):
            value = function(value, *items[index])
        return value

    return reduce(map(through, range(len(blocks))))


def read_table(crew: Crew, source: Source, columns: Sequence[Column], from_file: bool, progress: Progress) -> Table:
    makers = list(_readers(crew, source, columns) if from_file else _scatterers(crew, source, columns))
    holdings = [Holding(crew, make, turn) for turn, make in enumerate(makers)]

    def measure(index: int) -> Future:
        worker, rows = holdings[index].placed()
        return crew.submit(worker, _measure, rows)

    pieces, total, nbytes = [], 0, 0
    with progress.bar("reading", unit=" rows") as bar:
        for index, (blocks, rows, size) in enumerate(crew.stream(measure, len(holdings), len(holdings))):
            pieces.append(Piece(holdings[index], blocks))
            total, nbytes = total + rows, nbytes + size
            bar.total = total * len(holdings) // len(pieces)
            bar.update(rows)
    return ClusterTable(crew, [piece for piece in pieces if piece.blocks], nbytes)


def _readers(crew: Crew, source: Source, columns: Sequence[Column]) -> Iterator[Callable[[str], Future]]:
    # Each partition refers to every file of the source, so they are cheaper to send together.
    partitions = source.partitions()
    shipped = Shipment(crew, partitions)

    def read(index: int, worker: str) -> Future:
        return crew.submit(worker, _read, shipped.argument(), index, columns)

    return (partial(read, index) for index in range(len(partitions)))


def _scatterers(crew: Crew, source: Source, columns: Sequence[Column]) -> Iterator[Callable[[str], Future]]:
    blocks = (block for partition in source.partitions() for block in partition.read(columns))
    return (partial(lambda own, worker: crew.scatter(worker, own), Reply([block])) for block in blocks)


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

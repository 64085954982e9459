"""Collective operations, as in MPI, among ranks that each run one program on a shard of the strata."""

import functools
import operator
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.resources import available_memory

T = TypeVar("T")

# Long work calls this now and then. On a cluster's worker, it raises once the client no longer wants the result.
cancellation_check: ContextVar[Callable[[], None]] = ContextVar("cancellation_check", default=lambda: None)


class Communicator(ABC):
    """One rank's end. Every rank must make the same calls in the same order, and change nothing received.

    What a rank sends may be changed again only after its next exchange.
    """

    rank: int
    size: int

    @abstractmethod
    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        """Send `messages[r]` to rank r, and return what each rank sent here."""

    def gather(self, value: T) -> list[T]:
        return self.exchange([value] * self.size)

    def sum(self, value: Any) -> Any:
        """Return the sum over ranks, added in one order so that all get the same bits."""
        return functools.reduce(operator.add, self.gather(value))

    def max(self, value: float) -> float:
        return float(np.max(self.gather(value)))

    def broadcast(self, value: T) -> T:
        """Return rank 0's value, for results that may differ between processors, as eigenvectors' signs do."""
        return self.exchange([value if self.rank == 0 else None] * self.size)[0]

    def memory(self) -> float:
        """Return the bytes that this rank alone could take. It is not collective."""
        return available_memory()


class Serial(Communicator):
    rank, size = 0, 1

    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        return list(messages)


class Abandoned(Exception):
    """Another rank failed, or a worker was lost."""


class _ThreadCommunicator(Communicator):
    def __init__(self, rank: int, inboxes: list[list[queue.SimpleQueue[Any]]]) -> None:
        self.rank, self.size, self._inboxes = rank, len(inboxes), inboxes

    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        self.post(messages)
        received = []
        for inbox in self._inboxes[self.rank]:
            received.append(inbox.get())
            if received[-1] is Abandoned:
                raise Abandoned
        return received

    def post(self, messages: Sequence[Any]) -> None:
        for inboxes, message in zip(self._inboxes, messages, strict=True):
            inboxes[self.rank].put(message)


def run_threads(program: Callable[[Communicator], T], size: int) -> list[T]:
    """Run `program` once per rank. The calling thread is the first, so that Ctrl-C stops them all."""
    inboxes: list[list[queue.SimpleQueue[Any]]] = [[queue.SimpleQueue() for _ in range(size)] for _ in range(size)]
    results: dict[int, T] = {}
    failures: list[BaseException] = []

    def work(rank: int) -> None:
        comm = _ThreadCommunicator(rank, inboxes)
        try:
            results[rank] = program(comm)
        except BaseException as error:
            failures.append(error)
            comm.post([Abandoned] * size)

    threads = [threading.Thread(target=work, args=(rank,), daemon=True) for rank in range(1, size)]
    for thread in threads:
        thread.start()
    work(0)
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]
    return [results[rank] for rank in range(size)]


class Layout:
    """Moves a (strata, entries) array between two ways of sharing it out.

    A *shard* is a range of strata with all entries, which is what a prox needs. A *pencil* is a range of entries with
    all strata, which is what anything that follows the graph's edges needs. `groups` gives for each entry the first of
    the adjacent ones that must be in the same pencil as it.
    """

    def __init__(self, comm: Communicator, count: int, size: int, groups: Array | None = None) -> None:
        self.comm = comm
        stops = np.cumsum(comm.gather(count))
        self._strata = [slice(int(start), int(stop)) for start, stop in zip([0, *stops], stops, strict=False)]
        cuts = [size * r // comm.size for r in range(comm.size + 1)]
        cuts = cuts if groups is None else np.r_[groups, size][cuts].tolist()
        self._entries = [slice(cuts[r], cuts[r + 1]) for r in range(comm.size)]
        self.strata, self.entries = self._strata[comm.rank], self._entries[comm.rank]

    def to_pencil(self, shard: Array, spare: Array | None = None) -> Array:
        """The result is in `spare` if that is given, except with a single rank, where it is the argument itself."""
        return self._swap([shard[:, entries] for entries in self._entries], 0, spare)

    def to_shard(self, pencil: Array, spare: Array | None = None) -> Array:
        return self._swap([pencil[strata] for strata in self._strata], 1, spare)

    def _swap(self, messages: list[Array], axis: int, spare: Array | None) -> Array:
        return messages[0] if self.comm.size == 1 else np.concatenate(self.comm.exchange(messages), axis, spare)

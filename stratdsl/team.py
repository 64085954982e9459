"""A team runs one program on several shards of the strata at once: in threads here, or on a cluster's workers."""

import functools
import operator
import os
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil

from stratdsl.arrays import Array

T = TypeVar("T")


class Team(ABC):
    """One member's view. Every member must make the same calls in the same order, and change nothing received.

    What a member sends may be changed again only after its next exchange.
    """

    rank: int
    size: int

    @abstractmethod
    def exchange(self, parcels: Sequence[Any]) -> list[Any]:
        """Send `parcels[r]` to member r, and return what each member sent here."""

    def gather(self, value: T) -> list[T]:
        return self.exchange([value] * self.size)

    def sum(self, value: Any) -> Any:
        """The sum over members, added in one order so that all get the same bits."""
        return functools.reduce(operator.add, self.gather(value))

    def max(self, value: float) -> float:
        return float(np.max(self.gather(value)))

    def agree(self, value: T) -> T:
        """The first member's value, for results that may differ between processors, as eigenvectors' signs do."""
        return self.exchange([value if self.rank == 0 else None] * self.size)[0]

    def memory(self) -> float:
        """Bytes that this member alone could take. It is not collective."""
        return available_memory()


class Solo(Team):
    rank, size = 0, 1

    def exchange(self, parcels: Sequence[Any]) -> list[Any]:
        return list(parcels)


class Abandoned(Exception):
    """Another member of the team failed."""


class _ThreadMember(Team):
    def __init__(self, rank: int, inboxes: list[list[queue.SimpleQueue[Any]]]) -> None:
        self.rank, self.size, self._inboxes = rank, len(inboxes), inboxes

    def exchange(self, parcels: Sequence[Any]) -> list[Any]:
        self.post(parcels)
        received = []
        for inbox in self._inboxes[self.rank]:
            received.append(inbox.get())
            if received[-1] is Abandoned:
                raise Abandoned
        return received

    def post(self, parcels: Sequence[Any]) -> None:
        for inboxes, parcel in zip(self._inboxes, parcels, strict=True):
            inboxes[self.rank].put(parcel)


def run_threads(program: Callable[[Team], T], size: int) -> list[T]:
    """Run `program` once a member. The calling thread is the first, so that Ctrl-C stops them all."""
    inboxes: list[list[queue.SimpleQueue[Any]]] = [[queue.SimpleQueue() for _ in range(size)] for _ in range(size)]
    results: dict[int, T] = {}
    failures: list[BaseException] = []

    def work(rank: int) -> None:
        member = _ThreadMember(rank, inboxes)
        try:
            results[rank] = program(member)
        except BaseException as error:
            failures.append(error)
            member.post([Abandoned] * size)

    helpers = [threading.Thread(target=work, args=(rank,), daemon=True) for rank in range(1, size)]
    for helper in helpers:
        helper.start()
    work(0)
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
    return [results[rank] for rank in range(size)]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> float:
    available = float(psutil.virtual_memory().available)
    try:
        return min(available, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available


class Layout:
    """Moves a (strata, entries) array between two ways of sharing it out.

    A *shard* is a run of strata with all entries, which is what a prox needs. A *pencil* is a run of entries with
    all strata, which is what anything that follows the graph's edges needs.
    """

    def __init__(self, team: Team, count: int, size: int) -> None:
        self.team = team
        stops = np.cumsum(team.gather(count))
        self._strata = [slice(int(start), int(stop)) for start, stop in zip([0, *stops], stops, strict=False)]
        self._entries = [slice(size * r // team.size, size * (r + 1) // team.size) for r in range(team.size)]
        self.strata, self.entries = self._strata[team.rank], self._entries[team.rank]

    def to_pencil(self, shard: Array, spare: Array | None = None) -> Array:
        """The result is in `spare` if that is given, except in a team of one, where it is the argument itself."""
        return self._swap([shard[:, entries] for entries in self._entries], 0, spare)

    def to_shard(self, pencil: Array, spare: Array | None = None) -> Array:
        return self._swap([pencil[strata] for strata in self._strata], 1, spare)

    def _swap(self, parcels: list[Array], axis: int, spare: Array | None) -> Array:
        return parcels[0] if self.team.size == 1 else np.concatenate(self.team.exchange(parcels), axis, spare)

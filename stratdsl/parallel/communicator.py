"""A team runs one program on several shards of the strata at once: in threads here, or on a cluster's workers."""

import contextlib
import functools
import math
import operator
import os
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np
import psutil

from stratdsl.numerics.arrays import Array

T = TypeVar("T")

# Long work calls this now and then. On a cluster's worker, it raises once the client no longer wants the result.
cancellation_check: ContextVar[Callable[[], None]] = ContextVar("cancellation_check", default=lambda: None)

# The controller's name, the files of the limit and the usage, and the prefix of the totals in memory.stat.
_CGROUP_VERSIONS = (
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ("", "memory.max", "memory.current", ""),
)
_RESERVED = 250_000_000  # bytes of address space that a solve's threads and BLAS map, and barely touch


class Communicator(ABC):
    """One member's view. Every member must make the same calls in the same order, and change nothing received.

    What a member sends may be changed again only after its next exchange.
    """

    rank: int
    size: int

    @abstractmethod
    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        """Send `parcels[r]` to member r, and return what each member sent here."""

    def gather(self, value: T) -> list[T]:
        return self.exchange([value] * self.size)

    def sum(self, value: Any) -> Any:
        """The sum over members, added in one order so that all get the same bits."""
        return functools.reduce(operator.add, self.gather(value))

    def max(self, value: float) -> float:
        return float(np.max(self.gather(value)))

    def broadcast(self, value: T) -> T:
        """The first member's value, for results that may differ between processors, as eigenvectors' signs do."""
        return self.exchange([value if self.rank == 0 else None] * self.size)[0]

    def memory(self) -> float:
        """Bytes that this member alone could take. It is not collective."""
        return available_memory()


class Serial(Communicator):
    rank, size = 0, 1

    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        return list(messages)


class Abandoned(Exception):
    """Another member of the team failed."""


class _ThreadMember(Communicator):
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
    """Bytes that this process can still take, within the machine's memory, its cgroups' limits and its own."""
    return max(0.0, float(min(psutil.virtual_memory().available, *_room_in_cgroups(), *_room_in_ulimits(), math.inf)))


def _room_in_cgroups() -> Iterator[int]:
    """For each limited cgroup around this process, the limit less what is in use and cannot be reclaimed."""
    try:
        groups = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for controller, limit, usage, prefix in _CGROUP_VERSIONS:
        root = Path(f"/sys/fs/cgroup/{controller}")
        # A container sees its own group at the root, whatever path it is told.
        paths = [PurePosixPath(path.lstrip("/")) for names, path in groups if controller in names.split(",")]
        folders = [root / part for path in paths for part in (path, *path.parents)]
        # If the kernel does not say which group is ours, any may be.
        for folder in folders if groups else [file.parent for file in root.rglob(limit)]:
            try:
                room = int((folder / limit).read_text())
            except (OSError, ValueError):  # no such group, or "max"
                continue
            with contextlib.suppress(OSError, ValueError):
                room -= int((folder / usage).read_text())
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                room += sum(int(counts.get(prefix + cache, 0)) for cache in ("active_file", "inactive_file"))
            yield room


def _room_in_ulimits() -> Iterator[int]:
    """What is left of `ulimit -v` and `ulimit -d`, on the systems that enforce them."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, used.vms + _RESERVED), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


class Layout:
    """Moves a (strata, entries) array between two ways of sharing it out.

    A *shard* is a run of strata with all entries, which is what a prox needs. A *pencil* is a run of entries with
    all strata, which is what anything that follows the graph's edges needs.
    """

    def __init__(self, comm: Communicator, count: int, size: int) -> None:
        self.comm = comm
        stops = np.cumsum(comm.gather(count))
        self._strata = [slice(int(start), int(stop)) for start, stop in zip([0, *stops], stops, strict=False)]
        self._entries = [slice(size * r // comm.size, size * (r + 1) // comm.size) for r in range(comm.size)]
        self.strata, self.entries = self._strata[comm.rank], self._entries[comm.rank]

    def to_pencil(self, shard: Array, spare: Array | None = None) -> Array:
        """The result is in `spare` if that is given, except in a team of one, where it is the argument itself."""
        return self._swap([shard[:, entries] for entries in self._entries], 0, spare)

    def to_shard(self, pencil: Array, spare: Array | None = None) -> Array:
        return self._swap([pencil[strata] for strata in self._strata], 1, spare)

    def _swap(self, messages: list[Array], axis: int, spare: Array | None) -> Array:
        return messages[0] if self.comm.size == 1 else np.concatenate(self.comm.exchange(messages), axis, spare)

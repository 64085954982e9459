"""The training statistics, divided among the workers by ranges of strata, and one ADMM solve across them."""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from distributed import Future

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import cancellation_check
from stratdsl.runtime.cluster.communicator import DaskCommunicator, Peer, cancellation
from stratdsl.runtime.cluster.snapshots import WorkerOutlet, fetch
from stratdsl.runtime.cluster.table import ClusterTable
from stratdsl.runtime.cluster.workers import POLL_SECONDS, SharedArgument, Workers, new_key
from stratdsl.runtime.machine import merged
from stratdsl.solvers.problem import ConvergenceCheck, Problem, Solution
from stratdsl.solvers.shard import Shard, cut
from stratdsl.solvers.snapshots import Snapshot, SnapshotStore, starts
from stratdsl.solvers.solve import Settings, Watcher, assemble, one_blas_thread, run, run_by_blocks
from stratdsl.solvers.statistics import Statistics
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")


@dataclass(frozen=True)
class Share:
    """A range of strata, and their summary on a worker."""

    start: int
    stop: int
    worker: str
    summary: Future | list[Summary]  # the list is empty, and is what the sum starts from


class ClusterStatistics(Statistics):
    """`summaries` has a summary for each block, and `rows` counts each stratum's rows."""

    def __init__(self, summaries: ClusterTable, rows: Array) -> None:
        self._workers, self._summaries, self._rows = summaries.workers, summaries, rows
        self._shares: list[Share] = []
        self._divided_among: Any = None
        self.sent: list[int] = []  # bytes between the workers, up to each iteration of the latest solve
        self._workers.retry(self._current)

    def apply(self, function: Callable[[Summary], T], groups: Array | None = None) -> T:
        workers, shared = self._workers, SharedArgument(self._workers, function)
        names = np.arange(len(self._rows)) if groups is None else groups

        def work() -> T:
            shares = self._current()
            labels = [
                SharedArgument(workers, names[share.start : share.stop], turn) for turn, share in enumerate(shares)
            ]
            parts = [
                workers.submit(share.worker, Summary.regroup, share.summary, label.argument())
                for share, label in zip(shares, labels, strict=True)
            ]
            return workers.gather([workers.submit(shares[0].worker, _apply, shared.argument(), *parts)])[0]

        return workers.retry(work)

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        restart: Any = None,
        watcher: Watcher | None = None,
        store: SnapshotStore | None = None,
    ) -> Solution:
        failures = self._workers.failures

        def work() -> tuple[Solution, list[int]]:
            # After a failure, the store may have a later state than this solve began with.
            start = None if store and self._workers.failures > failures else restart
            return solve(self._workers, self._current(), problem, settings, start, watcher, store)

        solution, self.sent = self._workers.retry(work)
        return solution

    def _current(self) -> list[Share]:
        """Return the shares, summed again from the rows if the workers have changed."""
        if self._divided_among != (state := (self._workers.failures, tuple(self._workers.addresses))):
            self._shares, self._divided_among = [], None
            self._shares, self._divided_among = self._divide(), state
        return self._shares

    def _divide(self) -> list[Share]:
        """Add a few partitions at a time, as all their summaries can be many times the size of the sum."""
        workers, count = self._workers, len(self._summaries.partitions)
        runs = cut(np.flatnonzero(self._rows), len(self._rows), len(workers.addresses))
        shares = [Share(*run, worker, []) for run, worker in zip(runs, workers.addresses, strict=False)]
        for first in range(0, count, len(workers.addresses)):
            indices = range(first, min(first + len(workers.addresses), count))
            summaries = [self._summaries.launch(index, merged) for index in indices]
            shares = [self._add(share, summaries) for share in shares]
            workers.gather([workers.submit(share.worker, len, share.summary) for share in shares])
        return [replace(share, summary=workers.submit(share.worker, Summary.merge, share.summary)) for share in shares]

    def _add(self, share: Share, summaries: list[tuple[str, Future]]) -> Share:
        """Add to a share its strata of these summaries, each of which is on a worker."""
        parts = [self._workers.submit(worker, _part, summary, share.start, share.stop) for worker, summary in summaries]
        return replace(share, summary=self._workers.submit(share.worker, _collect, share.summary, *parts))


def _part(summary: Summary, start: int, stop: int) -> Summary:
    """Return a copy, since a view would keep all the other strata in memory."""
    return copy.deepcopy(summary.part(start, stop))


def _collect(held: list[Summary], *parts: Summary) -> list[Summary]:
    """Summaries that hold rows gain nothing by being merged before the last has come."""
    return [Summary.merge([*held, *parts])] if parts[0].additive else [*held, *parts]


def _apply(function: Callable[[Summary], T], *parts: Summary) -> T:
    return call(function, Summary.merge(parts))


def call(function: Callable[[Any], T], item: Any) -> T:
    """Run long work in a task, on one thread, until it ends or the client no longer wants it."""
    token = cancellation_check.set(cancellation())
    try:
        with one_blas_thread():
            return function(item)
    finally:
        cancellation_check.reset(token)


def solve(
    workers: Workers,
    shares: Sequence[Share],
    problem: Problem,
    settings: Settings,
    restart: Any,
    watcher: Watcher | None,
    store: SnapshotStore | None,
) -> tuple[Solution, list[int]]:
    """Return the solution, and the bytes that the ranks had sent one another by the end of each iteration."""
    peers, runs = [Peer(share.worker, new_key("rank")) for share in shares], [(s.start, s.stop) for s in shares]
    # A warm start fits only the same division of the strata.
    fits = bool(restart) and restart[0] == runs
    warm = restart[1] if fits else [None] * len(shares)
    saved = starts(store, runs, not fits) if store else [None] * len(shares)
    shared = SharedArgument(workers, (problem, settings, store and store.keeps_last))
    by_rank = [
        SharedArgument(workers, (rank, peers, stop - start, warm[rank], saved[rank]), rank)
        for rank, (start, stop) in enumerate(runs)
    ]
    del saved
    arguments = [(shared.argument(), part.argument(), s.summary) for part, s in zip(by_rank, shares, strict=True)]
    tasks = [workers.submit(p.worker, _run_rank, *given, key=p.key) for p, given in zip(peers, arguments, strict=True)]
    relay = _Relay(workers, peers[0].key, watcher)

    def tick() -> None:
        if watcher:
            relay.tell(relay.notice())
        if store and store.due() and relay.notice() and (snapshots := fetch(workers, peers)) is not None:
            store.keep(snapshots)

    parts, sent, last = zip(*workers.gather(tasks, tick), strict=True)
    if store and store.keeps_last:
        store.keep([snapshot for snapshot in last if snapshot])
    solution = assemble(parts)
    solution.restart = solution.restart and (runs, solution.restart)
    relay.tell(solution.history)
    return solution, [sum(counts) for counts in zip(*sent, strict=True)]


def _run_rank(
    common: tuple[Problem, Settings, bool | None],
    of_rank: tuple[int, list[Peer], int, Any, Snapshot | None],
    data: Summary,
) -> tuple[Solution, list[int], Snapshot | None]:
    (problem, settings, keeps_last), (rank, peers, count, restart, saved) = common, of_rank
    outlet = None if keeps_last is None else WorkerOutlet(saved, keeps_last)
    comm = DaskCommunicator(rank, peers)
    log = _Log(comm)
    with outlet.open(peers[rank].key) if outlet else contextlib.nullcontext(), comm.connected(), one_blas_thread():
        if solution := run_by_blocks(problem, data, count, comm, settings, log):
            return solution, log.sent, None
        shard = Shard(problem, data, count, comm)
        return run(shard, settings, restart, log, outlet), log.sent, outlet.last if outlet else None


class _Log:
    """A rank's watcher. Now and then rank 0 announces the latest iteration, and the latest with a gap."""

    def __init__(self, comm: DaskCommunicator) -> None:
        self._comm, self._due = comm, 0.0
        self._measured: list[ConvergenceCheck] = []
        self.sent: list[int] = []

    def __call__(self, point: ConvergenceCheck) -> None:
        self.sent.append(self._comm.sent)
        if math.isfinite(point.objective):
            self._measured = [point]
        if self._comm.rank == 0 and time.monotonic() >= self._due:
            self._comm.announce([list(map(float, check)) for check in (*self._measured, point)])
            self._due = time.monotonic() + POLL_SECONDS


class _Relay:
    """Passes the announcements on to the client's watcher, each iteration at most once."""

    def __init__(self, workers: Workers, key: str, watcher: Watcher | None) -> None:
        self._workers, self._key, self._watcher, self._told = workers, key, watcher, 0

    def notice(self) -> list[ConvergenceCheck]:
        """It is empty until the first iteration has ended."""
        notice = self._workers.ask(self._workers.client.get_metadata, [self._key], default=[])
        return [ConvergenceCheck(int(iteration), *rest) for iteration, *rest in notice]

    def tell(self, points: Sequence[ConvergenceCheck]) -> None:
        for point in points:
            if self._watcher and point.iteration > self._told:
                self._told = point.iteration
                self._watcher(point)

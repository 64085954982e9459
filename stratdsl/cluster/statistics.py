"""The training rows' summary, divided among the workers by ranges of strata."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from distributed import Future

from stratdsl.cluster import solving
from stratdsl.cluster.communicator import cancellation
from stratdsl.cluster.solving import Share
from stratdsl.cluster.table import ClusterTable
from stratdsl.cluster.workers import SharedArgument
from stratdsl.compiler.machine import Statistics, merged
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import cancellation_check
from stratdsl.solvers.problem import Problem, Solution
from stratdsl.solvers.shard import cut
from stratdsl.solvers.solve import Settings, Watcher, one_blas_thread
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")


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
            labels = [SharedArgument(workers, names[own.start : own.stop], turn) for turn, own in enumerate(shares)]
            parts = [
                workers.submit(share.worker, Summary.regroup, share.summary, own.argument())
                for share, own in zip(shares, labels, strict=True)
            ]
            return workers.gather([workers.submit(shares[0].worker, _apply, shared.argument(), *parts)])[0]

        return workers.retry(work)

    def solve(
        self, problem: Problem, settings: Settings, restart: Any = None, watcher: Watcher | None = None
    ) -> Solution:
        solution, self.sent = self._workers.retry(
            lambda: solving.solve(self._workers, self._current(), problem, settings, restart, watcher)
        )
        return solution

    def _current(self) -> list[Share]:
        """The shares, summed again from the rows if the workers have changed."""
        if self._divided_among != (state := (self._workers.failures, tuple(self._workers.addresses))):
            self._shares, self._divided_among = [], None
            self._shares, self._divided_among = self._divide(), state
        return self._shares

    def _divide(self) -> list[Share]:
        """Adds a few partitions at a time, as all their summaries can be many times the size of the sum."""
        workers, count = self._workers, len(self._summaries.partitions)
        runs = cut(np.flatnonzero(self._rows), len(self._rows), len(workers.addresses))
        shares = [
            Share(*run, own, workers.submit(own, list)) for run, own in zip(runs, workers.addresses, strict=False)
        ]
        for first in range(0, count, len(workers.addresses)):
            shares = self._add(shares, range(first, min(first + len(workers.addresses), count)))
            workers.gather([workers.submit(share.worker, len, share.summary) for share in shares])
        return [Share(s.start, s.stop, s.worker, workers.submit(s.worker, Summary.merge, s.summary)) for s in shares]

    def _add(self, shares: list[Share], partitions: range) -> list[Share]:
        workers, summaries = self._workers, [self._summaries.launch(index, merged) for index in partitions]

        def added(share: Share) -> Future:
            parts = [workers.submit(worker, _part, summary, share.start, share.stop) for worker, summary in summaries]
            return workers.submit(share.worker, _collect, share.summary, *parts)

        return [Share(share.start, share.stop, share.worker, added(share)) for share in shares]


def _part(summary: Summary, start: int, stop: int) -> Summary:
    """A copy, since a view would keep all the other strata in memory."""
    return copy.deepcopy(summary.part(start, stop))


def _collect(held: list[Summary], *parts: Summary) -> list[Summary]:
    """Summaries that hold rows gain nothing by being merged before the last has come."""
    return [Summary.merge([*held, *parts])] if parts[0].additive else [*held, *parts]


def _apply(function: Callable[[Summary], T], *parts: Summary) -> T:
    token = cancellation_check.set(cancellation())
    try:
        with one_blas_thread():
            return function(Summary.merge(parts))
    finally:
        cancellation_check.reset(token)

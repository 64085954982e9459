"""The training rows' summary, shared out among the workers by runs of strata."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from distributed import Future

from stratdsl.cluster import solving
from stratdsl.cluster.holdings import Shipment
from stratdsl.cluster.member import cancellation
from stratdsl.cluster.solving import Share
from stratdsl.cluster.table import ClusterTable
from stratdsl.compiler.machine import Statistics, merged
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import cancellation_check
from stratdsl.solvers import admm
from stratdsl.solvers.problem import Problem, Solution
from stratdsl.solvers.shard import cut
from stratdsl.terms.losses.summary import Summary

T = TypeVar("T")


class ClusterStatistics(Statistics):
    """`summaries` has a summary for each block, and `rows` counts each stratum's rows."""

    def __init__(self, summaries: ClusterTable, rows: Array) -> None:
        self._crew, self._summaries, self._rows = summaries.crew, summaries, rows
        self._shares: list[Share] = []
        self._dealt_to: Any = None
        self.sent: list[int] = []  # bytes between the workers, up to each iteration of the latest solve
        self._crew.persevere(self._current)

    def apply(self, function: Callable[[Summary], T], groups: Array | None = None) -> T:
        crew, shipped = self._crew, Shipment(self._crew, function)
        names = np.arange(len(self._rows)) if groups is None else groups

        def work() -> T:
            shares = self._current()
            labels = [Shipment(crew, names[own.start : own.stop], turn) for turn, own in enumerate(shares)]
            parts = [
                crew.submit(share.worker, Summary.regroup, share.summary, own.argument())
                for share, own in zip(shares, labels, strict=True)
            ]
            return crew.gather([crew.submit(shares[0].worker, _apply, shipped.argument(), *parts)])[0]

        return crew.persevere(work)

    def solve(
        self, problem: Problem, settings: admm.Settings, restart: Any = None, watcher: admm.Watcher | None = None
    ) -> Solution:
        solution, self.sent = self._crew.persevere(
            lambda: solving.solve(self._crew, self._current(), problem, settings, restart, watcher)
        )
        return solution

    def _current(self) -> list[Share]:
        """The shares, dealt again from the rows if the workers have changed."""
        if self._dealt_to != (state := (self._crew.setbacks, tuple(self._crew.workers))):
            self._shares, self._dealt_to = [], None
            self._shares, self._dealt_to = self._deal(), state
        return self._shares

    def _deal(self) -> list[Share]:
        """A few pieces at a time, because the pieces' summaries together can be many times the size of their sum."""
        crew, count = self._crew, len(self._summaries.pieces)
        runs = cut(np.flatnonzero(self._rows), len(self._rows), len(crew.workers))
        shares = [Share(*run, own, crew.submit(own, list)) for run, own in zip(runs, crew.workers, strict=False)]
        for first in range(0, count, len(crew.workers)):
            shares = self._add(shares, range(first, min(first + len(crew.workers), count)))
            crew.gather([crew.submit(share.worker, len, share.summary) for share in shares])
        return [Share(s.start, s.stop, s.worker, crew.submit(s.worker, Summary.merge, s.summary)) for s in shares]

    def _add(self, shares: list[Share], pieces: range) -> list[Share]:
        crew, summaries = self._crew, [self._summaries.launch(index, merged) for index in pieces]

        def added(share: Share) -> Future:
            parts = [crew.submit(worker, _part, summary, share.start, share.stop) for worker, summary in summaries]
            return crew.submit(share.worker, _collect, share.summary, *parts)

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
        with admm.one_blas_thread():
            return function(Summary.merge(parts))
    finally:
        cancellation_check.reset(token)

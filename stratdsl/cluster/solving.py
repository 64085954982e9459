"""One ADMM solve on several workers: what each rank runs, and how the client follows it."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Future

from stratdsl.cluster.communicator import DaskCommunicator, Peer
from stratdsl.cluster.workers import POLL_SECONDS, SharedArgument, Workers, new_key
from stratdsl.solvers.problem import Checkpoint, Problem, Solution
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.solve import Settings, Watcher, assemble, one_blas_thread, run
from stratdsl.terms.losses.summary import Summary


@dataclass(frozen=True)
class Share:
    """A range of strata, and their summary on a worker."""

    start: int
    stop: int
    worker: str
    summary: Future


def solve(
    workers: Workers,
    shares: Sequence[Share],
    problem: Problem,
    settings: Settings,
    restart: Any,
    watcher: Watcher | None,
) -> tuple[Solution, list[int]]:
    """The solution, and the bytes that the ranks had sent one another by the end of each iteration."""
    peers, runs = [Peer(share.worker, new_key("rank")) for share in shares], [(s.start, s.stop) for s in shares]
    # A warm start fits only the same division of the strata.
    starts = restart[1] if restart and restart[0] == runs else [None] * len(shares)
    shared = SharedArgument(workers, (problem, settings))
    owns = [
        SharedArgument(workers, (rank, peers, stop - start, starts[rank]), rank)
        for rank, (start, stop) in enumerate(runs)
    ]
    arguments = [(shared.argument(), own.argument(), share.summary) for own, share in zip(owns, shares, strict=True)]
    tasks = [workers.submit(s.worker, _run_rank, *own, key=s.key) for s, own in zip(peers, arguments, strict=True)]
    relay = _Relay(workers, peers[0].key, watcher)
    parts, sent = zip(*workers.gather(tasks, relay.poll), strict=True)
    solution = assemble(parts)
    solution.restart = solution.restart and (runs, solution.restart)
    relay.tell(solution.history)
    return solution, [sum(counts) for counts in zip(*sent, strict=True)]


def _run_rank(
    common: tuple[Problem, Settings], own: tuple[int, list[Peer], int, Any], data: Summary
) -> tuple[Solution, list[int]]:
    (problem, settings), (rank, peers, count, restart) = common, own
    comm = DaskCommunicator(rank, peers)
    log = _Log(comm)
    with comm.connected(), one_blas_thread():
        shard = Shard(problem, data, count, comm)
        return run(shard, settings, restart, log), log.sent


class _Log:
    """A rank's watcher. Now and then rank 0 announces the latest iteration, and the latest with a gap."""

    def __init__(self, comm: DaskCommunicator) -> None:
        self._comm, self._due = comm, 0.0
        self._measured: list[Checkpoint] = []
        self.sent: list[int] = []

    def __call__(self, point: Checkpoint) -> None:
        self.sent.append(self._comm.sent)
        if math.isfinite(point.objective):
            self._measured = [point]
        if self._comm.rank == 0 and time.monotonic() >= self._due:
            self._comm.announce([list(map(float, own)) for own in (*self._measured, point)])
            self._due = time.monotonic() + POLL_SECONDS


class _Relay:
    """Passes the announcements on to the client's watcher, each iteration at most once."""

    def __init__(self, workers: Workers, key: str, watcher: Watcher | None) -> None:
        self._workers, self._key, self._watcher, self._told = workers, key, watcher, 0

    def poll(self) -> None:
        if self._watcher:
            notice = self._workers.ask(self._workers.client.get_metadata, [self._key], default=[])
            self.tell([Checkpoint(int(iteration), *rest) for iteration, *rest in notice])

    def tell(self, points: Sequence[Checkpoint]) -> None:
        for point in points:
            if self._watcher and point.iteration > self._told:
                self._told = point.iteration
                self._watcher(point)

"""One ADMM solve by a team of workers: what each member runs, and how the client follows it."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Future

from stratdsl.cluster.crew import POLL_SECONDS, Crew, new_key
from stratdsl.cluster.holdings import Shipment
from stratdsl.cluster.member import Member, Seat
from stratdsl.solvers import admm
from stratdsl.solvers.problem import Checkpoint, Problem, Solution
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.summary import Summary


@dataclass(frozen=True)
class Share:
    """A run of strata, and their summary on a worker."""

    start: int
    stop: int
    worker: str
    summary: Future


def solve(
    crew: Crew,
    shares: Sequence[Share],
    problem: Problem,
    settings: admm.Settings,
    restart: Any,
    watcher: admm.Watcher | None,
) -> tuple[Solution, list[int]]:
    """The solution, and the bytes that the members had sent one another by the end of each iteration."""
    seats, runs = [Seat(share.worker, new_key("member")) for share in shares], [(s.start, s.stop) for s in shares]
    # A start serves only a team that shares out the strata in the same way.
    starts = restart[1] if restart and restart[0] == runs else [None] * len(shares)
    shipped = Shipment(crew, (problem, settings))
    owns = [Shipment(crew, (rank, seats, stop - start, starts[rank]), rank) for rank, (start, stop) in enumerate(runs)]
    arguments = [(shipped.argument(), own.argument(), share.summary) for own, share in zip(owns, shares, strict=True)]
    members = [crew.submit(s.worker, _take_part, *own, key=s.key) for s, own in zip(seats, arguments, strict=True)]
    relay = _Relay(crew, seats[0].key, watcher)
    parts, sent = zip(*crew.gather(members, relay.poll), strict=True)
    solution = admm.assemble(parts)
    solution.restart = solution.restart and (runs, solution.restart)
    relay.tell(solution.history)
    return solution, [sum(counts) for counts in zip(*sent, strict=True)]


def _take_part(
    common: tuple[Problem, admm.Settings], own: tuple[int, list[Seat], int, Any], data: Summary
) -> tuple[Solution, list[int]]:
    (problem, settings), (rank, seats, count, restart) = common, own
    member = Member(rank, seats)
    log = _Log(member)
    with member.seated(), admm.one_blas_thread():
        shard = Shard(problem, data, count, member)
        return admm.run(shard, settings, restart, log), log.sent


class _Log:
    """A member's watcher. Now and then the first announces the latest iteration, and the latest with a gap."""

    def __init__(self, member: Member) -> None:
        self._member, self._due = member, 0.0
        self._measured: list[Checkpoint] = []
        self.sent: list[int] = []

    def __call__(self, point: Checkpoint) -> None:
        self.sent.append(self._member.sent)
        if math.isfinite(point.objective):
            self._measured = [point]
        if self._member.rank == 0 and time.monotonic() >= self._due:
            self._member.announce([list(map(float, own)) for own in (*self._measured, point)])
            self._due = time.monotonic() + POLL_SECONDS


class _Relay:
    """Passes the announcements on to the client's watcher, each iteration at most once."""

    def __init__(self, crew: Crew, key: str, watcher: admm.Watcher | None) -> None:
        self._crew, self._key, self._watcher, self._told = crew, key, watcher, 0

    def poll(self) -> None:
        if self._watcher:
            notice = self._crew.ask(self._crew.client.get_metadata, [self._key], default=[])
            self.tell([Checkpoint(int(iteration), *rest) for iteration, *rest in notice])

    def tell(self, points: Sequence[Checkpoint]) -> None:
        for point in points:
            if self._watcher and point.iteration > self._told:
                self._told = point.iteration
                self._watcher(point)

"""A solve's state in a form that any number of shards can start from, and how a running solve hands it over."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Communicator, Layout
from stratdsl.solvers.admm.splitting import Penalties, WarmStart
from stratdsl.solvers.shard import Shard


@dataclass(frozen=True)
class Snapshot:
    """A run of strata and a run of edges, each with all its entries. Those of the shards join end to end."""

    iteration: int  # counting those of the solves that this one resumes
    by_stratum: list[Array]  # theta, and then the duals of the loss and of each chain
    by_edge: list[Array]  # the flows, under a norm on the edges
    penalties: Penalties | None

    @staticmethod
    def of(shard: Shard, restart: WarmStart, iteration: int) -> "Snapshot":
        """It is collective."""
        duals, flows = list(restart.duals), []
        if shard.edge_norm:
            pencil = duals.pop()
            edges = _share(len(pencil), shard.comm.rank, shard.comm.size)
            flows = [_edge_layout(shard, edges.stop - edges.start).to_shard(pencil)]
        return Snapshot(iteration, [restart.theta, *duals], flows, restart.penalties)

    def restart(self, shard: Shard) -> WarmStart:
        """It is collective."""
        theta, *duals = self.by_stratum
        flows = [_edge_layout(shard, len(values)).to_pencil(values) for values in self.by_edge]
        return WarmStart(theta, duals + flows, self.penalties)

    def divided(self, runs: Sequence[tuple[int, int]]) -> list["Snapshot"]:
        """A part for each shard's run of strata."""
        return [
            replace(
                self,
                by_stratum=[values[start:stop] for values in self.by_stratum],
                by_edge=[values[_share(len(values), rank, len(runs))] for values in self.by_edge],
            )
            for rank, (start, stop) in enumerate(runs)
        ]


def _share(count: int, rank: int, size: int) -> slice:
    return slice(count * rank // size, count * (rank + 1) // size)


def _edge_layout(shard: Shard, edges: int) -> Layout:
    return Layout(shard.comm, edges, shard.space.size, shard.space.groups)


class SnapshotStore(ABC):
    """Where a solve's snapshots go. It stays with the caller, even if the solve runs on a cluster."""

    keeps_last: bool  # whether it wants the state in which the solve ends

    @abstractmethod
    def due(self) -> bool:
        """Whether it wants a snapshot now. The time from here to the end of `keep` is the cost of one."""

    @abstractmethod
    def keep(self, parts: Sequence[Snapshot]) -> None:
        """Take each shard's part, or none from a solve by blocks. It raises KeyboardInterrupt if that made them due."""

    @abstractmethod
    def latest(self) -> Snapshot | None: ...


class Outlet(ABC):
    """One shard's link to a store. `start` is its part of the snapshot to start from, until the solve takes it."""

    def __init__(self, start: Snapshot | None, keeps_last: bool) -> None:
        self._start, self._keeps_last = start, keeps_last
        self._earlier = start.iteration if start else 0
        self.in_use = False  # it stays so in a solve by blocks

    def restart(self, shard: Shard) -> WarmStart | None:
        start, self._start, self.in_use = self._start, None, True
        return start.restart(shard) if start else None

    def wanted(self, comm: Communicator, last: bool = False) -> bool:
        """It is collective, so that all shards give the same iteration."""
        return self._keeps_last if last else comm.broadcast(comm.rank == 0 and self._asked())

    def give(self, shard: Shard, restart: WarmStart, iteration: int, last: bool = False) -> None:
        self._deliver(shard.comm, Snapshot.of(shard, restart, self._earlier + iteration), last)

    @abstractmethod
    def _asked(self) -> bool: ...

    @abstractmethod
    def _deliver(self, comm: Communicator, part: Snapshot, last: bool) -> None: ...


class ThreadOutlet(Outlet):
    """The first thread is the caller's, so it calls the store itself."""

    def __init__(self, store: SnapshotStore, start: Snapshot | None) -> None:
        super().__init__(start, store.keeps_last)
        self._store = store

    def _asked(self) -> bool:
        return self._store.due()

    def _deliver(self, comm: Communicator, part: Snapshot, last: bool) -> None:
        parts = comm.gather(part)
        if comm.rank == 0:
            self._store.keep(parts)
        comm.gather(None)  # the parts may share memory with the iteration


def starts(store: SnapshotStore, runs: Sequence[tuple[int, int]], wanted: bool = True) -> Sequence[Snapshot | None]:
    """Each shard's part of the store's latest snapshot, if it has one and that is wanted."""
    latest = store.latest() if wanted else None
    return latest.divided(runs) if latest else [None] * len(runs)

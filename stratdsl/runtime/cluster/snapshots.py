"""Snapshots of a solve on a cluster. The client asks for them and writes them, so the workers need no disk."""

import contextlib
import queue
import threading
from collections.abc import Iterator, Sequence

from distributed import secede

from stratdsl.parallel.communicator import Communicator
from stratdsl.runtime.cluster.communicator import Peer, cancellation
from stratdsl.runtime.cluster.workers import POLL_SECONDS, Workers
from stratdsl.solvers.snapshots import Outlet, Snapshot

_OPEN: dict[str, "WorkerOutlet"] = {}  # in this process, by the key of the rank's task


class WorkerOutlet(Outlet):
    """The last snapshot goes back with the rank's result, and each earlier one with the task that asked for it."""

    def __init__(self, start: Snapshot | None, keeps_last: bool) -> None:
        super().__init__(start, keeps_last)
        self.request, self.parts = threading.Event(), queue.SimpleQueue[Snapshot]()
        self.last: Snapshot | None = None

    @contextlib.contextmanager
    def open(self, key: str) -> Iterator[None]:
        _OPEN[key] = self
        try:
            yield
        finally:
            del _OPEN[key]

    def _asked(self) -> bool:
        return self.request.is_set()

    def _deliver(self, comm: Communicator, part: Snapshot, last: bool) -> None:
        self.request.clear()
        if last:
            self.last = part
        else:
            self.parts.put(part)


def fetch(workers: Workers, peers: Sequence[Peer]) -> list[Snapshot] | None:
    """Return each rank's part after the current iteration, or None if the solve ends first. The ranks must have begun.

    A solve by blocks has no parts.
    """
    parts = workers.gather([workers.submit(peer.worker, _take, peer.key, peer is peers[0]) for peer in peers])
    return None if any(part is None for part in parts) else [part for of_rank in parts for part in of_rank]


def _take(key: str, first: bool) -> list[Snapshot] | None:
    secede()
    check, outlet = cancellation(), _OPEN.get(key)
    if outlet and not outlet.in_use:
        return []
    if outlet and first:
        outlet.request.set()
    while outlet and (key in _OPEN or not outlet.parts.empty()):
        check()
        with contextlib.suppress(queue.Empty):
            return [outlet.parts.get(timeout=POLL_SECONDS)]
    return None

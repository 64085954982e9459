"""The communicator on a cluster. Each rank is a task on its own worker, with a direct connection to every other.

The scheduler carries only a notice for each rank, kept under its task's key and so forgotten with the task.
"""

import asyncio
import concurrent.futures
import contextlib
import math
import pickle
import queue
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, NamedTuple

from distributed import get_worker, secede
from distributed.comm import connect
from distributed.core import Status
from distributed.protocol import to_serialize

from stratdsl.parallel.communicator import Abandoned, Communicator
from stratdsl.runtime.cluster.messages import Reply
from stratdsl.runtime.cluster.workers import POLL_SECONDS

_SHORT = 1 << 16  # bytes, up to which it is quicker to copy a message than to give it a frame of its own


class Peer(NamedTuple):
    worker: str
    key: str  # of the rank's task, and of its handler on the worker


def cancellation() -> Callable[..., None]:
    """Return a check that raises once the client no longer wants the calling task. Dask cannot stop a thread itself."""
    worker = get_worker()
    key = worker.get_current_task()

    def check(*_: Any) -> None:
        task = worker.state.tasks.get(key)
        if task is None or task.state == "cancelled" or worker.status not in (Status.running, Status.paused):
            raise Abandoned("the task was cancelled")

    return check


class DaskCommunicator(Communicator):
    """It runs in a task's thread, and hands all traffic to the worker's event loop."""

    def __init__(self, rank: int, peers: Sequence[Peer]) -> None:
        self.rank, self.size, self._peers, self._key = rank, len(peers), peers, peers[rank].key
        self.sent = 0  # bytes
        self._worker, self._check = get_worker(), cancellation()
        self._inboxes: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue() for _ in peers]
        self._outbox: asyncio.Queue[dict[int, bytes] | None] = asyncio.Queue()
        self._outgoing: dict[int, Any] = {}
        self._loop = self._worker.loop.asyncio_loop

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        # Giving up the worker's thread lets two solves share single-threaded workers without waiting for each other.
        secede()
        self._worker.handlers[self._key] = self._listen
        asyncio.run_coroutine_threadsafe(self._write(), self._loop)
        try:
            self._await(self._link())
            self.gather(None)  # nobody may take its handler away before all have reached it
            yield
        except Exception as error:
            # The others then fail in the same words, so it does not matter which of them the client hears first.
            with contextlib.suppress(Abandoned):
                self._send([Reply.failed(error)] * self.size)
            raise
        finally:
            del self._worker.handlers[self._key]
            self._loop.call_soon_threadsafe(self._outbox.put_nowait, None)

    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        self._send([Reply(message) for message in messages])
        return [messages[rank] if rank == self.rank else self._receive(rank) for rank in range(self.size)]

    def memory(self) -> float:
        limit = self._worker.memory_manager.memory_limit or math.inf
        return min(super().memory(), limit - self._worker.monitor.get_process_memory())

    def announce(self, notice: Any) -> None:
        """Leave plain data for the client to collect."""
        self._await(self._worker.scheduler.set_metadata(keys=[self._key], value=notice))

    def _send(self, replies: list[Reply]) -> None:
        self._check()
        # Pickling also copies, which frees the caller to reuse its arrays while the bytes are still on their way.
        messages = {rank: pickle.dumps(replies[rank], protocol=5) for rank in list(self._outgoing)}
        self.sent += sum(map(len, messages.values()))
        self._loop.call_soon_threadsafe(self._outbox.put_nowait, messages)

    def _receive(self, rank: int) -> Any:
        while True:
            try:
                message = self._inboxes[rank].get(timeout=POLL_SECONDS)
            except queue.Empty:
                self._check()
                continue
            if message is None:
                raise Abandoned(f"{self._peers[rank].worker} hung up")
            return pickle.loads(message).open()

    def _await(self, coroutine: Coroutine[Any, Any, None]) -> None:
        call = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            self._check()
            while not concurrent.futures.wait([call], POLL_SECONDS).done:
                self._check()
            call.result()
        except OSError as error:
            raise Abandoned(f"the workers cannot reach each other: {error}") from None
        finally:
            call.cancel()

    async def _has_joined(self, peer: Peer) -> bool:
        return await self._worker.scheduler.get_metadata(keys=[peer.key], default=None) is not None

    async def _link(self) -> None:
        if await self._has_joined(self._peers[self.rank]):
            raise Abandoned("a worker was restarted")  # and Dask ran its task again, out of step with the others
        await self._worker.scheduler.set_metadata(keys=[self._key], value=[])
        started = time.monotonic()
        for rank, peer in enumerate(self._peers):
            if rank != self.rank:
                while not await self._has_joined(peer):
                    await asyncio.sleep(min(0.002 + (time.monotonic() - started) / 10, 0.5))
                comm = await connect(peer.worker, **self._worker.connection_args)
                await comm.write({"op": peer.key, "sender": self.rank, "reply": False})
                self._outgoing[rank] = comm

    async def _listen(self, comm: Any, sender: int) -> None:
        try:
            with contextlib.suppress(OSError):
                while True:
                    self._inboxes[sender].put((await comm.read())["message"])
        finally:
            self._inboxes[sender].put(None)

    async def _write(self) -> None:
        """Send what is put in the outbox, and hang up at None."""
        try:
            while (messages := await self._outbox.get()) is not None:
                for rank, data in messages.items():
                    # If a peer has hung up, what it said before that tells why, and `_receive` will find it.
                    with contextlib.suppress(OSError):
                        await self._outgoing[rank].write(
                            {"message": to_serialize(data) if len(data) > _SHORT else data}
                        )
        finally:
            await asyncio.gather(*(comm.close() for comm in self._outgoing.values()), return_exceptions=True)

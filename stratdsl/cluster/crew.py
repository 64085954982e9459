"""The live workers, and tasks on them that outlast the loss of one.

Every task is pinned to a worker, so that data stays where it was put. Dask would wait for ever for a pinned task's
dead worker; so every wait here also watches the list of workers, and the work is launched again on those left.
"""

import asyncio
import concurrent.futures
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker

from stratdsl.cluster import census
from stratdsl.cluster.envelopes import Sealed, perform
from stratdsl.errors import StratError, listing, plural
from stratdsl.parallel.communicator import Abandoned

T = TypeVar("T")

TRIES = 4
POLL_SECONDS = 0.1
FIRST_WORKER_SECONDS = 3.0
REPLACEMENT_SECONDS = 20.0  # time for a nanny to restart the last worker
SCHEDULER_SECONDS = 60.0
_BROKEN = (OSError, KilledWorker, concurrent.futures.CancelledError)


class Crew:
    def __init__(self, client: Client) -> None:
        self.client, self.address = client, client.scheduler.address
        self.workers: list[str] = []
        self.setbacks = 0  # what was launched before the latest one may never finish
        self._answers: dict[str, Any] = {}
        self._lost: list[str] = []
        self._futures: weakref.WeakValueDictionary[str, Future] = weakref.WeakValueDictionary()

    def enlist(self) -> None:
        answer = self.ask(self.client.run_on_scheduler, census.questionnaire())
        census.require_same_version(f"the scheduler at {self.address}", answer)
        self.persevere(lambda: None)

    def dismiss(self) -> None:
        """Take everything of ours off the cluster, which also stops any task that is still running."""
        for future in list(self._futures.values()):
            future.release()

    def memory_each(self) -> float:
        return census.least_memory([self._answers[worker] for worker in self.workers])

    def notes(self) -> list[str]:
        if not self.setbacks:
            return []
        what = f"{plural(len(self._lost), 'worker')} ({listing(self._lost)})" if self._lost else "a connection"
        return [f"the cluster lost {what}, and the work in hand was done again; this cost time, not accuracy"]

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any, key: str | None = None) -> Future:
        """`function` is given the arguments' values, whether they are futures, sealed or plain."""
        sent = [own if isinstance(own, Future | Sealed) else Sealed.of(own) for own in arguments]
        key = key or new_key(function.__name__)
        return self._track(self.client.submit(perform, function, *sent, key=key, workers=[worker]))

    def scatter(self, worker: str, envelope: Any) -> Future:
        """Unlike a task, Dask's scatter gives up on a paused worker, and does not know one that has left."""

        async def send() -> list[Future]:
            try:
                return await self.client.scatter([envelope], workers=[worker], hash=False)
            except TimeoutError:
                return []
            except KeyError:
                raise Abandoned(f"{worker} left") from None

        while not (sent := self._finish([self._start(send)])[0]):
            if worker not in self._live():
                raise Abandoned(f"{worker} left")
        return self._track(sent[0])

    def _track(self, future: Future) -> Future:
        self._futures[future.key] = future
        return future

    def gather(self, futures: Sequence[Future], tick: Callable[[], None] | None = None) -> list[Any]:
        """The tasks' values, or the first failure to arrive. Either way the futures are spent."""

        async def fetch(future: Future) -> Any:
            return (await self.client.gather(future)).open()

        try:
            return self._finish([self._start(fetch, future) for future in futures], tick)
        finally:
            for future in futures:
                future.release()

    def stream(self, launch: Callable[[int], Future], count: int, ahead: int) -> Iterator[Any]:
        """The values of tasks 0 to `count` - 1 in order, with at most `ahead` of them launched and not yet taken."""
        pending: dict[tuple[int, int], Future] = {}

        def take(first: int) -> Any:
            for stale in [key for key in pending if key[0] != self.setbacks]:
                pending.pop(stale).release()
            for index in range(first + len(pending), min(first + ahead, count)):
                pending[self.setbacks, index] = launch(index)
            return self.gather([pending.pop((self.setbacks, first))])[0]

        try:
            for first in range(count):
                yield self.persevere(partial(take, first))
        finally:
            for future in pending.values():
                future.release()

    def persevere(self, work: Callable[[], T]) -> T:
        """`work` launches tasks on `workers` and gathers them. It is called again if a worker is lost."""
        for _ in range(TRIES):
            try:
                self._muster()
                return work()
            except Abandoned as error:
                cause = str(error)
            self.setbacks += 1
            time.sleep(2 * POLL_SECONDS)  # a dead worker's peers hear of it before the scheduler does
        raise StratError(
            f"the cluster failed {TRIES} times at the same step ({cause}); if the workers' logs show that they ran "
            "out of memory, add workers or give each more"
        )

    def _muster(self) -> None:
        live = self._live()
        if gone := [worker for worker in self.workers if worker not in live]:
            self._lost += gone
            self.setbacks += 1
            self.workers = [worker for worker in self.workers if worker in live]
        deadline = time.monotonic() + (REPLACEMENT_SECONDS if self._lost else FIRST_WORKER_SECONDS)
        while not live:
            if time.monotonic() > deadline:
                state = "has lost all its workers" if self._lost else "has no workers"
                raise StratError(f"the scheduler at {self.address} {state}; start one: dask worker {self.address}")
            time.sleep(POLL_SECONDS)
            live = self._live()
        self.workers = live
        if new := [worker for worker in live if worker not in self._answers]:
            (answers,) = self._finish([self._start(self.client.run, census.questionnaire(), workers=new)])
            for worker, answer in answers.items():
                census.require_same_version(f"the worker at {worker}", answer)
            self._answers |= answers

    def _live(self) -> list[str]:
        return sorted(self.ask(self.client.nthreads))

    def ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of the client that involves the scheduler alone."""
        deadline = time.monotonic() + SCHEDULER_SECONDS
        if self.client.status == "running":
            call = self._start(method, *arguments, **options)
            while not call.done() and self.client.status == "running" and time.monotonic() < deadline:
                concurrent.futures.wait([call], POLL_SECONDS)
            if not call.cancel() and not isinstance(call.exception(), _BROKEN) and self.client.status == "running":
                return call.result()
        raise StratError(f"lost the connection to the scheduler at {self.address}; start it again, and then this fit")

    def _start(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> concurrent.futures.Future[Any]:
        """Run a method of the client on its own event loop, which leaves this thread free to watch."""

        async def call() -> Any:
            # The client's methods return awaitables when they are called from its loop.
            return await method(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)

    def _finish(self, calls: list[concurrent.futures.Future[Any]], tick: Callable[[], None] | None = None) -> list[Any]:
        """Calls that are given up on are left to end when their futures are released: cancelled, they log errors."""
        try:
            while True:
                done, waiting = concurrent.futures.wait(calls, POLL_SECONDS, concurrent.futures.FIRST_EXCEPTION)
                values = [call.result() for call in calls if call in done]
                if not waiting:
                    return values
                if gone := sorted(set(self.workers) - set(self._live())):
                    raise Abandoned(f"{listing(gone)} left")
                if tick:
                    tick()
        except _BROKEN as error:
            raise Abandoned(str(error) or type(error).__name__) from None


def new_key(purpose: str) -> str:
    return f"stratdsl_{purpose.lstrip('_')}-{uuid.uuid4().hex}"

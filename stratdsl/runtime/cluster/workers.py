"""A cluster's live workers, the tasks and values placed on them, and retrying when one is lost.

Every task is pinned to a worker, so that data stays where it was put. Dask would wait for ever for a pinned task's
dead worker; so every wait here also watches the list of workers, and the work is launched again on those left.
"""

import asyncio
import concurrent.futures
import itertools
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker
from distributed.comm import connect

from stratdsl import __version__
from stratdsl.errors import StratError, listing, plural, printable
from stratdsl.parallel.communicator import Abandoned
from stratdsl.runtime.cluster.messages import Pickled, run_task

T = TypeVar("T")

TRIES = 4
POLL_SECONDS = 0.1
FIRST_WORKER_SECONDS = 3.0
REPLACEMENT_SECONDS = 20.0  # time for a nanny to restart the last worker
SCHEDULER_SECONDS = 60.0
_BROKEN = (OSError, KilledWorker, concurrent.futures.CancelledError)


class Workers:
    def __init__(self, client: Client) -> None:
        self.client, self.scheduler = client, client.scheduler.address
        self.addresses: list[str] = []
        self.failures = 0  # a task launched before the latest failure may never finish
        self._answers: dict[str, Any] = {}
        self._lost: list[str] = []
        self._linked: Any = None  # the failures and the workers when their links were last tried
        self._futures: weakref.WeakValueDictionary[str, Future] = weakref.WeakValueDictionary()

    def register(self) -> None:
        """Find the workers, and make sure that they and the scheduler run this version of stratdsl."""
        answer = self.ask(self.client.run_on_scheduler, _probe())
        _require_same_version(f"the scheduler at {self.scheduler}", answer)
        self.retry(lambda: None)

    def release(self) -> None:
        """Take everything of ours off the cluster, which also stops any task that is still running."""
        for future in list(self._futures.values()):
            future.release()

    def memory_each(self) -> float:
        """Return the bytes that every worker has room for. Those on one host share what is free there."""
        answers = [self._answers[worker] for worker in self.addresses]
        sharing = Counter(answer["host"] for answer in answers)
        return min(
            min(probe["available"] / sharing[probe["host"]], probe["limit"] or float("inf")) for probe in answers
        )

    def notes(self) -> list[str]:
        if not self.failures:
            return []
        what = f"{plural(len(self._lost), 'worker')} ({listing(self._lost)})" if self._lost else "a connection"
        return [f"the cluster lost {what}, and the work in progress was done again; this cost time, not accuracy"]

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any, key: str | None = None) -> Future:
        """`function` is given the arguments' values, whether they are futures, pickled or plain."""
        sent = [given if isinstance(given, Future | Pickled) else Pickled.of(given) for given in arguments]
        key = key or new_key(function.__name__)
        return self._track(self.client.submit(run_task, function, *sent, key=key, workers=[worker]))

    def scatter(self, worker: str, message: Any) -> Future:
        """Unlike a task, Dask's scatter gives up on a paused worker, and does not know one that has left."""

        async def send() -> list[Future]:
            try:
                return await self.client.scatter([message], workers=[worker], hash=False)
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
        """Return the tasks' values, or the first failure to arrive. Either way the futures are released."""

        async def fetch(future: Future) -> Any:
            return (await self.client.gather(future)).open()

        try:
            return self._finish([self._start(fetch, future) for future in futures], tick)
        finally:
            for future in futures:
                future.release()

    def stream(self, launch: Callable[[int], Future], count: int, ahead: int) -> Iterator[Any]:
        """Yield the values of tasks 0 to `count` - 1 in order, with at most `ahead` launched and not yet taken."""
        pending: dict[tuple[int, int], Future] = {}

        def take(first: int) -> Any:
            for stale in [key for key in pending if key[0] != self.failures]:
                pending.pop(stale).release()
            for index in range(first + len(pending), min(first + ahead, count)):
                pending[self.failures, index] = launch(index)
            return self.gather([pending.pop((self.failures, first))])[0]

        try:
            for first in range(count):
                yield self.retry(partial(take, first))
        finally:
            for future in pending.values():
                future.release()

    def retry(self, work: Callable[[], T]) -> T:
        """`work` launches tasks on `addresses` and gathers them. It is called again if a worker is lost."""
        for _ in range(TRIES):
            try:
                self._refresh()
                return work()
            except Abandoned as error:
                cause = str(error)
            self.failures += 1
            time.sleep(2 * POLL_SECONDS)  # a dead worker's peers hear of it before the scheduler does
        raise StratError(
            f"the cluster failed {TRIES} times at the same step ({cause}); if the workers' logs show that they ran "
            "out of memory, add workers or give each more"
        )

    def _refresh(self) -> None:
        live = self._live()
        if gone := [worker for worker in self.addresses if worker not in live]:
            self._lost += gone
            self.failures += 1
            self.addresses = [worker for worker in self.addresses if worker in live]
        deadline = time.monotonic() + (REPLACEMENT_SECONDS if self._lost else FIRST_WORKER_SECONDS)
        while not live:
            if time.monotonic() > deadline:
                state = "has lost all its workers" if self._lost else "has no workers"
                raise StratError(f"the scheduler at {self.scheduler} {state}; start one: dask worker {self.scheduler}")
            time.sleep(POLL_SECONDS)
            live = self._live()
        self.addresses = live
        if new := [worker for worker in live if worker not in self._answers]:
            (answers,) = self._finish([self._start(self.client.run, _probe(), workers=new)])
            for worker, answer in answers.items():
                _require_same_version(f"the worker at {worker}", answer)
            self._answers |= answers
        if self._linked != (self.failures, live):
            self._require_links()
            self._linked = self.failures, live

    def _require_links(self) -> None:
        """Dask would try for ever to move data between two workers that reach the scheduler but not each other."""
        (answers,) = self._finish([self._start(self.client.run, _unreachable, self.addresses, workers=self.addresses)])
        self._require_none_left()
        for worker, others in sorted(answers.items()):
            if others:
                raise StratError(
                    f"the worker at {worker} cannot reach {listing(others)}; mend the network between them, or stop "
                    "one of them, and run the fit again"
                )

    def _require_none_left(self) -> None:
        if gone := sorted(set(self.addresses) - set(self._live())):
            raise Abandoned(f"{listing(gone)} left")

    def _live(self) -> list[str]:
        return sorted(self.ask(self.client.nthreads))

    def ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a client method that involves only the scheduler, and give up if that does not answer."""
        deadline = time.monotonic() + SCHEDULER_SECONDS
        if self.client.status == "running":
            call = self._start(method, *arguments, **options)
            while not call.done() and self.client.status == "running" and time.monotonic() < deadline:
                concurrent.futures.wait([call], POLL_SECONDS)
            if not call.cancel() and not isinstance(call.exception(), _BROKEN) and self.client.status == "running":
                return call.result()
        raise StratError(f"lost the connection to the scheduler at {self.scheduler}; start it again, and then this fit")

    def _start(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> concurrent.futures.Future[Any]:
        """Run a method of the client on its own event loop, which leaves this thread free to watch."""

        async def call() -> Any:
            # The client's methods return awaitables when they are called from its loop.
            return await method(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)

    def _finish(self, calls: list[concurrent.futures.Future[Any]], tick: Callable[[], None] | None = None) -> list[Any]:
        """Wait for the calls, unless a worker is lost. They are never cancelled, as Dask would log errors for that."""
        try:
            while True:
                done, waiting = concurrent.futures.wait(calls, POLL_SECONDS, concurrent.futures.FIRST_EXCEPTION)
                values = [call.result() for call in calls if call in done]
                if not waiting:
                    return values
                self._require_none_left()
                if tick:
                    tick()
        except _BROKEN as error:
            raise Abandoned(str(error) or type(error).__name__) from None


def new_key(purpose: str) -> str:
    return f"stratdsl_{purpose.lstrip('_')}-{uuid.uuid4().hex}"


# The scheduler keeps a task's arguments for as long as the task, so larger ones are scattered to a worker.
INLINE_BYTES = 200_000


class Persisted:
    """A value that `make` puts on a worker, again if that is lost. Consecutive `turn`s go to different workers."""

    def __init__(self, workers: Workers, make: Callable[[str], Future], turn: int = 0) -> None:
        self._workers, self._make, self._turn = workers, make, turn
        self._placed: tuple[str, Future] | None = None
        self._failures = 0

    def placed(self) -> tuple[str, Future]:
        if self._placed is None or not self._valid(*self._placed):
            worker = self._workers.addresses[self._turn % len(self._workers.addresses)]
            self._placed = worker, self._make(worker)
        self._failures = self._workers.failures
        return self._placed

    def _valid(self, worker: str, future: Future) -> bool:
        # After a failure, an unfinished task may be waiting for an argument that is gone.
        running = future.status == "pending" and self._failures == self._workers.failures
        return worker in self._workers.addresses and (future.status == "finished" or running)


class SharedArgument:
    """An argument for many tasks, pickled once, and sent once if it is large."""

    def __init__(self, workers: Workers, value: Any, turn: int = 0) -> None:
        self._pickled = pickled = Pickled.of(value)
        self._persisted = Persisted(workers, lambda worker: workers.scatter(worker, pickled), turn)

    def argument(self) -> Pickled | Future:
        return self._pickled if len(self._pickled.data) < INLINE_BYTES else self._persisted.placed()[1]


def _probe() -> Callable[..., dict[str, Any]]:
    """Return a function that reports a process's version and memory. Being nested, it is sent with its code."""

    def answer(dask_worker: Any = None) -> dict[str, Any]:
        try:
            import stratdsl
            from stratdsl.runtime.machine import Local
        except ImportError:
            return {"version": None}
        facts: dict[str, Any] = {"version": stratdsl.__version__}
        if hasattr(dask_worker, "memory_manager"):  # on the scheduler, Dask passes the scheduler
            facts |= {"host": dask_worker.ip, "limit": dask_worker.memory_manager.memory_limit}
        return facts | {"available": Local().memory()}

    return answer


async def _unreachable(addresses: Sequence[str], dask_worker: Any) -> list[str]:
    """Return the other workers to which this one cannot connect, within Dask's own time limit."""

    async def fails(address: str) -> bool:
        try:
            (await connect(address, **dask_worker.connection_args)).abort()
        except OSError:
            return True
        return False

    others = [address for address in addresses if address != dask_worker.address]
    return list(itertools.compress(others, await asyncio.gather(*map(fails, others))))


def _require_same_version(who: str, answer: Mapping[str, Any]) -> None:
    if (version := answer["version"]) != __version__:
        has = "does not have stratdsl" if version is None else f"has stratdsl {printable(version)}"
        raise StratError(f"{who} {has}; install version {__version__} on the scheduler and on every worker")

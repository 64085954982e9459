"""Connecting to the scheduler that the user named, and offering its cluster as a `Machine`."""

import asyncio
import contextlib
import logging
import re
import ssl
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from distributed import Client, Future, Security
from distributed.comm import connect

from stratdsl.data.columns import Block, Column
from stratdsl.data.readers import Source
from stratdsl.data.table import Table
from stratdsl.errors import StratError, printable, quote
from stratdsl.numerics.arrays import Array
from stratdsl.runtime.cluster.processes import Processes
from stratdsl.runtime.cluster.solving import ClusterStatistics, call
from stratdsl.runtime.cluster.table import ClusterTable, read
from stratdsl.runtime.cluster.workers import SharedArgument, Workers
from stratdsl.runtime.machine import Local, Machine
from stratdsl.solvers.statistics import Statistics
from stratdsl.support.progress import Progress
from stratdsl.terms.losses.summary import Summary

CONNECT_SECONDS = 3.0
_ADDRESS = re.compile(r"(?:(?:tcp|tls|wss?)://)?(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})")


@contextlib.contextmanager
def connected(scheduler: Any, threads: int | None) -> Iterator["Cluster"]:
    cores = Local(threads).threads
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, Client):
            client = _usable(scheduler)
        elif isinstance(scheduler, str) and scheduler == "local":
            processes = stack.enter_context(Processes(threads or max(cores, 2)))
            client = stack.enter_context(dial(processes.address))
        else:
            client = stack.enter_context(dial(_address(scheduler)))
        workers = Workers(client)
        stack.callback(workers.release)
        workers.register()
        yield Cluster(workers)


def _usable(client: Client) -> Client:
    if client.asynchronous:
        raise StratError("the Dask client is asynchronous; pass an ordinary one, or its scheduler's address")
    if client.status != "running":
        raise StratError("the Dask client is closed, or has lost its scheduler; make a new one")
    return client


def _address(scheduler: Any) -> str:
    match = _ADDRESS.fullmatch(scheduler.strip()) if isinstance(scheduler, str) else None
    if match is None or not 0 < int(match[1]) < 65536:
        raise StratError(
            f"{quote(scheduler)} is not a scheduler; give an address such as tcp://host:8786, `local` to start a "
            "cluster on this machine, or in Python a `distributed.Client`"
        )
    return f"tls://{match[0]}" if "://" not in match[0] and Security().require_encryption else match[0]


@contextlib.contextmanager
def dial(address: str) -> Iterator[Client]:
    """Open a client of our own, which does not become the default for the caller's other Dask work."""
    secure = address.startswith(("tls://", "wss://"))
    options = _connection_options(address, secure)
    with _quiet():
        try:
            # In a thread, since a notebook's own thread already runs an event loop.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(asyncio.run, _greet(address, options)).result()
            client = Client(address, timeout=4 * CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # what is raised depends on what listens there
            if isinstance(cause := error.__cause__, ssl.SSLCertVerificationError):
                raise StratError(
                    f"the certificate of the scheduler at {address} is not trusted ({cause.verify_message}); check "
                    "`distributed.comm.tls.ca-file` in Dask's configuration"
                ) from None
            tls = "it must use TLS, and trust this client's certificate" if secure else "if it uses TLS, write tls://"
            detail = "" if isinstance(error, OSError | MemoryError) else f" ({printable(error)[:200]})"
            raise StratError(
                f"no Dask scheduler answers at {address}{detail}; check the address, start one there with "
                f"`dask scheduler`, or use `local` ({tls})"
            ) from None
        try:
            yield client
        finally:
            with contextlib.suppress(OSError):
                client.close()


def _connection_options(address: str, secure: bool) -> dict[str, Any]:
    """Return the client's TLS settings from Dask's configuration, if they suit the address."""
    try:
        options: dict[str, Any] = Security().get_connection_args("client")
    except (OSError, ValueError) as error:
        raise StratError(
            f"cannot load the certificates under `distributed.comm.tls` in Dask's configuration: {printable(error)}"
        ) from None
    if secure and options["ssl_context"] is None:
        raise StratError(
            f"{address} needs certificates; set `ca-file`, `client.cert` and `client.key` under "
            "`distributed.comm.tls` in Dask's configuration"
        )
    if options["require_encryption"] and not secure:
        raise StratError(f"Dask's configuration requires encryption, and {address} has none; write tls://")
    return options


async def _greet(address: str, options: dict[str, Any]) -> None:
    """A client would wait for ever on a port that accepts and says nothing, whatever its timeout."""
    async with asyncio.timeout(CONNECT_SECONDS):
        comm = await connect(address, **options)
        try:
            await comm.write({"op": "identity"})
            if "workers" not in await comm.read():
                raise ValueError("a worker or a nanny does")
        finally:
            comm.abort()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for the failures that are reported here in a sentence."""
    handlers = {
        handler for name in ("distributed", "distributed.client") for handler in logging.getLogger(name).handlers
    }
    with contextlib.ExitStack() as stack:
        for handler in handlers:
            handler.addFilter(mute := lambda record: False)
            stack.callback(handler.removeFilter, mute)
        yield


T = TypeVar("T")


class Cluster(Machine):
    def __init__(self, workers: Workers) -> None:
        self.workers = workers

    def read(self, source: Source, columns: Sequence[Column], progress: Progress) -> Table:
        return read(self.workers, source, columns, progress)

    def summarize(self, table: Table, function: Callable[[Block], Summary], rows: Array) -> Statistics:
        assert isinstance(table, ClusterTable)
        return ClusterStatistics(table.map(function), rows)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        workers, shared = self.workers, SharedArgument(self.workers, function)

        def launch(index: int) -> Future:
            worker = workers.addresses[index % len(workers.addresses)]
            item = SharedArgument(workers, items[index], index)
            return workers.submit(worker, call, shared.argument(), item.argument())

        return workers.stream(launch, len(items), 2 * len(workers.addresses))

    def memory(self) -> float:
        """The shards are of about one size, so the smallest worker sets the limit."""
        return len(self.workers.addresses) * self.workers.memory_each()

    def notes(self) -> list[str]:
        return self.workers.notes()

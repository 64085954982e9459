"""A cluster of processes on this machine, reachable only from it.

Dask's `LocalCluster` imports the caller's script again in each worker, which breaks a script without a
`__main__` guard, and its workers print tracebacks at Ctrl-C. These are plain subprocesses that run this module.
"""

import asyncio
import contextlib
import gc
import logging
import os
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import dask.config
import psutil
from distributed import Scheduler, Security, Worker

from stratdsl.errors import StratError, printable

_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # A paused worker would hold up all the others, and the memory needed is checked before a solve.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False",  # every task is pinned to its worker
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",  # by default an idle process wakes fifty times a second
}


class Processes:
    """A scheduler at `address`, and `count` workers of one thread each."""

    def __init__(self, count: int) -> None:
        self._count, self.workers = count, list[subprocess.Popen[str]]()

    def __enter__(self) -> Self:
        security = Security()
        if security.require_encryption and not (security.tls_scheduler_cert and security.tls_worker_cert):
            raise StratError(
                "Dask's configuration requires encryption, so a local cluster needs certificates for `scheduler` and "
                "`worker` under `distributed.comm.tls`; add them, or leave out the scheduler"
            )
        with contextlib.ExitStack() as self._stack:
            self._folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="stratdsl-")))
            self.scheduler = self._spawn("scheduler")
            self.add_workers(self._count)
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.close()

    @cached_property
    def address(self) -> str:
        return self._address_of(self.scheduler)

    def add_workers(self, count: int) -> None:
        # All start before the address is known, so that their imports overlap.
        new = [self._spawn("worker", str(psutil.virtual_memory().total // self._count)) for _ in range(count)]
        self.workers += new
        for worker in new:
            assert worker.stdin is not None
            with contextlib.suppress(OSError):  # `_address_of` says why it died
                os.write(worker.stdin.fileno(), f"{self.address}\n".encode())
        for worker in new:
            self._address_of(worker)

    def _spawn(self, *arguments: str) -> subprocess.Popen[str]:
        # With the caller's import path, a worker finds the modules that hold the caller's own terms.
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        # Settings made in the caller's own process, such as those of TLS, must hold at both ends.
        inherited = dask.config.serialize({"distributed": {"comm": dask.config.get("distributed.comm")}})
        paths = {"PYTHONPATH": path, "DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        with (self._folder / "log").open("a") as log:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "stratdsl.runtime.cluster.processes", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=os.environ | _SETTINGS | paths | {"DASK_INTERNAL_INHERIT_CONFIG": inherited},
                start_new_session=True,  # Ctrl-C is for the client alone, which may still want a last fit
            )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def _address_of(self, process: subprocess.Popen[str]) -> str:
        assert process.stdout is not None
        if address := process.stdout.readline().strip():
            return address
        last = self.log().strip().rpartition("\n")[2]
        raise StratError(f"the local cluster did not start: {printable(last) or 'a process died'}")

    def log(self) -> str:
        """Return all that the processes have logged, from warnings up."""
        return (self._folder / "log").read_text(errors="replace")


# Without `dashboard_address`, even a node with no dashboard serves its health pages on every interface.
_LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}


async def _serve(role: str, memory: str = "0") -> None:
    """Run one process. It prints its address once ready, and ends with its input, so even if its parent is killed."""
    if role == "scheduler":
        node = await Scheduler(protocol="tls" if Security().require_encryption else "tcp", **_LOOPBACK)
    else:  # a worker first reads the scheduler's address
        node = await Worker(input(), nthreads=1, memory_limit=int(memory), death_timeout=60, **_LOOPBACK)
    gc.freeze()  # or each search for cycles would go through all the libraries' objects
    print(node.address, flush=True)
    os.dup2(2, 1)  # nobody reads the pipe from now on, so a term that prints would fill it
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    asyncio.run(_serve(*sys.argv[1:]))

"""The same fit on a Dask cluster. Only the modules below this one import `distributed`."""

from contextlib import AbstractContextManager
from typing import Any

from stratdsl.errors import require
from stratdsl.runtime.machine import Machine


def open_cluster(scheduler: Any, threads: int | None = None) -> AbstractContextManager[Machine]:
    """`scheduler` is an address, a `distributed.Client`, or "local" for `threads` new workers on this machine."""
    require("distributed", "dask", "a scheduler")
    from stratdsl.runtime.cluster.connection import connected

    return connected(scheduler, threads)

"""One process of a local cluster. It prints its address when it is ready, and ends when its input does.

So it ends with its parent, even one that is killed. A worker first reads the scheduler's address from that input.
"""

import asyncio
import logging
import os
import sys
from typing import Any

from distributed import Scheduler, Security, Worker

# Without `dashboard_address`, even a node with no dashboard serves its health pages on every interface.
_LOOPBACK: dict[str, Any] = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}


async def serve(role: str, memory: str = "0") -> None:
    if role == "scheduler":
        node = await Scheduler(protocol="tls" if Security().require_encryption else "tcp", **_LOOPBACK)
    else:
        node = await Worker(input(), nthreads=1, memory_limit=int(memory), death_timeout=60, **_LOOPBACK)
    print(node.address, flush=True)
    os.dup2(2, 1)  # nobody reads the pipe from now on, so a term that prints would fill it
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    asyncio.run(serve(*sys.argv[1:]))

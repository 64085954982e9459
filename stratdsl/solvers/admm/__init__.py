"""Consensus ADMM, stopped by a duality gap, and finished by Newton steps where it stalls."""

import contextlib
import functools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import ThreadpoolController

from stratdsl.parallel.communicator import Communicator, run_threads
from stratdsl.solvers.admm.loop import Restart, Settings, Watcher, run
from stratdsl.solvers.problem import Problem, Solution
from stratdsl.solvers.shard import Shard, cut
from stratdsl.terms.losses.summary import Summary

__all__ = ["Settings", "Watcher", "assemble", "one_blas_thread", "run", "solve"]

# Below this many packed entries a thread, handing over the interpreter costs more than a second core gains.
_ENTRIES_A_THREAD = 40_000

_BLAS_OWNER = threading.RLock()


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The cores go to shards of the strata, which BLAS's own threads would only fight.

    The limit holds for the whole process, and only the thread that set it can lift it. So while one thread has it,
    the others leave it alone: they would take it for the user's own setting, and restore it for good.
    """
    with contextlib.ExitStack() as stack:
        if _BLAS_OWNER.acquire(blocking=False):
            stack.callback(_BLAS_OWNER.release)
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        yield


def solve(
    problem: Problem,
    data: Summary,
    settings: Settings,
    threads: int = 1,
    restart: Sequence[Restart] | None = None,
    watcher: Watcher | None = None,
) -> Solution:
    """On this machine. `restart` comes from the solution of a problem with the same strata and terms."""
    count = problem.graph.count
    numbers = (count + data.kept_rows) * problem.loss.space.size
    runs = cut(data.strata, count, max(1, min(threads, numbers // _ENTRIES_A_THREAD)))
    if restart is not None and [len(part.theta) for part in restart] != [stop - start for start, stop in runs]:
        restart = None

    def program(comm: Communicator) -> Solution:
        start, stop = runs[comm.rank]
        shard = Shard(problem, data.part(start, stop), stop - start, comm)
        return run(shard, settings, restart[comm.rank] if restart else None, watcher if comm.rank == 0 else None)

    with one_blas_thread():
        return assemble(run_threads(program, len(runs)))


def assemble(parts: Sequence[Solution]) -> Solution:
    """One solution from the team members' own."""
    theta = parts[0].theta if len(parts) == 1 else np.concatenate([part.theta for part in parts])
    errors = None if parts[0].errors is None else np.hstack([np.asarray(part.errors) for part in parts])
    restart = [part.restart for part in parts] if parts[0].restart else None
    return replace(parts[0], theta=theta, errors=errors, restart=restart)

"""Choosing and chaining the solvers: ADMM, and the interior-point method where ADMM stalls."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

from stratdsl.numerics import small
from stratdsl.parallel.communicator import Communicator, run_threads
from stratdsl.solvers.admm.loop import Admm, Restart
from stratdsl.solvers.admm.termination import Termination
from stratdsl.solvers.decomposition.solve import solve_by_blocks
from stratdsl.solvers.handover import Handover
from stratdsl.solvers.problem import ConvergenceCheck, Problem, Solution
from stratdsl.solvers.shard import Shard, cut
from stratdsl.solvers.snapshots import Outlet, SnapshotStore, ThreadOutlet, starts
from stratdsl.terms.losses.summary import Summary

Watcher: TypeAlias = Callable[[ConvergenceCheck], None]

# With fewer packed entries per thread, handing over the interpreter costs more than a second core gains.
_ENTRIES_PER_THREAD = 40_000

_BLAS_OWNER = threading.RLock()


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iterations: int = 5000
    restartable: bool = False  # whether the solution carries a warm start
    polish: bool = False  # whether to go on a little past the tolerance


def solve(
    problem: Problem,
    data: Summary,
    settings: Settings,
    threads: int = 1,
    restart: Sequence[Restart] | None = None,
    watcher: Watcher | None = None,
    store: SnapshotStore | None = None,
) -> Solution:
    """Solve on this machine, with a shard of the strata per thread.

    `restart` is a similar problem's. Without one, the solve starts from the `store`'s latest snapshot.
    """
    runs = shards(problem, data, threads)
    if restart is not None and [len(part.theta) for part in restart] != [stop - start for start, stop in runs]:
        restart = None
    outlets = [ThreadOutlet(store, own) for own in starts(store, runs, not restart)] if store else None

    def watch_blocks(point: ConvergenceCheck) -> None:
        if watcher:
            watcher(point)
        if store and store.due():
            store.keep([])

    def program(comm: Communicator) -> Solution:
        start, stop = runs[comm.rank]
        own, report = data.part(start, stop), watcher if comm.rank == 0 else None
        if solution := run_by_blocks(
            problem, own, stop - start, comm, settings, watch_blocks if comm.rank == 0 else None
        ):
            return solution
        warm, outlet = restart[comm.rank] if restart else None, outlets[comm.rank] if outlets else None
        return run(Shard(problem, own, stop - start, comm), settings, warm, report, outlet)

    with one_blas_thread():
        solution = assemble(run_threads(program, len(runs)))
    if store and store.keeps_last and outlets and not outlets[0].in_use:
        store.keep([])
    return solution


def shards(problem: Problem, data: Summary, threads: int) -> list[tuple[int, int]]:
    """The run of strata that each thread takes."""
    count, space = problem.graph.count, problem.loss.space
    numbers = (count + data.kept_rows) * space.size
    if space.symmetric and space.rows <= small.WIDEST:  # whose arithmetic is cut into more calls
        numbers //= 3
    return cut(data.strata, count, max(1, min(threads, numbers // _ENTRIES_PER_THREAD)))


def run(
    shard: Shard,
    settings: Settings,
    restart: Restart | None = None,
    watcher: Watcher | None = None,
    outlet: Outlet | None = None,
) -> Solution:
    """One shard's part of the solution. Every thread, or worker of a cluster, runs this."""
    theta0, report = shard.theta0(), watcher or (lambda _: None)
    termination = Termination(shard, theta0, settings.tol, settings.max_iterations, settings.polish)
    admm = Admm(shard, theta0, (outlet.restart(shard) if outlet else None) or restart)
    handover = Handover(shard, theta0, termination)

    def save(last: bool = False) -> None:
        if outlet and outlet.wanted(shard.comm, last):
            outlet.give(shard, admm.restart(), len(termination.history), last)

    for residual in admm.iterations():
        checked = termination.observe(residual, admm)
        report(termination.history[-1])
        if checked and handover.due():
            for checkpoint in handover.steps():
                report(checkpoint)
                save()
        # What the interior-point method leaves of a loss with a kink in each row, ADMM would take hours over.
        if termination.over or (handover.ran and shard.term.iterative_prox):
            break
        save()
    save(last=True)
    solution = termination.solution()
    solution.solvers += ("interior_point",) * handover.ran
    solution.restart = admm.restart() if settings.restartable else None
    return solution


def run_by_blocks(
    problem: Problem, data: Summary, count: int, comm: Communicator, settings: Settings, watcher: Watcher | None
) -> Solution | None:
    """The same for a problem that splits into blocks of columns, and else None. It has no warm start."""
    steps = itertools.count(1)

    def report(point: ConvergenceCheck) -> None:
        if watcher:
            watcher(ConvergenceCheck(next(steps), point.residual))

    def run_blocks(shard: Shard, polish: bool) -> Solution:
        return run(shard, replace(settings, restartable=False, polish=polish or settings.polish), watcher=report)

    return solve_by_blocks(problem, data, count, comm, run_blocks)


def assemble(parts: Sequence[Solution]) -> Solution:
    """One solution from the shards' parts."""
    theta = parts[0].theta if len(parts) == 1 else np.concatenate([part.theta for part in parts])
    errors = None if parts[0].errors is None else np.hstack([np.asarray(part.errors) for part in parts])
    restart = [part.restart for part in parts] if parts[0].restart else None
    return replace(parts[0], theta=theta, errors=errors, restart=restart)


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since the cores go to shards of the strata.

    The limit holds for the whole process, and only the thread that set it can lift it. So while one thread has it,
    the others leave it alone: they would take it for the user's own setting, and restore it for good.
    """
    with contextlib.ExitStack() as stack:
        if _BLAS_OWNER.acquire(blocking=False):
            stack.callback(_BLAS_OWNER.release)
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        yield

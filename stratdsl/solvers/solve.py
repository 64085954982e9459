"""Choosing and chaining the solvers: Newton's method where it is quicker, then ADMM, then the interior-point method."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

from stratdsl.parallel.communicator import Communicator, run_threads
from stratdsl.parallel.resources import reuse_freed_memory
from stratdsl.solvers.admm.splitting import WarmStart
from stratdsl.solvers.admm.stiffening import StiffeningLoop
from stratdsl.solvers.decomposition.solve import solve_by_blocks
from stratdsl.solvers.handover import Handover
from stratdsl.solvers.newton import NewtonLoop, is_quicker
from stratdsl.solvers.problem import ConvergenceCheck, Problem, Solution
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard, cut
from stratdsl.solvers.snapshots import Outlet, SnapshotStore, ThreadOutlet, starts
from stratdsl.solvers.stopping.iteration import Iteration
from stratdsl.solvers.stopping.phases import Phases
from stratdsl.terms.losses.summary import Summary

Watcher: TypeAlias = Callable[[ConvergenceCheck], None]

_BLAS_OWNER = threading.RLock()


def solve(
    problem: Problem,
    data: Summary,
    settings: Settings,
    threads: int = 1,
    restart: Sequence[WarmStart] | None = None,
    watcher: Watcher | None = None,
    store: SnapshotStore | None = None,
) -> Solution:
    """Solve on this machine, with a shard of the strata per thread.

    `restart` is a similar problem's. Without one, the solve starts from the `store`'s latest snapshot.
    """
    reuse_freed_memory()
    runs = shards(problem, data, threads)
    if restart is not None and [len(part.theta) for part in restart] != [stop - start for start, stop in runs]:
        restart = None
    outlets = [ThreadOutlet(store, start) for start in starts(store, runs, not restart)] if store else None

    def watch_blocks(point: ConvergenceCheck) -> None:
        if watcher:
            watcher(point)
        if store and store.due():
            store.keep([])

    def program(comm: Communicator) -> Solution:
        start, stop = runs[comm.rank]
        part, reports = data.part(start, stop), comm.rank == 0
        if solution := run_by_blocks(problem, part, stop - start, comm, settings, watch_blocks if reports else None):
            return solution
        warm = restart[comm.rank] if restart else None
        outlet = outlets[comm.rank] if outlets else None
        return run(Shard(problem, part, stop - start, comm), settings, warm, watcher if reports else None, outlet)

    is_wide = problem.loss.space.cone_order >= settings.threaded_columns
    with one_blas_thread(threads // len(runs) if is_wide else 1):
        solution = assemble(run_threads(program, len(runs)))
    if store and store.keeps_last and outlets and not outlets[0].in_use:
        store.keep([])
    return solution


def shards(problem: Problem, data: Summary, threads: int) -> list[tuple[int, int]]:
    """The run of strata that each thread takes."""
    count, space = problem.graph.count, problem.loss.space
    numbers = (count + data.kept_rows // 8) * space.size  # a step of Newton's method has many products for each pass
    if space.is_small_matrix:  # whose arithmetic is cut into more calls
        numbers //= 3
    return cut(data.strata, count, max(1, min(threads, numbers // Settings().entries_per_thread)))


def run(
    shard: Shard,
    settings: Settings,
    restart: WarmStart | None = None,
    watcher: Watcher | None = None,
    outlet: Outlet | None = None,
) -> Solution:
    """One shard's part of the solution. Every thread, or worker of a cluster, runs this."""
    if shard.term.iterative_prox:
        # ADMM would take hours over a loss with a kink in each row, or over what the other method leaves of it.
        settings = replace(settings, handover_at=1, resumes=False)
    start = (outlet.restart(shard) if outlet else None) or restart
    theta0 = shard.theta0() if start is None or start.theta0 is None else start.theta0
    phases, handover = Phases(shard, theta0, settings), Handover(shard, theta0, settings)
    standing, solvers = phases.standing, []
    loop: Iteration

    def report() -> None:
        if watcher:
            watcher(standing.history[-1])

    def save(last: bool = False) -> None:
        if outlet and outlet.wanted(shard.comm, last):
            outlet.give(shard, loop.warm_start(), standing.iterations, last)

    # A start with penalties comes from ADMM, and so from a problem on which Newton's method stalled.
    tries_newton = settings.newton and not (start and start.penalties) and is_quicker(shard, settings)
    for method in (NewtonLoop, StiffeningLoop) if tries_newton else (StiffeningLoop,):
        if (loop := method(shard, theta0, start, settings)).stalled:
            continue
        phases.follow(loop)
        solvers.append(loop.name)
        while True:
            checked = phases.observe(loop.step())
            report()
            if checked and method is StiffeningLoop and handover.due(standing.outlook()):
                for _ in handover.steps(phases):
                    report()
                    save()
            if standing.over or loop.stalled or (handover.ran and not settings.resumes):
                break
            save()
            loop.advance()
        if standing.over:
            break
    save(last=True)
    solution = phases.solution((*solvers, "interior_point") if handover.ran else tuple(solvers))
    solution.restart = loop.warm_start() if settings.restartable else None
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

    return solve_by_blocks(problem, data, count, comm, settings, run_blocks)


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
def one_blas_thread(or_up_to: int = 1) -> Iterator[None]:
    """Hold BLAS to one thread, since the cores go to shards of the strata, or to those that a shard may have.

    The limit holds for the whole process, and only the thread that set it can lift it. So while one thread has it,
    the others leave it alone: they would take it for the user's own setting, and restore it for good.
    """
    with contextlib.ExitStack() as stack:
        if _BLAS_OWNER.acquire(blocking=False):
            stack.callback(_BLAS_OWNER.release)
            blas = _pools().select(user_api="blas")
            stack.enter_context(blas.limit(limits=min([or_up_to, *(pool["num_threads"] for pool in blas.info())])))
        yield

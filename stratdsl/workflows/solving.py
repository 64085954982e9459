"""The one place where a compiled problem is solved, for every workflow and on every machine."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from stratdsl.compiler.building import Compiled
from stratdsl.diagnostics.soundness import refuse_collapse, require_bounded
from stratdsl.solvers import crosscheck, reference
from stratdsl.solvers.dispersion import solve_with_size
from stratdsl.solvers.em.majorization import Majorization
from stratdsl.solvers.em.point import MAX_STEPS, Restart
from stratdsl.solvers.problem import ALLOWED_ERROR, ConvergenceCheck, Problem, Solution
from stratdsl.solvers.solve import Settings, Watcher, one_blas_thread
from stratdsl.solvers.statistics import Statistics
from stratdsl.support.progress import QUIET, Progress

if TYPE_CHECKING:
    from stratdsl.runtime.checkpoints.checkpointing import Checkpointer

DEFAULT_ITERATIONS = 5000
_CHEAP = 50_000  # about a millisecond an iteration


def solve(
    compiled: Compiled,
    progress: Progress = QUIET,
    restart: Any = None,
    restartable: bool = False,
    watcher: Watcher | None = None,
    store: "Checkpointer | None" = None,
    accuracy: float = ALLOWED_ERROR,
) -> Solution:
    """Solve by the plan's solver, from an earlier solution's `restart` if given. `watcher` replaces the bar."""
    statistics, solver, size = compiled.statistics, compiled.plan.solver, compiled.problem.loss.space.size
    if solver.name == "cvxpy":
        reference.require_small(compiled.problem, compiled.kept_rows)
    with one_blas_thread():
        require_bounded(compiled)
    problem = replace(compiled.problem, scale=compiled.scale, accuracy=accuracy)
    deferring = store.deferring_interrupts() if store else contextlib.nullcontext()
    if not problem.loss.convex:
        with progress.iterations(solver.tol * problem.scale) as bar, one_blas_thread(), deferring:
            return _solve_in_steps(compiled, problem, restart, watcher or bar, store)
    if solver.name == "cvxpy":
        return _by_cvxpy(compiled, problem, statistics)
    cheap = problem.graph.count * size**1.5 + compiled.kept_rows * size <= _CHEAP
    limit = solver.max_iterations or DEFAULT_ITERATIONS
    settings = Settings(solver.tol, limit, restartable, cheap and not restartable, newton=solver.name == "auto")
    with progress.iterations(solver.tol * problem.scale) as bar, deferring:
        return statistics.solve(problem, settings, restart, watcher or bar, store)


def _by_cvxpy(compiled: Compiled, problem: Problem, statistics: Statistics) -> Solution:
    solver = compiled.plan.solver
    run = partial(reference.solve, problem, tol=solver.tol, max_iterations=solver.max_iterations)
    return statistics.apply(partial(crosscheck.with_errors, problem, statistics.apply(run), solver.tol))


def _solve_in_steps(
    compiled: Compiled, problem: Problem, restart: Any, watcher: Watcher | None, store: "Checkpointer | None"
) -> Solution:
    """`max_iterations` limits each convex solve, and also how many there are."""
    solver, done = compiled.plan.solver, 0
    limit = solver.max_iterations or DEFAULT_ITERATIONS

    def watch(point: ConvergenceCheck) -> None:
        if watcher:
            watcher(ConvergenceCheck(done + point.iteration, point.residual))

    def convex(problem: Problem, statistics: Statistics, tol: float, restart: Any) -> Solution:
        nonlocal done
        if solver.name == "cvxpy":
            return _by_cvxpy(compiled, problem, statistics)
        settings = Settings(tol, limit, restartable=True, newton=solver.name == "auto")
        solution = statistics.solve(problem, settings, restart, watcher and watch, store)
        done += solution.iterations
        return solution

    if problem.loss.shared == "size":
        from stratdsl.uncertainty.system import leverages

        of_rows = partial(leverages, compiled.weighting == "frequency")
        return solve_with_size(problem, compiled.batches(compiled.rows), convex, solver.tol, restart, of_rows)
    if store:
        store.keeps_last = False
        restart = Restart(None, store.outer[1]) if store.outer else restart
    stepped = store.note_step if store else None
    majorization = Majorization(problem, compiled.batches(compiled.rows), convex, solver.tol, restart, stepped)
    solution = majorization.solve(min(limit, MAX_STEPS))
    if not solution.status.converged:
        refuse_collapse(compiled, solution.theta, majorization.collapsed)
    if store:
        store.note_step(solution.restart.point, last=True)
    return solution


def cross_check(compiled: Compiled, solution: Solution, asked: bool) -> dict[str, Any] | None:
    """Return the other backend's verdict. Unless asked for, it is skipped if it would take over about two seconds."""
    problem, statistics = replace(compiled.problem, scale=compiled.scale), compiled.statistics
    tol = compiled.plan.solver.tol
    if solution.last_convex is not None:
        statistics, solution = solution.last_convex
    if solution.backend == "cvxpy":
        ours = statistics.solve(problem, Settings(tol, DEFAULT_ITERATIONS))
        return crosscheck.compare(problem, ours, solution, tol)
    if not asked and reference.seconds(problem, compiled.kept_rows) > crosscheck.UNASKED_SECONDS:
        return None
    return statistics.apply(partial(crosscheck.cross_check, problem, solution, tol, 120.0 if asked else 2.0))

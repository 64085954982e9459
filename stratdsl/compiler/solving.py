"""Running a compiled problem: the common model, the chosen backend, and the cross-check."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.compiler.soundness import require_bounded
from stratdsl.solvers import admm, crosscheck, reference
from stratdsl.solvers.problem import Problem, Solution, Solver
from stratdsl.support.progress import QUIET, Progress
from stratdsl.terms.losses.summary import Summary

DEFAULT_ITERATIONS = 5000
_CHEAP = 50_000  # about a millisecond an iteration


@dataclass(frozen=True)
class Solved:
    problem: Problem
    solution: Solution
    common: Callable[[], Solution]  # solved when it is first needed


def solve(
    compiled: Compiled, solver: Solver, progress: Progress = QUIET, restart: Any = None, restartable: bool = False
) -> Solved:
    statistics, loss = compiled.statistics, compiled.problem.loss
    if solver.name == "cvxpy":
        reference.require_small(compiled.problem, compiled.kept_rows)
    with admm.one_blas_thread():
        require_bounded(compiled)
    everything = np.zeros(compiled.problem.graph.count, np.intp)
    common = cache(lambda: statistics.apply(partial(_solve_common, compiled.problem, solver.tol), everything))
    scale = loss.scale or statistics.apply(partial(loss.scale_at, common().theta), everything)
    problem = replace(compiled.problem, scale=scale)
    if solver.name == "cvxpy":
        run = partial(reference.solve, problem, tol=solver.tol, max_iterations=solver.max_iterations)
        tested = partial(crosscheck.with_errors, problem, statistics.apply(run), solver.tol)
        return Solved(problem, statistics.apply(tested), common)
    cheap = problem.graph.count * loss.space.size**1.5 + compiled.kept_rows * loss.space.size <= _CHEAP
    settings = admm.Settings(
        solver.tol, solver.max_iterations or DEFAULT_ITERATIONS, restartable, cheap and not restartable
    )
    with progress.iterations(solver.tol * scale) as watcher:
        return Solved(problem, statistics.solve(problem, settings, restart, watcher), common)


def _solve_common(problem: Problem, tol: float, pooled: Summary) -> Solution:
    """A held-out score errs by about the square root of the gap, so this small problem is solved more tightly."""
    return admm.solve(problem.common(pooled), pooled, admm.Settings(min(max(tol / 1000, 1e-11), 1e-6), 1000))


def check(compiled: Compiled, solved: Solved, tol: float, asked: bool) -> dict[str, Any] | None:
    """The other backend's verdict. Unasked, only on a problem small enough for it to take about two seconds."""
    problem, statistics = solved.problem, compiled.statistics
    if solved.solution.backend == "cvxpy":
        ours = statistics.solve(problem, admm.Settings(tol, DEFAULT_ITERATIONS))
        return crosscheck.compare(problem, ours, solved.solution, tol)
    if not asked and reference.seconds(problem, compiled.kept_rows) > crosscheck.UNASKED_SECONDS:
        return None
    return statistics.apply(partial(crosscheck.cross_check, problem, solved.solution, tol, 120.0 if asked else 2.0))

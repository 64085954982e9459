"""The cvxpy reference: the problem written from each term's own expression, with none of ADMM's arithmetic."""

import concurrent.futures
import contextlib
import io
import math
import signal
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratdsl.errors import StratError, plural
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.parallel.communicator import Serial, cancellation_check
from stratdsl.solvers.feasible import restore, tidy
from stratdsl.solvers.problem import Problem, Solution, Status
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.summary import Summary

_MOST_ITERATIONS = 2**31 - 1  # the solvers count them in 32 bits
_MOST_SECONDS = 600
# The cone solvers' usual accuracy meets this `tol`. For a smaller one they work harder, and their gap is checked.
USUAL_TOL = 1e-6
_STDOUT = threading.Lock()


def seconds(problem: Problem, rows: int, strata: int | None = None) -> float:
    """A rough forecast of the reference's time. `rows` counts only if the loss keeps its rows."""
    space, count = problem.loss.space, strata or problem.graph.count
    edges = problem.graph.edge_count * count / problem.graph.count
    if space.cone_order:
        cones = count * (1 + sum(term.sees_border for term in problem.regularizers))
        of_strata = cones * (0.012 + 6e-5 * space.cone_order**3) * (1 + count / 1000)
    else:
        of_strata = 1e-4 * count * space.size * (1 + space.size / 20) * (1 + count / 5000)
    outputs = math.prod(space.shape[1:])
    dense = count * space.size * problem.basis.rank if problem.basis else 0
    if problem.graph.interactions not in (1, math.inf):  # each difference reads every stratum
        dense += round(edges * count * space.size / 4)
    return of_strata + 4e-5 * edges * space.size + 3e-4 * rows * outputs + 2e-5 * dense


@dataclass
class CvxpyProblem:
    problem: Any  # cvxpy's
    theta: Expression  # (strata, entries), row by row
    variable: Expression


def formulate(problem: Problem, data: Summary, free: Array | None = None, held: Array | None = None) -> CvxpyProblem:
    """The whole problem, or the part that depends on the strata `free`, with the rest at their values in `held`."""
    import cvxpy as cp
    import scipy.sparse

    space, graph, loss = problem.loss.space, problem.graph, problem.loss
    strata = np.arange(graph.count) if free is None else free
    # One variable for each distinct entry, in units of its typical size.
    positions = space.expand(np.arange(space.size)[None]).ravel()
    spread = scipy.sparse.csr_array((np.ravel(loss.typical()), (positions, np.arange(len(positions)))))
    if problem.basis is None:
        variable = distinct = cp.Variable((len(strata), space.size))
    else:
        variable = cp.Variable((problem.basis.rank, space.size))
        distinct = problem.basis.vectors * math.sqrt(graph.count) @ variable
        if not space.is_coupled.all():
            distinct = cp.hstack([distinct[:, :-1], cp.Variable((graph.count, 1))])
    theta = distinct @ spread
    objective, constraints = loss.expression(theta, data if free is None else data.take(free))
    seen = np.flatnonzero(space.is_penalized[positions])
    for term in problem.regularizers:
        expression = term.expression(theta if term.sees_border or not space.bordered else theta[:, seen])
        if isinstance(expression, list):
            constraints += expression
        else:
            objective += expression
    coupled = np.flatnonzero(problem.coupled[positions])
    for part in problem.parts:
        directions = (part.directions / space.stretch[:, None])[positions[coupled]]
        for stencil in part.graph.differences:
            touching = np.flatnonzero(np.isin(stencil.nodes, strata).any(axis=1))
            if not (len(touching) and len(coupled)):
                continue
            signs = stencil.signs(graph.count)[touching].tocsc()
            differences = signs[:, strata] @ theta[:, coupled]
            if held is not None:
                others = np.setdiff1d(stencil.nodes[touching], strata)
                differences += signs[:, others] @ held[others].reshape(len(others), len(positions))[:, coupled]
            if directions.size:
                along = differences @ scipy.sparse.csc_array(directions)
                differences = along if part.is_scale else differences - along @ scipy.sparse.csc_array(directions.T)
            objective += problem.coupling.on(space).expression(differences, stencil.weights[touching])
    return CvxpyProblem(cp.Problem(cp.Minimize(objective), constraints), theta, variable)


def run(formulation: CvxpyProblem, problem: Problem, tol: float, max_iterations: int | None, limit: float) -> Status:
    """Clarabel is the more accurate, but its cost grows as the sixth power of a matrix's size; SCS takes the rest."""
    import cvxpy as cp

    space, posed = problem.loss.space, formulation.problem
    solvers = {cp.CLARABEL: _clarabel, cp.SCS: _scs}
    for name in [cp.SCS] if space.cone_order > 12 else solvers:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                data, chain, inverse = posed.get_problem_data(name, solver_opts={})
                result, gap = solvers[name](data, chain.solver, tol, max_iterations, limit)
                posed.unpack_results(result, chain, inverse)
        except cp.SolverError:
            continue
        if gap is not None:
            return Status.OPTIMAL if tol >= USUAL_TOL or gap <= tol * problem.scale else Status.INACCURATE
        if max_iterations and (posed.solver_stats.num_iters or 0) >= max_iterations:
            return Status.MAX_ITERATIONS
    return Status.INACCURATE


def _clarabel(data: Any, interface: Any, tol: float, iterations: int | None, limit: float) -> tuple[Any, float | None]:
    """Clarabel's result, and its duality gap if it converged.

    Clarabel looks for no signals and discards what its callback raises. So it runs in another thread, while this one
    waits for Ctrl-C or a cancellation, and then stops it at the end of the iteration.
    """
    import clarabel
    import scipy.sparse
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    usual, stop = USUAL_TOL / 100, threading.Event()
    options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), min(max(tol / 100, 1e-14), usual))
    iterations = min(iterations or 200, _MOST_ITERATIONS)
    settings = interface.parse_solver_opts(False, options | {"max_iter": iterations, "time_limit": limit})
    quadratic = scipy.sparse.triu(data.get("P", scipy.sparse.csc_array((data["c"].size,) * 2))).tocsc()

    def solve_via_data() -> Any:
        cones = dims_to_solver_cones(data["dims"])
        solver = clarabel.DefaultSolver(quadratic, data["c"], data["A"], data["b"], cones, settings)
        solver.set_termination_callback(lambda _: stop.is_set())
        return solver.solve()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # a thread that is interrupted while it starts would not be waited for
        try:
            call = pool.submit(solve_via_data)
            while not concurrent.futures.wait([call], 0.1).done:
                cancellation_check.get()()
        finally:
            stop.set()
    result = call.result()
    gap = abs(result.obj_val - result.obj_val_dual)
    # Where it stalls between its usual accuracy and a higher one, SCS would do no better.
    close = max(result.r_prim, result.r_dual, gap / max(1, abs(result.obj_val))) <= usual
    accepted = ("Solved", "AlmostSolved") if close else ("Solved",)
    return result, gap if str(result.status) in accepted else None


def _scs(data: Any, interface: Any, tol: float, iterations: int | None, limit: float) -> tuple[Any, float | None]:
    """SCS's result, and its duality gap if it converged."""
    import scs

    options = {
        "eps": min(max(tol / 100, 1e-10), 1e-7),
        "max_iters": min(iterations or 50_000, _MOST_ITERATIONS),
        "time_limit_secs": limit,
    }
    with _STDOUT, contextlib.redirect_stdout(io.StringIO()):  # SCS prints some warnings even when told to be quiet
        result = interface.solve_via_data(data, False, False, options)
    if result["info"]["status_val"] == scs.SIGINT:
        # SCS took the signal for itself, and cvxpy would report that as a failure to solve.
        signal.raise_signal(signal.SIGINT)
        raise KeyboardInterrupt
    return result, result["info"]["gap"] if result["info"]["status_val"] == scs.SOLVED else None


def require_small(problem: Problem, rows: int) -> None:
    space, count, forecast = problem.loss.space, problem.graph.count, seconds(problem, rows)
    if forecast > _MOST_SECONDS or (space.cone_order and count * space.size > 50_000):
        size = f"{plural(count, 'stratum', 'strata')} of {space.size:,} numbers"
        raise StratError(
            f"{size} is too large for the cvxpy reference, which would take {forecast / 60:,.0f} minutes or more; "
            "use the admm backend, with `solve --cross-check` to have cvxpy check parts of its answer"
        )


def solve(problem: Problem, data: Summary, tol: float, max_iterations: int | None = None) -> Solution:
    """For a problem that has passed `require_small`."""
    formulation = formulate(problem, data)
    return recover(problem, data, formulation, run(formulation, problem, tol, max_iterations, 10 * _MOST_SECONDS), tol)


def recover(problem: Problem, data: Summary, formulation: CvxpyProblem, status: Status, tol: float) -> Solution:
    """A cone solver meets its constraints only nearly, so its answer is made feasible and valued again."""
    shard = Shard(problem, data, problem.graph.count, Serial())
    theta0 = shard.theta0()
    answer = formulation.theta.value
    if answer is None or not np.isfinite(answer).all():
        status, answer = Status.INACCURATE, np.repeat(theta0, shard.count, axis=0)
    theta, objective = restore(shard, np.array(answer).reshape(shard.count, *shard.space.shape), theta0)
    theta, objective = tidy(shard, theta, objective)
    if (
        status is Status.OPTIMAL
        and not abs(objective - formulation.problem.solution.opt_val) <= 10 * tol * problem.scale
    ):
        status = Status.INACCURATE
    stats = formulation.problem.solver_stats
    solvers = (stats.solver_name.lower(),) if stats else ()
    return Solution("cvxpy", solvers, status, theta, objective, None, int(stats.num_iters or 0) if stats else 0)

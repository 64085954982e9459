"""What to tell the user about a solve that proved less than was asked."""

import math
from dataclasses import replace

import numpy as np

from stratdsl.compiler.building import Compiled
from stratdsl.errors import plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.certificate import resolution
from stratdsl.solvers.em.point import MAX_STEPS
from stratdsl.solvers.problem import ALLOWED_ERROR, Solution, Solver, Status
from stratdsl.terms.losses import Loss
from stratdsl.terms.losses.gaussian.tails import LEAST_DF

# Columns this far apart in size are named as a cause, and so are a precision's eigenvalues this far apart.
_DISPARATE, _ILL_CONDITIONED = 1e3, 1e10
_COMMON_UNCONVERGED = "the common model did not converge, so its scores are approximate"


def shortfalls(compiled: Compiled, solution: Solution) -> list[str]:
    """Return warnings about whatever was not proven, each with its likely cure."""
    solver, scale = compiled.plan.solver, compiled.scale
    unproven = [mean for mean in compiled.means if not mean.solution.status.converged]
    notes = [f"for the mean of {quote(m.name)}, {shortfalls(m.compiled, m.solution)[0]}" for m in unproven[:1]]
    if "em" in solution.solvers:
        return notes + _not_stationary(compiled, solution)
    if solution.last_convex and solution.last_convex[1].status is not solution.status:
        return ["not converged: `size` was still changing, so theta is optimal only for the last one; give it a value"]
    if solution.errors is not None and solution.errors.max() > ALLOWED_ERROR:
        notes.append(_inaccurate_strata(compiled, solution))
    elif solution.status is not Status.OPTIMAL:
        reached = "no bound is known on how far it is from the optimum"
        if solution.lower_bound is not None:
            gap = solution.objective - solution.lower_bound
            reached = f"the gap reached is {gap:.3g}, and the tolerance asks for {solver.tol * scale:.3g}"
        cure = _cure(compiled, solution, solver)
        notes.append(f"not converged after {plural(solution.iterations, 'iteration')}: {reached}; {cure}")
    elif solution.lower_bound is None and solution.backend == "admm":
        notes.append(
            "a registered term gives no lower bound, so nothing is proven: the solve stopped on scaled residuals"
        )
    if compiled.recipe.count == 1:
        return notes
    common = compiled.common
    gap = np.inf if common.lower_bound is None else common.objective - common.lower_bound
    if common.status is not Status.OPTIMAL and gap > max(solver.tol, 1e-6) * scale:
        notes.append(_COMMON_UNCONVERGED)
    return notes


def _not_stationary(compiled: Compiled, solution: Solution) -> list[str]:
    """Do the same, for a problem that is not convex."""
    notes = []
    convex = solution.last_convex[1]
    strata = _strata_beyond(solution)
    if not solution.status.converged:
        state = "the objective was still falling"
        if len(strata):
            state = (
                f"{plural(len(strata), 'stratum', 'strata')} may be over {ALLOWED_ERROR:.0%} from a stationary point: "
                f"{compiled.recipe.describe_all(strata)}"
            )
        cure = "add `shrink(...)` to `regularize`, or couple the strata more strongly"
        if solution.status is Status.MAX_ITERATIONS and len(solution.history) < MAX_STEPS:
            cure = f"raise the limit with `solver {solution.backend}(max_iterations = ...)`"
        elif compiled.recipe.loss.pooled.has_holes:
            cure = f"the rows may say too little about a column or pair that is seldom given, so leave it out, {cure}"
        notes.append(f"not converged after {plural(len(solution.history), 'step')} of EM: {state}; {cure}")
    elif len(strata):
        notes.append(_inaccurate_strata(compiled, replace(convex, status=Status.OPTIMAL)))
    if compiled.recipe.count > 1 and not compiled.common.status.converged:
        notes.append(_COMMON_UNCONVERGED)
    if compiled.recipe.loss.predictive.student_df is None and solution.df <= LEAST_DF:
        cause = (
            "the tails are so heavy that the covariance may be infinite, so rely on theta and the correlations, and "
            "not on the variances"
        )
        if norms := [term.name for term in compiled.problem.regularizers if term.sparsifies]:
            cause = f"either {quote(norms[0])} has pulled it down, so give `df` a value, or else {cause}"
        notes.append(f"`df` is at the least that `auto` allows, {LEAST_DF:g}: {cause}")
    return notes


def _strata_beyond(solution: Solution) -> Array:
    """Return the strata whose estimated error is over the one allowed, the worst first."""
    assert solution.errors is not None
    return np.argsort(-solution.errors, kind="stable")[: np.count_nonzero(solution.errors > ALLOWED_ERROR)]


def _inaccurate_strata(compiled: Compiled, solution: Solution) -> str:
    strata = _strata_beyond(solution)
    cure = "couple the strata more strongly, or bring the rows' weights and the columns' units closer together"
    if solution.status is Status.MAX_ITERATIONS:
        cure = f"raise the limit with `solver admm(max_iterations = ...)`, or {cure}"
    cure = cure if solution.backend == "admm" else "use the admm backend"
    count = plural(len(strata), "stratum", "strata")
    named = f"may be over {ALLOWED_ERROR:.0%} from the optimum: {compiled.recipe.describe_all(strata)}"
    if solution.status is Status.OPTIMAL:
        return f"{count} without rows may have no unique value, or else {named}; {cure}"
    return (
        f"not converged after {plural(solution.iterations, 'iteration')}: the objective is within the tolerance, but "
        f"{count} of little curvature {named}; {cure}"
    )


def _cure(compiled: Compiled, solution: Solution, solver: Solver) -> str:
    scale, stopped = compiled.scale, solution.status is Status.MAX_ITERATIONS
    limit = f"raise the limit with `solver {solution.backend}(max_iterations = ...)`"
    if solution.backend != "admm":
        return limit if stopped else "use the admm backend"
    finest = resolution(solution.objective, scale) / scale
    closed = abs(solution.objective - solution.history[-1].lower_bound) <= finest * scale
    if solver.tol < finest < math.inf and (closed or not stopped):
        cure = f"loosen `tol` to {10.0 ** math.ceil(math.log10(finest)):.0e}"
        cure += ", or lower the largest weight" if finest > 1e-9 else ""
        return f"double precision cannot resolve that in an objective of {solution.objective:.3g}, so {cure}"
    if len(strata := _degenerate(compiled, solution.theta)):
        return (
            "the rows leave so little variance in some direction that double precision cannot hold theta in "
            f"{compiled.recipe.describe_all(strata)}, so add `shrink(...)` to `regularize`, or couple the strata more "
            "strongly"
        )
    return (limit if stopped else "loosen `tol`") + _disparity(compiled.recipe.loss)


def _degenerate(compiled: Compiled, theta: Array) -> Array:
    """Return the strata with rows whose theta is all but singular."""
    space, strata = compiled.problem.loss.space, np.flatnonzero(compiled.rows)
    return strata[space.is_ill_conditioned(theta[strata], _ILL_CONDITIONED)] if np.isfinite(theta).all() else strata[:0]


def _disparity(loss: Loss) -> str:
    """Return a second cure, if the columns are in very different units."""
    if not loss.space.shape:
        return ""
    spreads = dict(zip(loss.numeric, np.sqrt(np.diag(loss.pooled.covariance).real).tolist(), strict=True))
    names = sorted((name for name in loss.inputs or loss.numeric if spreads[name] > 0), key=spreads.__getitem__)
    if not names or (ratio := spreads[names[-1]] / spreads[names[0]]) < _DISPARATE:
        return ""
    return (
        f", or put the columns in like units with `prepare standardize(...)`: {quote(names[-1])} varies {ratio:.0e} "
        f"times as much as {quote(names[0])}"
    )

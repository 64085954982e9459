"""Checking one backend's answer with the other. The verdict rests on objectives, as optima need not be unique."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers import reference
from stratdsl.solvers.accuracy import Accuracy
from stratdsl.solvers.problem import Problem, Solution, Status
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.solve import Settings, solve
from stratdsl.terms.losses.summary import Summary

UNASKED_SECONDS = 1.2  # with cvxpy's import, about two
_BLOCKS = 3
_BLOCK_SECONDS = 1.0
# The reference's own accuracy, as a fraction of the problem's scale.
_ACCURACY = 1e-5


def cross_check(problem: Problem, solution: Solution, tol: float, limit: float, data: Summary) -> dict[str, Any]:
    """Of an ADMM solution. `limit` is the seconds that one cvxpy solve may take."""
    tol = max(tol, reference.USUAL_TOL)  # the verdict is no finer than `_ACCURACY`
    try:
        if reference.seconds(problem, data.kept_rows) <= Settings().cross_check_seconds:
            return _whole(problem, data, solution, tol, limit)
        return _blocks(problem, data, solution, tol, limit)
    except StratError as error:
        return _inconclusive(str(error))


def with_errors(problem: Problem, theirs: Solution, tol: float, data: Summary) -> Solution:
    """cvxpy's solution, not called optimal if ADMM puts a stratum that is too light for cvxpy to resolve elsewhere."""
    shard = Shard(problem, data, problem.graph.count, Serial())
    if theirs.status is not Status.OPTIMAL:
        return theirs
    accuracy, allowed = Accuracy(shard, shard.theta0(), theirs.theta), problem.accuracy
    unique = (shard.term.weights > 0) | (shard.edge_norm is None and shard.graph.links != {})
    light = unique & (accuracy.least * accuracy.unit * allowed**2 < 1e-11 * problem.scale)
    if not light.any() or (ours := solve(problem, data, Settings(tol))).status is not Status.OPTIMAL:
        return theirs
    errors = np.where(light, accuracy.errors(ours.theta, [theirs.theta]) / 4, 0)
    return replace(theirs, errors=errors, status=Status.INACCURATE) if errors.max() > allowed else theirs


def compare(problem: Problem, ours: Solution, theirs: Solution, tol: float) -> dict[str, Any]:
    """Two solutions of the whole problem, ADMM's first."""
    if theirs.status is not Status.OPTIMAL:
        return _inconclusive("cvxpy did not solve the problem accurately in the time allowed")
    difference = ours.objective - theirs.objective
    allowed = (tol + _ACCURACY) * problem.scale
    if abs(difference) <= allowed:
        verdict, reason = "agree", f"the objectives differ by {abs(difference):.2g}"
    elif difference > 0 and ours.status is Status.OPTIMAL:
        verdict, reason = "disagree", f"cvxpy found an objective {difference:.3g} lower"
    elif difference > 0:
        verdict, reason = "inconclusive", f"ADMM stopped {difference:.3g} above cvxpy's objective"
    else:
        verdict, reason = "inconclusive", f"cvxpy stopped {-difference:.3g} above ADMM's objective"
    seen = _determined(problem)
    distance = _distance(ours.theta.reshape(-1, len(seen))[:, seen], theirs.theta.reshape(-1, len(seen))[:, seen])
    details = {"scope": "whole", "objective": theirs.objective, "difference": difference, "distance": distance}
    return {"verdict": verdict, "reason": reason} | details


def _whole(problem: Problem, data: Summary, solution: Solution, tol: float, limit: float) -> dict[str, Any]:
    formulation = reference.formulate(problem, data)
    theirs = reference.recover(problem, data, formulation, reference.run(formulation, problem, tol, None, limit), tol)
    # Both objectives came from our own formulas, so have cvxpy's expressions value ADMM's theta too.
    value = _value_at(formulation, problem, solution.theta)
    if value is not None and not abs(value - solution.objective) <= _ACCURACY * problem.scale:
        reason = f"cvxpy values ADMM's theta at {value:.9g}, not {solution.objective:.9g}"
        return {"verdict": "disagree", "reason": reason, "scope": "whole"}
    return compare(problem, solution, theirs, tol)


def _value_at(formulation: reference.CvxpyProblem, problem: Problem, theta: Array) -> float | None:
    """Infinite if theta breaks a constraint, and None if the variables are not theta's own entries."""
    if problem.basis is not None:
        return None
    formulation.variable.value = problem.loss.space.entries(theta / problem.loss.typical())
    with np.errstate(all="ignore"):
        broken = any(np.max(c.violation()) > 1e-7 * (1 + np.abs(theta).max()) for c in formulation.problem.constraints)
        return math.inf if broken else float(formulation.problem.objective.value)


def _blocks(problem: Problem, data: Summary, solution: Solution, tol: float, limit: float) -> dict[str, Any]:
    """No block can improve on an optimum, so this can find a fault, but never prove that there is none."""
    if not problem.is_local:
        return _inconclusive("the problem is too large for cvxpy, and its strata cannot be solved a few at a time")
    rows = data.kept_rows / problem.graph.count
    fits = [size for size in (1, 2, 4, 8) if reference.seconds(problem, round(rows * size), size) <= _BLOCK_SECONDS]
    if not fits and reference.seconds(problem, round(rows), 1) > Settings().cross_check_seconds:
        return _inconclusive("even one stratum is too large for cvxpy")
    occupied = np.unique(data.strata)
    gains, distances = [], []
    for seed in np.random.default_rng(0).choice(occupied, min(_BLOCKS, len(occupied)), replace=False):
        free = _neighbourhood(problem, int(seed), max(fits, default=1))
        formulation = reference.formulate(problem, data, free, solution.theta)
        if reference.run(formulation, problem, tol, None, limit) is Status.OPTIMAL:
            seen, optimum = _determined(problem), formulation.problem.solution.opt_val
            distances.append(
                _distance(solution.theta[free].reshape(len(free), -1)[:, seen], formulation.theta.value[:, seen])
            )
            gains.append((_value_at(formulation, problem, solution.theta[free]) or 0.0) - optimum)
    if not gains:
        return _inconclusive("cvxpy did not solve any block accurately")
    details = {"scope": "blocks", "blocks": len(gains), "difference": max(gains), "distance": max(distances)}
    if max(gains) > (tol + _ACCURACY / 10) * problem.scale and solution.status is Status.OPTIMAL:
        return {
            "verdict": "disagree",
            "reason": f"cvxpy lowered the objective by {max(gains):.3g} in one block",
        } | details
    reason = (
        f"too large to re-solve whole; cvxpy gained at most {max(*gains, 0):.2g} on {len(gains)} blocks of "
        "neighbouring strata, which finds no fault but proves nothing"
    )
    return _inconclusive(reason) | details


def _neighbourhood(problem: Problem, seed: int, size: int) -> Array:
    heads, tails, _ = problem.graph.edges
    members = np.array([seed])
    for _ in range(size - 1):
        beside = np.setdiff1d(np.r_[tails[np.isin(heads, members)], heads[np.isin(tails, members)]], members)
        members = np.r_[members, beside][:size]
    return np.sort(members)


def _determined(problem: Problem) -> Array:
    space = problem.loss.space
    return space.expand(space.is_coupled[None]).ravel()


def _distance(ours: Array, theirs: Array) -> float:
    """Relative, in the Frobenius norm."""
    return float(np.linalg.norm(ours - theirs) / np.max([np.linalg.norm(theirs), np.linalg.norm(ours), 1e-300]))


def _inconclusive(reason: str) -> dict[str, Any]:
    return {"verdict": "inconclusive", "reason": reason}

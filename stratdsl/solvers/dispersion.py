"""A negative binomial's `size = auto`: convex solves for theta alternate with estimates of the size."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.em.majorization import ConvexSolver
from stratdsl.solvers.em.point import Point, Restart
from stratdsl.solvers.em.steps import Batches
from stratdsl.solvers.problem import Problem, Solution, Status
from stratdsl.terms.losses.negative_binomial import NegativeBinomialFit
from stratdsl.terms.losses.summary import Summary

Leverages: TypeAlias = Callable[[Problem, Array, Summary], Array]  # of each row, at theta

_MOST_STEPS = 50


def solve_with_size(
    problem: Problem,
    batches: Batches,
    solver: ConvexSolver,
    tol: float,
    restart: Restart | None = None,
    leverages: Leverages | None = None,
) -> Solution:
    """Return the last convex solve, whose bound holds for its own size. That size is the solution's `df`."""
    loss = problem.loss
    assert isinstance(loss, NegativeBinomialFit)
    size, warm = (restart.point.df, restart.convex) if restart else (loss.first_size, None)
    iterations, step, last_gap = 0, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        statistics = batches.summarize(partial(loss.expected, np.zeros(0), size))
        convex = solver(problem, statistics, tol, warm)
        iterations, warm = iterations + convex.iterations, convex.restart
        solution = replace(convex, iterations=iterations, df=size, last_convex=(statistics, convex))
        solution.restart = Restart(warm, Point(np.zeros(0), size))
        if convex.status is not Status.OPTIMAL:
            return solution
        best = statistics.apply(partial(_best_size, problem, leverages, convex.theta))
        variance_ratio = (1 + loss.pooled_mean / best) / (1 + loss.pooled_mean / size)
        if abs(math.log(variance_ratio)) <= max(math.sqrt(tol), 1e-4):
            return solution
        # A larger size weighs the rows more, which raises the next estimate. The secant method allows for that.
        gap = math.log(best / size)
        lengthening = np.clip(step / (last_gap - gap), 0.5, 4) if step and last_gap != gap else 1
        step, last_gap = gap + np.clip((lengthening - 1) * gap, -1, 1), gap
        size *= math.exp(step)
    return replace(solution, status=Status.MAX_ITERATIONS)


def _best_size(problem: Problem, leverages: Leverages | None, theta: Array, data: Summary) -> float:
    """One stratum is left its plain maximum likelihood."""
    assert isinstance(problem.loss, NegativeBinomialFit)
    return problem.loss.best_size(theta, leverages(problem, theta, data) if leverages and len(theta) > 1 else 0.0, data)

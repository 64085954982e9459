"""EM on a stratified problem: each M step is a convex solve, which is made tighter as the steps shrink."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import not_definite
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.em import newton, stationarity
from stratdsl.solvers.em.anderson import AndersonGuide
from stratdsl.solvers.em.loop import Descent, Proposal
from stratdsl.solvers.em.point import Point, Restart
from stratdsl.solvers.em.steps import Batches, ConvexStep
from stratdsl.solvers.problem import ConvergenceCheck, Problem, Solution, Status
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.statistics import Statistics
from stratdsl.terms.losses.gaussian import tails
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.summary import Summary

# Solves a convex problem for some statistics, to a tolerance, from a warm start if there is one.
ConvexSolver: TypeAlias = Callable[[Problem, Statistics, float, Any], Solution]

# A variance is falling to zero if a precision has grown by the first factor, or by the second in a solve that fails.
_COLLAPSED, _COLLAPSING = 1e7, 1e3
_LOOSEST, _FINEST = 1e-3, 1e-13  # tolerances of a convex solve
_LEAST_NOISE = 1e-7  # the relative error that a convex solve is asked for in each stratum
_SOON, _LATER = 2, 12  # the step after which Newton's method guides EM, if that is slow and if it is not
_SHORT = 0.05  # a relative step of EM that is worth a costly Newton step


class Majorization(Descent[ConvexStep]):
    """Steps until every stratum is near a stationary point, and the objective within `tol` of its value there.

    `stepped` is told the best point after each step.
    """

    def __init__(
        self,
        problem: Problem,
        batches: Batches,
        solver: ConvexSolver,
        tol: float,
        restart: Restart | None = None,
        stepped: Callable[[Point], None] | None = None,
    ) -> None:
        assert isinstance(problem.loss, ExpectedFit)
        self._problem, self._loss, self._batches, self._solver = problem, problem.loss, batches, solver
        self._tol, self._stepped, self._occupied = tol, stepped, batches.occupied
        self._df_is_free = self._loss.loss.predictive.student_df is None
        self._start, self._warm = self._first_point(restart), restart and restart.convex
        self._amplification = stationarity.amplification(problem, batches, self._start.df)
        super().__init__(AndersonGuide(self._amplification, self._df_is_free), problem.scale)
        no_rows = {"weight": np.zeros(0), "moment": np.zeros((0, *self._loss.space.shape))}
        self._penalties = Shard(problem, Summary(self._occupied[:0], no_rows, True), len(batches.counts), Serial())
        self._newton_cost = newton.cost(self._penalties, int(batches.counts.sum()))
        self._constant = sum(batches.scan(self._loss.constant))
        self._convex_tol = _LOOSEST
        self._convex_status = Status.OPTIMAL  # of the latest step
        self._iterations, self._solvers, self._history = 0, {"em": None}, list[ConvergenceCheck]()
        self._errors = np.full(len(self._occupied), math.inf)
        self._first_covariances = np.zeros(0)
        self._growth = np.ones(len(self._occupied))  # of each precision since the first step

    def solve(self, max_steps: int) -> Solution:
        status = self.run(self._start, max_steps)
        if status is Status.INACCURATE and self._convex_status is not Status.OPTIMAL:
            status = self._convex_status
        best = self.best
        errors = np.zeros(len(self._batches.counts)) if best.convex.errors is None else best.convex.errors.copy()
        errors[self._occupied] = self._errors
        return replace(
            best.convex,
            solvers=tuple(self._solvers),
            status=status,
            theta=self._loss.with_best_corners(best.convex.theta, self._occupied),
            objective=best.objective,
            lower_bound=None,
            iterations=self._iterations,
            history=self._history,
            errors=errors,
            restart=Restart(self._warm, best.point),
            df=best.point.df,
            last_convex=(best.statistics, best.convex),
        )

    @property
    def collapsed(self) -> Array:
        """The strata in which the solve was taking a variance to zero."""
        return self._occupied[self._growth > max(_COLLAPSING, self._growth.max() / _COLLAPSING)]

    def _first_point(self, restart: Restart | None) -> Point:
        shape, df = (len(self._occupied), *self._loss.space.shape), self._loss.loss.pooled.df
        if restart is not None and restart.point.theta.shape == shape:
            return Point(restart.point.theta, restart.point.df if self._df_is_free else df)
        return Point(np.broadcast_to(self._loss.pooled_theta, shape), df)

    def step(self, start: Point) -> ConvexStep:
        """Minimize the convex function that touches the objective at `start`, and then the objective over df."""
        statistics = self._batches.summarize(partial(self._loss.expected, start.theta, start.df))
        convex = self._solve_convex(statistics)
        if not self._is_usable(convex):
            self._convex_status = convex.status
            self._warm = self.best.convex.restart if self.count else convex.restart
            return ConvexStep(start, start, math.inf, 0.0, statistics, convex)
        self._convex_status, self._warm = Status.OPTIMAL, convex.restart
        theta = self._loss.with_best_corners(convex.theta, self._occupied)
        precisions, search = theta[self._occupied], tails.DfSearch(start.df, self._df_is_free)
        df, loss = search.best(np.sum(list(self._batches.scan(partial(self._loss.losses, precisions, search))), axis=0))
        noise = 0.0 if convex.errors is None else float(convex.errors[self._occupied].max())
        objective = loss + self._constant + self._penalties.objective(theta)
        return ConvexStep(start, Point(precisions, df), objective, noise, statistics, convex)

    def _solve_convex(self, statistics: Statistics) -> Solution:
        """To a gap that is well below the objective's last fall, and an error that is well below the last step."""
        noise = max(self.guide.allowed_noise(self.change, self._problem.accuracy), _LEAST_NOISE)
        gap = max(abs(self.fall) / self.scale, self._tol / self._amplification) / 10
        self._convex_tol = max(min(self._convex_tol, noise**2 / 4, gap), _FINEST)
        convex = self._solver(replace(self._problem, accuracy=noise), statistics, self._convex_tol, self._warm)
        self._iterations += convex.iterations
        self._solvers |= dict.fromkeys(convex.solvers)
        return convex

    def _is_usable(self, convex: Solution) -> bool:
        """A solve that was asked for more than the arithmetic allows will do if it closed the model's own gap."""
        if not math.isfinite(convex.objective) or not_definite(convex.theta[self._occupied]).any():
            return False
        gap = math.inf if convex.lower_bound is None else convex.objective - convex.lower_bound
        closed_gap = gap <= max(self._tol, self._convex_tol) * self.scale and convex.errors is not None
        return convex.status is Status.OPTIMAL or closed_gap

    def next_start(self, step: ConvexStep) -> Point | Status:
        best = self.best
        if best is not step and step.start is best.point:  # a plain step can rise only by the gap of its convex solve
            self._convex_tol /= 100
        self._history.append(ConvergenceCheck(self._iterations, self.change, best.objective))
        if self._stepped:
            self._stepped(best.point)
        if not self.count:
            self._first_covariances = np.linalg.inv(step.point.theta)
        if not self._loss.confined(self._problem.regularizers):
            self._growth = np.einsum("kij,kji->k", self._first_covariances, best.point.theta) / self._loss.space.rows
            if self._growth.max() > _COLLAPSED:
                return Status.INACCURATE
        proposal = self.guide.propose(step, best, abs(self.fall))
        if isinstance(self.guide, AndersonGuide) and self._wants_newton(self._is_near(proposal)):
            self.guide = newton.NewtonGuide(self._problem, self._batches)
            proposal = self.guide.propose(step, best, abs(self.fall))
        self._errors = proposal.errors
        return Status.STATIONARY if self._is_near(proposal) else proposal.start

    def _is_near(self, proposal: Proposal) -> bool:
        gap = max(self._tol * self.scale, self._amplification * self.rounding)
        return bool(proposal.errors.max() <= self._problem.accuracy and proposal.remaining <= gap)

    def _wants_newton(self, is_near: bool) -> bool:
        is_cheap = self._newton_cost <= newton.CHEAP
        if is_near:  # holes can hide a slow direction from any count of cells, so a cheap Newton step has the last word
            return is_cheap and self._loss.loss.pooled.has_holes
        is_slow = self.count >= (_SOON if self._amplification > stationarity.SLOW else _LATER)
        is_stuck = self.count >= _LATER and self.change < _SHORT
        return (is_slow and is_cheap) or (is_stuck and self._newton_cost <= newton.AFFORDABLE)

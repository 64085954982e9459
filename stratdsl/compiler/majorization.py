"""A loss that is not convex, solved as a sequence of convex ones that lie above it: accelerated EM.

See "Missing cells and heavy tails" in docs/mathematics.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.recipe import Recipe
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.extrapolation import Extrapolation
from stratdsl.numerics.linalg import not_definite
from stratdsl.parallel.communicator import Serial
from stratdsl.runtime.machine import Machine, Statistics
from stratdsl.solvers.accuracy import allowed_error
from stratdsl.solvers.em import newton
from stratdsl.solvers.em.point import Point, Restart
from stratdsl.solvers.em.stationarity import Whitening, amplification, count_pairs, relative_change
from stratdsl.solvers.problem import ConvergenceCheck, Problem, Solution, Status
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.base import Batch
from stratdsl.terms.losses.gaussian import tails
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.summary import Summary

# Solves a convex problem for some statistics, to a tolerance, from a warm start if there is one.
ConvexSolver: TypeAlias = Callable[[Problem, Statistics, float, Any], Solution]

# A variance is falling to zero if a precision has grown by the first factor, or by the second in a solve that fails.
_COLLAPSED, _COLLAPSING = 1e7, 1e3
_LOOSEST, _FINEST = 1e-3, 1e-13  # tolerances of a convex solve
_FINEST_ERROR = 1e-7  # that a convex solve is asked for in each stratum
_ROUNDING = 1e-13  # the share of the objective below which a change in it means nothing
_PATIENCE = 25  # steps in a row that neither lower the objective nor shorten
_SLOW = 20.0  # the amplification above which EM is slow
_MOST_SEEN = 1e4  # amplification; beyond it, the steps differ by little but the errors of their convex solves
_SOON, _LATER = 2, 12  # the step after which Newton's method guides it, if it is slow and if it is not
_SHORT = 0.05  # a relative step of EM that is worth a costly Newton step
_NEWTON_MARGIN, _DF_GAIN = 2.0, 10.0  # by which the Newton step, and the last change in log df, understate the error
_BATCH = "batch"


@dataclass(frozen=True)
class Step:
    """A convex problem's solution, with the true objective there."""

    start: Point  # where the convex problem touches the true one
    statistics: Statistics
    convex: Solution
    point: Point
    objective: float
    noise: float = 0.0  # the convex solve's largest error in a stratum with rows


class Majorization:
    """`rows` counts the `training` rows in each stratum of the problem, which may be the common model's single one."""

    def __init__(self, machine: Machine, recipe: Recipe, training: Table, rows: Array, problem: Problem) -> None:
        assert isinstance(problem.loss, ExpectedFit)
        self._machine, self._rows, self._problem, self._loss = machine, rows, problem, problem.loss
        self._occupied = np.flatnonzero(rows)
        self._table = training.map(partial(_with_batch, recipe, self._occupied if len(rows) > 1 else None))
        self._free = problem.loss.loss.student_df is None
        size = problem.loss.space.shape[0]
        no_rows = Summary(np.zeros(0, np.intp), {"weight": np.zeros(0), "moment": np.zeros((0, size, size))}, True)
        self._penalties = Shard(problem, no_rows, len(rows), Serial())
        self._constant = sum(self._table.scan(partial(_of_batch, self._loss.constant)))
        self.collapsed = np.zeros(0, np.intp)  # the strata in which the last solve was taking a variance to zero

    def solve(
        self,
        solver: ConvexSolver,
        tol: float,
        max_steps: int,
        restart: Restart | None = None,
        stepped: Callable[[Point], None] | None = None,
    ) -> Solution:
        """Step until every stratum is near a stationary point, and the objective within `tol` of its value there.

        `stepped` is told the best point after each step.
        """
        problem, allowed = self._problem, allowed_error(tol)
        at, warm = self._start(restart), restart and restart.convex
        gain, history, solvers = self._amplification(at.df), list[ConvergenceCheck](), dict[str, None]()
        guide: _Anderson | _Newton = _Anderson(gain, self._free)
        cost, has_holes = newton.operations(problem, self._rows.sum()), problem.loss.loss.pooled.has_holes
        best = first = None
        errors, status, iterations, stalled = np.full(len(at.theta), math.inf), Status.MAX_ITERATIONS, 0, 0
        change, fall, shortest, fineness = 1.0, math.inf, math.inf, _LOOSEST
        growth, unconfined = np.ones(len(at.theta)), not self._loss.confined(problem.regularizers)
        for count in range(max_steps):
            error = max(guide.convex_error(change, allowed), _FINEST_ERROR)
            fineness = max(min(fineness, error**2 / 4, max(abs(fall) / problem.scale, tol / gain) / 10), _FINEST)
            step = self._step(solver, at, replace(problem, accuracy=error), fineness, warm)
            warm, iterations = step.convex.restart, iterations + step.convex.iterations
            solvers |= dict.fromkeys(step.convex.solvers)
            if not _certified(step, max(tol, fineness) * problem.scale):
                if best and at is not best.point:
                    guide.judge(False)
                    at, warm = best.point, best.convex.restart
                    continue
                status = Status.INACCURATE if step.convex.status is Status.OPTIMAL else step.convex.status
                best = best or step
                break
            rounding = _ROUNDING * (abs(step.objective) + problem.scale)
            fall = best.objective - step.objective if best else math.inf
            if best and at is not best.point:
                guide.judge(fall >= -rounding)
            elif fall < -rounding:  # a plain step can rise only by the gap of its convex solve
                fineness /= 100
            best = step if best is None or fall >= -rounding else best
            change = float(_distances(step.point, at).max())
            history.append(ConvergenceCheck(iterations, change, best.objective))
            if stepped:
                stepped(best.point)

            first = np.linalg.inv(step.point.theta) if first is None else first
            growth = np.einsum("kij,kji->k", first, best.point.theta) / len(first[0]) if unconfined else growth
            stalled = 0 if fall > rounding or change < shortest / 2 else stalled + 1
            if growth.max() > _COLLAPSED or stalled > _PATIENCE:
                status = Status.INACCURATE
                break
            ahead, errors, left = guide.propose(at, step, best, abs(fall))
            near = errors.max() <= allowed and left <= max(tol * problem.scale, gain * rounding)
            # Holes can hide a slow direction from any count of cells, so a cheap Newton step has the last word.
            wanted = (near and has_holes) or (not near and count >= (_SOON if gain > _SLOW else _LATER))
            stuck = not near and count >= _LATER and change < _SHORT
            if isinstance(guide, _Anderson) and (
                (wanted and cost <= newton.CHEAP) or (stuck and cost <= newton.AFFORDABLE)
            ):
                guide = _Newton(self._table, self._penalties, self._occupied, step)
                ahead, errors, left = guide.propose(at, step, best, abs(fall))
                near = errors.max() <= allowed and left <= max(tol * problem.scale, gain * rounding)
            if near:
                status = Status.STATIONARY
                break
            at, shortest = ahead, min(shortest, change)
        assert best is not None
        self.collapsed = self._occupied[growth > max(_COLLAPSING, growth.max() / _COLLAPSING)]
        estimates = np.zeros(len(self._rows)) if best.convex.errors is None else best.convex.errors.copy()
        estimates[self._occupied] = errors
        return replace(
            best.convex,
            solvers=("em", *solvers),
            status=status,
            theta=self._loss.with_best_corners(best.convex.theta, self._occupied),
            objective=best.objective,
            lower_bound=None,
            iterations=iterations,
            history=history,
            errors=estimates,
            restart=Restart(warm, best.point),
            df=best.point.df,
            last_convex=(best.statistics, best.convex),
        )

    def _start(self, restart: Restart | None) -> Point:
        shape, df = (len(self._occupied), *self._loss.space.shape), self._loss.loss.pooled.df
        if restart is not None and restart.point.theta.shape == shape:
            return Point(restart.point.theta, restart.point.df if self._free else df)
        return Point(np.broadcast_to(self._loss.pooled_theta, shape), df)

    def _amplification(self, df: float) -> float:
        if not self._loss.loss.pooled.has_holes:
            return amplification(self._problem, None, df)
        pairs = self._machine.summarize(self._table, partial(_pairs, self._occupied), self._rows)
        return pairs.apply(partial(amplification, self._problem, df=df))

    def _step(self, solver: ConvexSolver, at: Point, problem: Problem, tol: float, warm: Any) -> Step:
        """Minimize the convex function that touches the objective at a point, and then the objective over df."""
        expected = partial(_expected, self._loss, self._occupied, at)
        statistics = self._machine.summarize(self._table, expected, self._rows)
        convex = solver(problem, statistics, tol, warm)
        if not math.isfinite(convex.objective) or not_definite(convex.theta[self._occupied]).any():
            return Step(at, statistics, convex, at, math.inf)
        theta = self._loss.with_best_corners(convex.theta, self._occupied)
        own, search = theta[self._occupied], tails.DfSearch(at.df, self._free)
        losses = np.sum(list(self._table.scan(partial(_of_batch, partial(self._loss.losses, own, search)))), axis=0)
        df, loss = search.best(losses)
        noise = 0.0 if convex.errors is None else float(convex.errors[self._occupied].max())
        objective = loss + self._constant + self._penalties.objective(theta)
        return Step(at, statistics, convex, Point(own, df), objective, noise)


class _Anderson:
    """Proposes the next point by extrapolation. `gain` is about 1 / (1 - the rate of EM)."""

    def __init__(self, gain: float, free: bool) -> None:
        self._gain, self._free, self._extrapolation = gain, free, Extrapolation()
        self._whitening: Whitening | None = None

    def convex_error(self, change: float, allowed: float) -> float:
        """The error of a convex solve is amplified as a step is, so it must stay well below the step."""
        gain = max(self._gain, min(self._extrapolation.amplification(), _MOST_SEEN))
        return change / 50 if gain > _SLOW else max(change, allowed / gain) / 4

    def judge(self, fell: bool) -> None:
        self._extrapolation.judge(fell)

    def propose(self, at: Point, step: Step, best: Step, fall: float) -> tuple[Point, Array, float]:
        """After a step from `at`: the next point, the best point's errors by stratum, and its objective's error."""
        if self._whitening is None or not self._whitening.suits(step.point.theta):
            self._whitening, self._extrapolation = Whitening(step.point.theta), Extrapolation()
        whitening = self._whitening
        self._extrapolation.record(*(np.r_[whitening.apply(own.theta), _tail(own)] for own in (at, step.point)))
        move = self._extrapolation.move()
        # The distance left is the step over one less the rate, or what the extrapolation would move, if more.
        gain = max(self._gain, min(self._extrapolation.amplification(), _MOST_SEEN))
        errors = gain * (_distances(step.point, at).max() + step.noise)
        errors = np.maximum(errors, whitening.sizes(move[:-1]) + abs(move[-1]))
        if best is not step:
            return best.point, errors + _distances(best.point, step.point), fall
        return _moved(step.point, whitening.undo(move[:-1]), move[-1] * self._free), errors, gain * fall


class _Newton:
    """The same by Newton steps, whose length is the distance left."""

    def __init__(self, table: Table, penalties: Shard, occupied: Array, step: Step) -> None:
        assert isinstance(penalties.problem.loss, ExpectedFit)
        self._table, self._occupied, self._loss = table, occupied, penalties.problem.loss
        self._newton = newton.Newton(penalties, occupied, step.statistics.apply(lambda own: own.arrays["weight"]))
        self._model: tuple[Step, Array, Array, Array] | None = None

    def convex_error(self, change: float, allowed: float) -> float:
        return max(change, allowed / 10) / 4 if self._newton.exact else change / 50

    def judge(self, fell: bool) -> None:
        self._newton.judge(fell)

    def propose(self, at: Point, step: Step, best: Step, fall: float) -> tuple[Point, Array, float]:
        point, size = best.point, self._loss.space.size
        if self._model is None or self._model[0] is not best:
            moments, derivatives = np.zeros(point.theta.shape), np.zeros((len(point.theta), size, size))
            differentiate = partial(newton.moment_derivatives, self._loss, point.theta, point.df)
            for strata, *own in self._table.scan(partial(_of_batch, differentiate)):
                moments[strata] += own[0]
                derivatives[strata] += own[1]
            self._model = best, moments, derivatives, moments - self._gradient(best)
        theta = best.convex.theta.copy()
        theta[self._occupied] = point.theta
        tried, full, left = self._newton.steps(theta, *self._model[1:])
        drift = _DF_GAIN * abs(_tail(point) - _tail(best.start))  # the step holds df still
        errors = _NEWTON_MARGIN * relative_change(point.theta, point.theta + full) + drift
        if best is not step and at is not point:  # a plain step comes between two that are tried
            return point, errors, math.inf
        return _moved(point, tried, 0.0), errors, left + (fall if drift else 0)

    def _gradient(self, step: Step) -> Array:
        """The gradient of the step's convex loss at its solution, plus weight inv(theta) at its point."""
        moments, rows = step.statistics.apply(lambda own: (own.arrays["moment"], own.arrays["weight"]))
        inverses = np.linalg.inv(step.point.theta) - np.linalg.inv(step.convex.theta[self._occupied])
        return moments + rows[:, None, None] * inverses


def _moved(point: Point, change: Array, tail: float) -> Point:
    """The point plus a move, which is shortened until no precision loses over four fifths in any direction."""
    for share in 0.5 ** np.arange(30) if change.any() else ():
        if not not_definite(0.8 * point.theta + share * change).any():
            df = tails.limited(point.df * math.exp(np.clip(share * tail, -1, 1))) if tail else point.df
            return Point(point.theta + share * change, df)
    return point


def _certified(step: Step, gap: float) -> bool:
    """A solve that was asked for more than the arithmetic allows will do if it closed the model's own gap."""
    convex = step.convex
    closed = convex.lower_bound is not None and convex.objective - convex.lower_bound <= gap
    return math.isfinite(step.objective) and (convex.status is Status.OPTIMAL or (closed and convex.errors is not None))


def _tail(point: Point) -> float:
    return math.log(point.df) if math.isfinite(point.df) else 0.0


def _distances(point: Point, other: Point) -> Array:
    return np.maximum(relative_change(point.theta, other.theta), abs(_tail(point) - _tail(other)))


def _with_batch(recipe: Recipe, occupied: Array | None, block: Block) -> Block:
    """The block as its batch alone, with the strata that have rows numbered consecutively."""
    batch = recipe.training_batch(block)
    strata = np.zeros_like(batch.strata) if occupied is None else np.searchsorted(occupied, batch.strata)
    return replace(block, values={_BATCH: replace(batch, strata=strata)})


def _of_batch(function: Callable[[Batch], Any], block: Block) -> Any:
    return function(block.values[_BATCH])


def _expected(loss: ExpectedFit, occupied: Array, at: Point, block: Block) -> Summary:
    summary = loss.expected(at.theta, at.df, block.values[_BATCH])
    return replace(summary, strata=occupied[summary.strata])


def _pairs(occupied: Array, block: Block) -> Summary:
    batch = block.values[_BATCH]
    return count_pairs(replace(batch, strata=occupied[batch.strata]))

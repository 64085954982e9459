"""Guiding EM by Newton steps on the true objective, for where it crawls, as it does when a column begins late.

A step solves (N theta⁻¹ ⊗ theta⁻¹ + (1 - damping) dS + L) step = -gradient, for the rows' weight N and the derivative
dS of their expected moments. At a damping of one it is a step of EM. Its length estimates the distance left.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import not_definite
from stratdsl.parallel.communicator import Serial
from stratdsl.solvers.em.loop import Guide, Proposal
from stratdsl.solvers.em.point import relative_change
from stratdsl.solvers.em.steps import Batches, ConvexStep
from stratdsl.solvers.hessian import Hessian, factorization_cost, objective_gradient
from stratdsl.solvers.problem import Problem
from stratdsl.solvers.shard import Shard
from stratdsl.terms.curvature import Whitened
from stratdsl.terms.losses.gaussian.expectation import ExpectedFit
from stratdsl.terms.losses.summary import Summary

CHEAP, AFFORDABLE = 3e8, 1e10  # operations that a step may take: at any time, and when EM is stuck
_PASS = 2e6  # operations that a pass over the rows counts as, however few they are
_NUMBERS = 1e7  # in the Hessian's blocks
_STEPS, _TOL = 150, 1e-4  # of conjugate gradients: about how many a solve takes, and its tolerance
_ROUGH_TOL = 3e-2  # of a step that is only to be tried
# The least damping. Without the regularizers' own gradients, the step would amplify the error of a convex solve.
_LEAST, _LEAST_IMPLICIT = 1e-6, 3e-4
_MARGIN, _DF_MARGIN = 2.0, 10.0  # by which the Newton step, and the last change in log df, understate the error


def cost(shard: Shard, rows: int) -> float:
    """About how many operations a step takes, in its passes over the rows or its solve. Infinite if there is none."""
    space, numbers = shard.space, shard.graph.count * shard.space.size**2
    # The entries at a kink are held still, which cannot be done within a basis.
    if shard.edge_norm or numbers > _NUMBERS or (shard.coupling.has_basis and shard.regularizers):
        return math.inf
    passes, solve = space.size * (_PASS + 4.0 * rows * space.rows**2), factorization_cost(shard.coupling)
    if solve > AFFORDABLE:
        solve = _STEPS * (numbers + 100.0 * shard.graph.count * space.size)
    return max(passes, solve)


class _Expansion(NamedTuple):
    """The objective to second order at a step's point."""

    step: ConvexStep
    shard: Shard
    gradient: Array  # (K, size)
    complete: Whitened  # the curvature that complete rows would have
    missing: Array  # dS in whitened coordinates, for each stratum in which `complete` is not zero
    free: Array  # (K, size) the entries that may move


class NewtonGuide(Guide[ConvexStep]):
    def __init__(self, problem: Problem, batches: Batches) -> None:
        assert isinstance(problem.loss, ExpectedFit)
        self._problem, self._loss, self._batches = problem, problem.loss, batches
        self._expansion: _Expansion | None = None
        self._is_exact = True  # whether the gradient is the objective's own, and not inferred from a convex solve
        self._damping = 1e-2

    @property
    def _least_damping(self) -> float:
        return _LEAST if self._is_exact else _LEAST_IMPLICIT

    def allowed_noise(self, change: float, allowed: float) -> float:
        return max(change, allowed / 10) / 4 if self._is_exact else change / 50

    def judge(self, fell: bool) -> None:
        self._damping = max(self._damping / 10, self._least_damping) if fell else min(self._damping * 30, 0.5)

    def propose(self, step: ConvexStep, best: ConvexStep, fall: float) -> Proposal:
        if self._expansion is None or self._expansion.step is not best:
            self._expansion = self._expand(best)
        expansion, point, occupied = self._expansion, best.point, self._batches.occupied
        unpack = self._loss.space.unpack
        drift = _DF_MARGIN * abs(point.log_df - best.start.log_df)  # the step holds df still

        def errors_by(move: Array) -> Array:
            return _MARGIN * relative_change(point.theta, point.theta + unpack(move[occupied])) + drift

        tried, self._damping, _ = _solve(expansion, max(self._damping, self._least_damping), _ROUGH_TOL)
        full, errors, is_reliable = tried, errors_by(tried), False
        if errors.max() <= self._problem.accuracy:  # only the undamped step, solved in full, can show that it is near
            full, _, is_reliable = _solve(expansion, self._least_damping, _TOL)
            errors = errors_by(full)
            tried = full if self._damping <= self._least_damping else tried
        if best is not step and step.start is not point:  # a plain step comes between two that are tried
            return Proposal(point, errors, math.inf)
        remaining = -float(np.vdot(expansion.gradient, full)) / 2 + (fall if drift else 0)
        return Proposal(point.moved(unpack(tried[occupied])), errors, remaining if is_reliable else math.inf)

    def _expand(self, step: ConvexStep) -> _Expansion:
        loss, space, point, occupied = self._loss, self._loss.space, step.point, self._batches.occupied
        theta = step.convex.theta.copy()
        theta[occupied] = point.theta
        moments, derivatives = np.zeros(point.theta.shape), np.zeros((len(occupied), space.size, space.size))
        for strata, *sums in self._batches.scan(partial(loss.moment_derivatives, point.theta, point.df)):
            moments[strata] += sums[0]
            derivatives[strata] += sums[1]
        convex_moments, rows = step.statistics.apply(_moments_and_weights)
        # With these moments, a Gaussian loss has the true one's gradient at the point.
        shard = Shard(self._problem, Summary(occupied, {"weight": rows, "moment": moments}, True), len(theta), Serial())
        # A stratum without rows may rest on the edge of the domain, where its multiplier is not known.
        on_edge = (self._batches.counts == 0) & not_definite(space.penalized(theta - 1e-6 * loss.pooled_theta))
        free = np.ones(theta.shape, bool)
        free[on_edge] = False
        for term in shard.regularizers:
            space.penalized(free)[...] &= ~term.kinks(space.penalized(theta))
        self._is_exact &= not (shard.regularizers or on_edge.any())
        if self._is_exact:
            gradient = objective_gradient(shard, theta)
        else:  # the convex problem's gradient is zero at its solution, so the true one is the difference of the losses'
            inverses = np.linalg.inv(step.convex.theta[occupied]) - np.linalg.inv(point.theta)
            gradient = np.zeros((len(theta), space.size))
            gradient[occupied] = space.pack(moments - convex_moments + rows[:, None, None] * inverses)
        complete = shard.term.curvature(theta)
        assert isinstance(complete, Whitened)
        missing = np.zeros((np.count_nonzero(complete.a), space.size, space.size))
        missing[self._batches.counts[complete.a > 0] > 0] = (derivatives + derivatives.mT) / 2
        return _Expansion(step, shard, gradient, complete, missing, space.entries(free))


def _moments_and_weights(summary: Summary) -> tuple[Array, Array]:
    return summary.arrays["moment"], summary.arrays["weight"]


def _solve(at: _Expansion, damping: float, tol: float) -> tuple[Array, float, bool]:
    """The (K, size) step at the least damping from this one up that has a step, and that damping.

    The last value is whether the step tells the distance left. It does not if conjugate gradients failed with less
    damping, since slow directions may be the cause.
    """
    rows, asked = at.complete.a[at.complete.a > 0, None, None], damping
    while True:
        curvature = replace(at.complete, matrices=rows * np.eye(at.shard.space.size) + (1 - damping) * at.missing)
        hessian = Hessian(at.shard.coupling, curvature, at.shard.ridge, AFFORDABLE, at.free)
        step, succeeded = hessian.solve(-at.gradient[:, None], tol)
        if succeeded:
            return step[:, 0], damping, hessian.factorizes or damping == asked
        if damping == 1:
            return np.zeros(at.gradient.shape), damping, False
        damping = min(10 * damping, 1)

"""Leading an iteration through the phases of a solve: closing the gap, polishing it, and making every stratum accurate.

A check costs an iteration or two, so it is made when the squared residual predicts that it will pass: near the
optimum, the gap and the squared errors are roughly multiples of it. See "Stopping" in docs/mathematics.md.
"""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.certificate import WITHIN, resolution
from stratdsl.solvers.problem import ConvergenceCheck, Solution
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.stopping.checks import Checks
from stratdsl.solvers.stopping.iteration import Iteration
from stratdsl.solvers.stopping.termination import Phase, Standing


class Phases:
    """Each phase either passes the solve on to the next, or sets the residual at which to check again.

    Methods are collective.
    """

    def __init__(self, shard: Shard, theta0: Array, settings: Settings) -> None:
        self.shard, self._settings = shard, settings
        self.standing, self.checks = Standing(settings), Checks(shard, theta0, settings)
        self._target = settings.tol * shard.problem.scale
        self._errors: Array | None = None  # (strata,) from the latest test

    def follow(self, loop: Iteration) -> None:
        """Go on with this method's steps. The best theta, the bound and the phase are kept."""
        settings, problem = self._settings, self.shard.problem
        self._loop, self.standing.excesses = loop, []
        self.polish_gap, self._check_below = self._target, self._target * settings.first_check
        if settings.polish:
            aim = max(settings.tol * settings.polish_share, settings.finest_polish)
            self.polish_gap = min(settings.tol, aim) * problem.scale
        if loop.is_superlinear:
            # Its steps gain digits quickly, so a gap that vouches for every stratum costs less than their test.
            gaps = self._target / 2.0 ** np.arange(settings.newton_halvings + 1)
            proving = (gap for gap in gaps if self._worst(self.shard.term.proven_errors(gap)) <= problem.accuracy)
            enough = next(proving, self._target)
            self.polish_gap, self._check_below = min(self.polish_gap, enough), enough * settings.first_newton_check

    def observe(self, residual: float) -> bool:
        """Take in a step's squared residual, and return whether a check was made."""
        standing = self.standing
        self.record(residual)
        if not self._check_is_due(residual):
            return False
        gap, duals = self._measure_gap(residual)
        if standing.phase is Phase.CLOSING_GAP:
            self._close_gap(residual, gap)
        if standing.phase is Phase.POLISHING:
            self._polish(residual, gap)
        if standing.phase is Phase.TESTING_STRATA:
            self._test_strata(residual, duals)
        if standing.phase is not Phase.POLISHING and self._loop.at_floor():
            standing.checks_at_floor += 1
        return True

    def _check_is_due(self, residual: float) -> bool:
        standing = self.standing
        if self._loop.is_stiffened:
            should_pass = self._loop.calls_for_test()
        else:
            should_pass = residual <= self._check_below and standing.may_check
        is_last = self._loop.stalled or standing.iterations == self._settings.handover_at
        return should_pass or standing.must_check or is_last

    def _measure_gap(self, residual: float) -> tuple[float, list[Array]]:
        """The gap, and each regularizer's subgradient. The longer a solve has run, the more work a check may do."""
        standing, settings, checks, scale = self.standing, self._settings, self.checks, self.shard.problem.scale
        waited, standing.checked_at = standing.iterations - standing.checked_at, standing.iterations
        repairs = standing.iterations > settings.repair_after
        sweeps = min(int(waited * settings.repair_share), settings.max_repair_sweeps) if repairs else 0
        late = standing.iterations > settings.thorough_after and not self._loop.is_stiffened
        tol = settings.tol * settings.test_gap if standing.phase is Phase.TESTING_STRATA else settings.tol
        self._loop.make_room()
        duals = checks.tighten(self._loop, tol, thorough=late or standing.iterations_left <= 0, sweeps=sweeps)
        objective, standing.proven = checks.incumbent.objective, checks.bound is not None
        bound = math.nan if checks.bound is None else checks.bound
        standing.history[-1] = standing.history[-1]._replace(objective=objective, lower_bound=bound)
        if checks.bound is None and math.isfinite(objective):
            return settings.unproven_gap * math.sqrt(residual * scale), duals  # a kink's cost is first order
        return checks.gap(objective), duals

    def _close_gap(self, residual: float, gap: float) -> None:
        standing = self.standing
        if gap <= self._target:
            standing.phase, standing.closed_at, standing.excesses = Phase.POLISHING, standing.iterations, []
            return
        finest = resolution(self.checks.incumbent.objective, self.shard.problem.scale)
        standing.only_rounding_left = gap <= finest < math.inf
        standing.excesses.append((standing.iterations, gap / self._target))
        self._check_below = residual * float(np.clip(self._target / gap, *self._settings.next_gap_check))

    def _polish(self, residual: float, gap: float) -> None:
        standing, bound = self.standing, self.checks.bound
        has_time = not standing.polished_enough and standing.iterations_left > 0 and not self._loop.stalled
        if standing.proven and has_time and gap > self.polish_gap:
            self._check_below = residual * min(self.polish_gap / gap, self._settings.next_polish_check)
            return
        standing.phase = Phase.TESTING_STRATA
        self.checks.incumbent.acceptable = math.inf if bound is None else bound + WITHIN * self._target

    def _test_strata(self, residual: float, duals: list[Array]) -> None:
        errors = self.checks.errors(self._loop, duals)
        self._keep_errors(errors)
        excess = min(self._worst(errors) / self.shard.problem.accuracy, 1e100) ** 2
        self.standing.excesses.append((self.standing.iterations, excess))
        if excess <= 1:
            self.standing.phase = Phase.FINISHED
            return
        self._check_below = residual * max(self._settings.test_margin / excess, self._settings.next_test)
        self._check_below *= self._loop.after_failed_test(errors)

    def _keep_errors(self, errors: Array) -> None:
        # Under a norm on the edges, a stratum without rows need have no unique optimum.
        unique = (self.shard.term.weights > 0) | (self.shard.edge_norm is None)
        self._errors = errors
        self.standing.accurate = self._worst(np.where(unique, errors, 0)) <= self.shard.problem.accuracy

    def _worst(self, errors: Array) -> float:
        return self.shard.comm.max(float(errors.max()))

    def record(self, residual: float, objective: float = math.nan, bound: float = math.nan) -> None:
        """Count an iteration, of any method."""
        relative = math.sqrt(residual / self.shard.problem.scale)
        self.standing.history.append(ConvergenceCheck(self.standing.iterations + 1, relative, objective, bound))

    def adopt(self, theta: Array, objective: float, errors: Array) -> None:
        """Take another method's answer, if it is proven and more accurate, or else if it has a lower objective."""
        standing, incumbent = self.standing, self.checks.incumbent
        if self.checks.gap(objective) <= self._target:
            if self._errors is None or self._worst(errors) < self._worst(self._errors):
                incumbent.theta, incumbent.objective, standing.closed_at = theta, objective, standing.iterations
                self._keep_errors(errors)
            standing.phase = Phase.FINISHED
        elif standing.phase is Phase.CLOSING_GAP and objective < incumbent.objective:
            incumbent.theta, incumbent.objective = theta, objective

    def solution(self, solvers: tuple[str, ...]) -> Solution:
        standing, bound = self.standing, self.checks.bound
        if bound is not None and not math.isfinite(bound):
            bound = None
        limit = bound + self._target if bound is not None and standing.closed_at else math.inf
        theta, objective = self.checks.incumbent.best(limit)
        if bound is not None:
            # A bound above the objective is rounding if it is within the tolerance, and else no bound at all.
            allowed = max(self._target, resolution(0.0, self.shard.problem.scale))
            bound = min(bound, objective) if bound - objective <= allowed else None
        history = standing.history
        return Solution("admm", solvers, standing.status, theta, objective, bound, len(history), history, self._errors)

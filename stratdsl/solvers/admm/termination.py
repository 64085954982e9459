"""When ADMM computes the duality gap, and when it stops. See "Stopping" in docs/mathematics.md."""

import math
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.accuracy import Accuracy
from stratdsl.solvers.admm import settings
from stratdsl.solvers.admm.loop import Admm
from stratdsl.solvers.admm.recovery import Candidates, Incumbent
from stratdsl.solvers.admm.stiffening import Stiffening
from stratdsl.solvers.certificate import Certificate, resolution
from stratdsl.solvers.problem import ConvergenceCheck, Solution, Status
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Tangent


def _tangent(admm: Admm) -> Tangent:
    """The loss's copy of theta and its subgradient there, each computed when it is asked for."""
    loss, v, x = admm.splitting.loss, admm.splitting.blocks(admm.v)[0], admm.splitting.blocks(admm.x)[0]
    return Tangent(partial(loss.from_working, x), partial(loss.subgradient, v, x), loss.multipliers)


class Termination:
    """A solve has up to three phases: closing the gap, polishing it if asked, and making every stratum accurate.

    A check costs an iteration or two, so it is made when the squared residual predicts that it will pass: near the
    optimum, the gap and the squared errors are roughly multiples of it. Methods are collective.
    """

    def __init__(self, shard: Shard, theta0: Array, tol: float, max_iterations: int, polish: bool) -> None:
        self._shard, self._theta0, self.tol, self._max_iterations = shard, theta0, tol, max_iterations
        self._target, self._allowed = tol * shard.problem.scale, shard.problem.accuracy
        self.polish_gap = min(tol, max(tol * 1e-4, 1e-12)) * shard.problem.scale if polish else self._target
        self.incumbent, self._certificate = Incumbent(shard, theta0), Certificate(shard)
        self.bound: float | None = -math.inf  # None if some term has no conjugate
        self.closed_at = 0  # the iteration at which the gap closed
        self.errors: Array | None = None  # (strata,) from the latest test for each stratum
        self.history: list[ConvergenceCheck] = []
        self._threshold, self._checked_at = self._target * settings.FIRST_CHECK, 0  # for the next check, of the last
        if shard.term.iterative_prox:
            self._threshold = math.inf
        self._stiffening = Stiffening(shard, self._allowed)
        self._excesses: list[tuple[int, float]] = []  # by what factor each check of this phase failed
        self._accuracy: Accuracy | None = None
        self._floors, self._done = 0, False

    @property
    def iterations_left(self) -> int:
        return self._max_iterations - len(self.history)

    @property
    def tests(self) -> int:
        """How often the strata have been tested."""
        return 0 if self.errors is None else len(self._excesses)

    @property
    def at_floor(self) -> bool:
        """Whether the residual has been all rounding for several checks."""
        return self._floors > 3

    @property
    def optimal(self) -> bool:
        """Whether every stratum with a unique optimum is accurate. Under an edge norm, one without rows has none."""
        unique = (self._shard.term.weights > 0) | (self._shard.edge_norm is None)
        return self.errors is not None and self._worst(np.where(unique, self.errors, 0)) <= self._allowed

    @property
    def longest_wait(self) -> int:
        """The most iterations from the last check to the next."""
        return max(15, self._checked_at // 9) if self.tests else max(50, self._checked_at // 3)

    @property
    def over(self) -> bool:
        hopeless = self.tests > 3 and len(self.history) > 2 * self.closed_at + settings.PATIENCE
        hopeless = hopeless and self.forecast() > self.iterations_left
        return self._done or self.at_floor or self.iterations_left <= 0 or hopeless

    def observe(self, residual: float, admm: Admm) -> bool:
        """Take in a step's squared residual, and return whether the gap was computed."""
        iteration, relative = len(self.history) + 1, math.sqrt(residual / self._shard.problem.scale)
        waited, last = iteration - self._checked_at, iteration == self._max_iterations
        if (predicted := self._stiffening.calls_for_test(admm, residual)) is None:
            predicted = residual <= self._threshold and (not self._checked_at or waited > iteration // 25)
        overdue = waited >= self.longest_wait
        polishing = bool(self.closed_at) and self.errors is None and not self._stiffening.chosen
        polished = polishing and iteration >= 2 * self.closed_at + 10
        if not (last or predicted or overdue or polished):
            self.history.append(ConvergenceCheck(iteration, relative))
            return False
        self._checked_at = iteration
        admm.make_room()
        sweeps = min(waited // 3, settings.MAX_REPAIR_SWEEPS) if iteration > settings.REPAIR_AFTER else 0
        thorough = last or (iteration > settings.THOROUGH_AFTER and admm.stiff_steps_left is None)
        duals = self._update_bounds(admm, thorough, sweeps)
        self.note(residual, self.incumbent.objective, self.bound)
        gap = self._gap(self.incumbent.objective)
        if self.bound is None and math.isfinite(self.incumbent.objective):
            gap = 10 * relative * self._shard.problem.scale  # not squared, because a kink's cost is first order
        if gap <= self._target and not self.closed_at:
            self.closed_at = iteration
        if not self.closed_at:
            self._excesses.append((iteration, gap / self._target))
            self._threshold = residual * min(max(self._target / gap, 1e-2), 0.7)
        elif self.errors is None and self.bound is not None and gap > self.polish_gap and not (polished or last):
            self._threshold = residual * min(self.polish_gap / gap, 0.1)
            return True
        elif not last and self._stiffening.begins_before_test(admm, residual, gap / self._target):
            self._accept_later_points()
            return True
        else:
            errors = self._test_strata(admm, duals)
            excess = min(self._worst(errors) / self._allowed, 1e100) ** 2
            self._excesses.append((iteration, excess))
            self._done, self._threshold = excess <= 1, residual * max(0.4 / max(excess, 1), 1e-6)
            if not self._done:
                self._threshold *= self._stiffening.after_failure(admm, errors)
        if admm.v.dtype == np.float64:
            self._floors += residual <= settings.RESIDUAL_FLOOR * self._shard.comm.sum(float(np.vdot(admm.v, admm.v)))
        return True

    def _update_bounds(self, admm: Admm, thorough: bool, sweeps: int) -> list[Array]:
        """Lower the incumbent's objective and raise the bound. Returns each regularizer's subgradient."""
        splitting, incumbent = admm.splitting, self.incumbent
        inputs, outputs = splitting.blocks(admm.v), splitting.blocks(admm.x)
        stages = [prox.stages(own) for prox, own in zip(splitting.chains, inputs[1:], strict=False)]
        chained, duals = [theta for theta, _ in stages], [dual for _, own in stages for dual in own]
        copies = {"consensus": lambda: splitting.consensus(admm.v, admm.x)}
        if self._shard.problem.basis is None:
            copies["loss"] = lambda: splitting.loss.from_working(outputs[0])
            if chained:
                copies["chain"] = chained[-1].copy
        fused = outputs[-1] == 0 if splitting.edges else None
        found = Candidates(self._shard, copies, chained, fused, splitting.loss.on_boundary)
        if incumbent.acceptable == -math.inf:  # one copy, or as many as it takes to have a feasible one
            incumbent.offer(found, math.inf if math.isfinite(incumbent.objective) else np.finfo(float).max)
        else:
            incumbent.offer(found, incumbent.acceptable)
            if not thorough:
                return duals
        if compensated := thorough and not math.isfinite(incumbent.objective):
            incumbent.offer_compensated(found, 0.0)
        tol = self.tol / 100 if self.tests else self.tol  # a smaller gap can vouch for a stratum too
        if self.bound is not None:
            flows = splitting.edges.flows(inputs[-1]) if splitting.edges else None
            best = incumbent.theta, incumbent.objective
            bound = self._certificate.lower_bound(_tangent(admm), duals, flows, best, tol, sweeps)
            self.bound = None if bound is None else max(bound, self.bound)
        enough = -math.inf if self.bound is None else self.bound + tol * self._shard.problem.scale
        if thorough and incumbent.objective > enough:
            incumbent.offer(found, enough)
            if sweeps and not compensated and -math.inf < enough < incumbent.objective:
                incumbent.offer_compensated(found, (incumbent.objective - enough) / 2)
        return duals

    def _test_strata(self, admm: Admm, duals: list[Array]) -> Array:
        """(strata,) estimates of the relative errors."""
        shard, splitting, incumbent = self._shard, admm.splitting, self.incumbent
        if self.errors is None:
            self._excesses = []
            self._accept_later_points()
        self.errors = shard.term.proven_errors(self._gap(incumbent.objective))
        if self._worst(self.errors) > self._allowed:
            if self._accuracy is None:
                near = np.broadcast_to(incumbent.theta, (shard.count, *shard.space.shape))
                self._accuracy = Accuracy(shard, self._theta0, near)
            inputs, others = splitting.blocks(admm.v), None
            if splitting.edges:
                others = shard.coupling_gradient(incumbent.theta, splitting.edges.flows(inputs[-1]))
            for dual in duals:
                others = np.zeros((shard.count, *shard.space.shape)) if others is None else others
                shard.space.penalized(others)[...] += dual
            moved = self._accuracy.newton_point(_tangent(admm), others, admm.v.dtype)
            self.errors = np.minimum(self.errors, self._accuracy.errors(incumbent.theta, [moved]))
        return self.errors

    def _accept_later_points(self) -> None:
        self.incumbent.acceptable = math.inf if self.bound is None else self.bound + 0.99 * self._target

    def _worst(self, errors: Array) -> float:
        return self._shard.comm.max(float(errors.max()))

    def _gap(self, objective: float) -> float:
        bound = -math.inf if self.bound is None else self.bound
        return abs(objective - bound) + settings.GAP_ROUNDING * (abs(objective) + self._shard.problem.scale)

    def note(self, residual: float, objective: float, bound: float | None) -> ConvergenceCheck:
        """Record an iteration, of any method, at which the gap was computed."""
        self.bound, relative = bound, math.sqrt(residual / self._shard.problem.scale)
        objective = min(objective, self.incumbent.objective)
        self.history.append(
            ConvergenceCheck(len(self.history) + 1, relative, objective, np.nan if bound is None else bound)
        )
        return self.history[-1]

    def adopt(self, theta: Array, objective: float, errors: Array) -> None:
        """Take another method's answer, if it is proven and more accurate, or else if it has a lower objective."""
        proven, worst = self._gap(objective) <= self._target, self._worst(errors)
        if proven and (self.errors is None or worst < self._worst(self.errors)):
            self.incumbent.theta, self.incumbent.objective, self.errors = theta, objective, errors
            self.closed_at, self._done = len(self.history), True
        elif self.closed_at:
            self._done = proven
        elif objective < self.incumbent.objective:
            self.incumbent.theta, self.incumbent.objective = theta, objective

    def forecast(self) -> float:
        """The iterations that this phase still needs at the recent rate, or zero if only rounding is left."""
        if self._done or self.bound is None or (self.closed_at and self.errors is None):
            return 0.0
        (now, excess), finest = self._excesses[-1], resolution(self.incumbent.objective, self._shard.problem.scale)
        if not self.closed_at and excess * self._target <= finest < math.inf:
            return 0.0
        then, before = min(self._excesses, key=lambda earlier: abs(earlier[0] - now / 2))
        if self.at_floor or not excess < before < math.inf:
            return math.inf
        return (now - then) * math.log(excess) / math.log(before / excess)

    def solution(self) -> Solution:
        bound = self.bound if self.bound is not None and math.isfinite(self.bound) else None
        stopped = Status.INACCURATE if self.iterations_left > 0 else Status.MAX_ITERATIONS
        status = Status.OPTIMAL if self.optimal else stopped
        limit = bound + self._target if bound is not None and self.closed_at else math.inf
        theta, objective = self.incumbent.best(limit)
        if bound is not None:
            # A bound above the objective is rounding if it is within the tolerance, and else no bound at all.
            allowed = max(self._target, 1e-11 * self._shard.problem.scale)
            bound = min(bound, objective) if bound - objective <= allowed else None
        return Solution(
            "admm", ("admm",), status, theta, objective, bound, len(self.history), self.history, self.errors
        )

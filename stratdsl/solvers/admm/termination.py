"""When to compute the gap, and when to stop."""

import math
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.accuracy import Accuracy, allowed_error
from stratdsl.solvers.admm.answers import Answers, Candidates
from stratdsl.solvers.admm.splitting import Splitting
from stratdsl.solvers.certificate import Certificate, resolution
from stratdsl.solvers.problem import Checkpoint, Solution, Status
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Tangent

_ROUNDING = 1e-15
# Until this iteration a gap tries only one copy of theta: in a quick solve they are all about as good.
_QUICK = 30
# After this iteration the certificate may mend its flows, for at most a third as long as it has waited.
_SLOW, _MOST_SWEEPS = 100, 100
_PATIENCE = 500  # iterations after the gap has closed


class Termination:
    """A gap costs an iteration or two, so it is computed when the residual predicts that it will be small enough.

    The squared residual has the objective's units, and near the optimum the gap is roughly a multiple of it.
    """

    def __init__(self, shard: Shard, theta0: Array, tol: float, max_iterations: int, polish: bool) -> None:
        self._shard, self.tol, self._max_iterations = shard, tol, max_iterations
        self._target = tol * shard.problem.scale
        # The gap is a total, so at the tolerance a stratum with one row of very many can still be far off.
        self.aim = min(self._target, max(tol * 1e-4, 1e-12) * shard.problem.scale) if polish else self._target
        self._answers, self._certificate = Answers(shard, theta0), Certificate(shard)
        self.bound: float | None = -math.inf
        self._threshold, self._checked = self._target / 150, 0
        self._gaps: list[tuple[int, float]] = []
        self._floors, self.proven, self._satisfied = 0, 0, False  # `proven` is the iteration that closed the gap
        self._theta0, self.allowed = theta0, allowed_error(tol)
        self._accuracy: Accuracy | None = None
        self.errors: Array | None = None
        self.history: list[Checkpoint] = []

    @property
    def best(self) -> tuple[Array, float]:
        return self._answers.theta, self._answers.objective

    @property
    def iterations_left(self) -> int:
        return self._max_iterations - len(self.history)

    @property
    def tests(self) -> int:
        """How often the strata have been tested."""
        return 0 if self.errors is None else len(self._gaps)

    @property
    def floored(self) -> bool:
        """Whether the residual is down to rounding, with the gap still open."""
        return self._floors > 3

    @property
    def over(self) -> bool:
        # Where the strata would not become accurate within the limit, there is no use in spending it.
        hopeless = self.tests > 3 and len(self.history) > 2 * self.proven + _PATIENCE
        hopeless = hopeless and self.forecast() > self.iterations_left
        return self._satisfied or self.floored or self.iterations_left <= 0 or hopeless

    def observe(self, residual: float, splitting: Splitting, v: Array, x: Array) -> bool:
        """After a step from `v` to `x` that left the squared `residual`. Returns whether the gap was computed."""
        iteration, relative = len(self.history) + 1, math.sqrt(residual / self._shard.problem.scale)
        waited, last = iteration - self._checked, iteration == self._max_iterations
        predicted = residual <= self._threshold and (not self._checked or waited > iteration // 25)
        longest = max(15, iteration // 10) if self.tests else max(50, iteration // 4)
        polished = bool(self.proven) and iteration >= 2 * self.proven + 10
        if not (last or predicted or waited >= longest or (polished and self.errors is None)):
            self.history.append(Checkpoint(iteration, relative))
            return False
        self._checked = iteration
        sweeps = min(waited // 3, _MOST_SWEEPS) if iteration > _SLOW else 0
        self._measure(splitting, v, x, last or iteration > _QUICK, sweeps)
        objective = self._answers.objective
        self.note(residual, objective, self.bound)
        if self.bound is None:
            # With no gap to go by, the residual stands in for it, unsquared because a kink's cost is first order.
            gap = relative * self._shard.problem.scale * 10 if math.isfinite(objective) else math.inf
        else:
            gap = self._gap(objective, self.bound)
        if gap <= self._target and not self.proven:
            self.proven = iteration
        if not self.proven:
            self._gaps.append((iteration, gap / self._target))
            self._threshold = residual * min(max(self._target / gap, 1e-2), 0.7)
        elif gap > self.aim and self.bound is not None and not (polished or last) and self.errors is None:
            self._threshold = residual * min(self.aim / gap, 0.1)
            return True
        else:
            self._test_strata(splitting, v, x, residual)
        self._floors += v.dtype == np.float64 and residual <= 1e-28 * self._shard.comm.sum(float(np.vdot(v, v)))
        return True

    @property
    def accuracy(self) -> Accuracy:
        if self._accuracy is None:
            theta = np.broadcast_to(self._answers.theta, (self._shard.count, *self._shard.space.shape))
            self._accuracy = Accuracy(self._shard, self._theta0, theta)
        return self._accuracy

    def _test_strata(self, splitting: Splitting, v: Array, x: Array, residual: float) -> None:
        if self.errors is None:
            self._gaps = []
            self._answers.acceptable = math.inf if self.bound is None else self.bound + 0.99 * self._target
        gap = math.inf if self.bound is None else self._gap(self._answers.objective, self.bound)
        self.errors = self._shard.term.proven_errors(gap)
        if self.worst(self.errors) > self.allowed:
            inputs, loss_copy = splitting.blocks(v), splitting.blocks(x)[0]
            theta, others = splitting.loss.from_working(loss_copy), None
            if splitting.edges:
                others = self._shard.coupling_gradient(theta, splitting.edges.slope(inputs[-1]))
            for slope in self._slopes:
                others = np.zeros(theta.shape) if others is None else others
                self._shard.space.penalized(others)[...] += slope
            moved = self.accuracy.newton_point(theta, splitting.loss.slope(inputs[0], loss_copy), others, v.dtype)
            self.errors = np.minimum(self.errors, self.accuracy.errors(self._answers.theta, [moved]))
        excess = min(self.worst(self.errors) / self.allowed, 1e100) ** 2
        self._gaps.append((len(self.history), excess))
        self._satisfied = excess <= 1
        self._threshold = residual * max(0.4 / max(excess, 1), 1e-6)

    def worst(self, errors: Array) -> float:
        return self._shard.comm.max(float(errors.max()))

    def note(self, residual: float, objective: float, bound: float | None) -> None:
        """Record an iteration at which the gap was computed."""
        self.bound, relative = bound, math.sqrt(residual / self._shard.problem.scale)
        objective = min(objective, self._answers.objective)
        self.history.append(Checkpoint(len(self.history) + 1, relative, objective, np.nan if bound is None else bound))

    def adopt(self, theta: Array, objective: float, errors: Array) -> None:
        """Take another method's answer, if it is proven or better."""
        assert self.bound is not None
        proven, worst = self._gap(objective, self.bound) <= self._target, self.worst(errors)
        if proven and (self.errors is None or worst < self.worst(self.errors)):
            self._answers.theta, self._answers.objective, self.errors = theta, objective, errors
            self.proven, self._satisfied = len(self.history), True
        elif self.proven:
            self._satisfied = proven
        elif not self.proven and objective < self._answers.objective:
            self._answers.theta, self._answers.objective = theta, objective

    def forecast(self) -> float:
        """Iterations to the tolerance at the recent rate. None are worth taking if rounding is all that is left."""
        if self._satisfied or self.bound is None or (self.proven and self.errors is None):
            return 0.0
        (now, excess), objective = self._gaps[-1], self._answers.objective
        if not self.proven and excess * self._target <= resolution(objective, self._shard.problem.scale) < math.inf:
            return 0.0
        then, before = min(self._gaps, key=lambda earlier: abs(earlier[0] - now / 2))
        if self.floored or not excess < before < math.inf:
            return math.inf
        return (now - then) * math.log(excess) / math.log(before / excess)

    def _gap(self, objective: float, bound: float) -> float:
        return abs(objective - bound) + _ROUNDING * (abs(objective) + self._shard.problem.scale)

    def _measure(self, splitting: Splitting, v: Array, x: Array, thorough: bool, sweeps: int) -> None:
        inputs, outputs = splitting.blocks(v), splitting.blocks(x)
        stages = [prox.stages(own) for prox, own in zip(splitting.chains, inputs[1:], strict=False)]
        self._slopes = [slope for _, slopes in stages for slope in slopes]
        chained = [theta for theta, _ in stages]
        copies = {"consensus": lambda: splitting.consensus(v, x)}
        if self._shard.problem.basis is None:
            copies["loss"] = lambda: splitting.loss.from_working(outputs[0])
            if chained:
                copies["chain"] = chained[-1].copy
        fused = outputs[-1] == 0 if splitting.edges else None
        answers, found = self._answers, Candidates(self._shard, copies, chained, fused, splitting.loss.on_boundary)
        if self.errors is not None:
            answers.offer(found, answers.acceptable)
            if not thorough:
                return
        # One copy, or as many as it takes to have a feasible one.
        else:
            answers.offer(found, math.inf if math.isfinite(answers.objective) else np.finfo(float).max)
        if compensated := thorough and not math.isfinite(answers.objective):
            answers.offer_compensated(found, 0.0)
        tol = self.tol / 100 if self.tests else self.tol  # a smaller gap can vouch for a stratum too
        if self.bound is not None:
            bound = self._certificate.lower_bound(
                Tangent(
                    partial(splitting.loss.from_working, outputs[0]),
                    partial(splitting.loss.slope, inputs[0], outputs[0]),
                ),
                self._slopes,
                splitting.edges.slope(inputs[-1]) if splitting.edges else None,
                self.best,
                tol,
                sweeps,
            )
            self.bound = None if bound is None else max(bound, self.bound)
        enough = -math.inf if self.bound is None else self.bound + tol * self._shard.problem.scale
        if thorough and answers.objective > enough:
            answers.offer(found, enough)
            if sweeps and not compensated and -math.inf < enough < answers.objective:
                answers.offer_compensated(found, (answers.objective - enough) / 2)

    def solution(self) -> Solution:
        bound = self.bound if self.bound is not None and math.isfinite(self.bound) else None
        unique = (self._shard.term.weights > 0) | (self._shard.edge_norm is None)
        status = Status.INACCURATE if self.iterations_left > 0 else Status.MAX_ITERATIONS
        if self.errors is not None and self.worst(np.where(unique, self.errors, 0)) <= self.allowed:
            status = Status.OPTIMAL
        theta, objective = self._answers.best(bound + self._target if bound is not None and self.proven else math.inf)
        if bound is not None:
            # A bound above the objective is rounding if it is within the tolerance, and else no bound at all.
            allowed = max(self._target, 1e-11 * self._shard.problem.scale)
            bound = min(bound, objective) if bound - objective <= allowed else None
        return Solution("admm", status, theta, objective, bound, len(self.history), self.history, self.errors)

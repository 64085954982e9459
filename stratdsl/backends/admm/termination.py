"""When to compute the gap, and when to stop."""

import math
from functools import partial

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.admm.answers import Answers, Candidates
from stratdsl.backends.admm.splitting import Splitting
from stratdsl.backends.certificate import Certificate, resolution
from stratdsl.backends.shard import Shard
from stratdsl.losses.terms import Contact
from stratdsl.problem import Checkpoint, Solution, Status

_ROUNDING = 1e-15
# Until this iteration a gap tries only one copy of theta: in a quick solve they are all about as good.
_QUICK = 30
# After this iteration the certificate may mend its flows, for at most a third as long as it has waited.
_SLOW, _MOST_SWEEPS = 100, 100


class Termination:
    """A gap costs an iteration or two, so it is computed when the residual predicts that it will be small enough.

    The squared residual has the objective's units, and near the optimum the gap is roughly a multiple of it.
    """

    def __init__(self, shard: Shard, anchor: Array, tol: float, max_iterations: int, polish: bool) -> None:
        self._shard, self.tol, self._max_iterations = shard, tol, max_iterations
        self._target = tol * shard.problem.scale
        # The gap is a total, so at the tolerance a stratum with one row of very many can still be far off.
        self.aim = min(self._target, max(tol * 1e-4, 1e-12) * shard.problem.scale) if polish else self._target
        self._answers, self._certificate = Answers(shard, anchor), Certificate(shard)
        self.bound: float | None = -math.inf
        self._threshold, self._checked = self._target / 8, 0
        self._gaps: list[tuple[int, float]] = []
        self._floors, self._proven, self._satisfied = 0, False, False
        self.history: list[Checkpoint] = []

    @property
    def best(self) -> tuple[Array, float]:
        return self._answers.theta, self._answers.objective

    @property
    def iterations_left(self) -> int:
        return self._max_iterations - len(self.history)

    @property
    def floored(self) -> bool:
        """Whether the residual is down to rounding, with the gap still open."""
        return self._floors > 3 and not self._proven

    @property
    def over(self) -> bool:
        return self._satisfied or self.floored or self.iterations_left <= 0

    def observe(self, residual: float, splitting: Splitting, v: Array, x: Array) -> bool:
        """After a step from `v` to `x` that left the squared `residual`. Returns whether the gap was computed."""
        iteration, relative = len(self.history) + 1, math.sqrt(residual / self._shard.problem.scale)
        waited, last = iteration - self._checked, iteration == self._max_iterations
        predicted = residual <= self._threshold and (not self._checked or waited > iteration // 25)
        if not (last or predicted or waited >= max(50, iteration // 4)):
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
        self._gaps.append((iteration, gap))
        if gap <= self._target and not self._proven:
            self._proven, self._max_iterations = True, min(self._max_iterations, 2 * iteration + 10)
        if self._proven:
            self._threshold = residual * min(self.aim / gap, 0.1) if gap else 0
            self._satisfied = gap <= self.aim or self.bound is None
        else:
            self._threshold = residual * min(max(self._target / gap, 1e-2), 0.7)
            self._floors += v.dtype == np.float64 and residual <= 1e-28 * self._shard.team.sum(float(np.vdot(v, v)))
        return True

    def note(self, residual: float, objective: float, bound: float | None) -> None:
        """Record an iteration at which the gap was computed."""
        self.bound, relative = bound, math.sqrt(residual / self._shard.problem.scale)
        objective = min(objective, self._answers.objective)
        self.history.append(Checkpoint(len(self.history) + 1, relative, objective, np.nan if bound is None else bound))

    def adopt(self, theta: Array, objective: float) -> None:
        """Take another method's answer, if it is proven or better."""
        assert self.bound is not None
        if self._gap(objective, self.bound) <= self._target or objective < self._answers.objective:
            self._answers.theta, self._answers.objective = theta, objective
        self._proven = self._satisfied = self._gap(self._answers.objective, self.bound) <= self._target

    def forecast(self) -> float:
        """Iterations to the tolerance at the recent rate. None are worth taking if rounding is all that is left."""
        (now, gap), objective = self._gaps[-1], self._answers.objective
        if self._proven or self.bound is None or gap <= resolution(objective, self._shard.problem.scale) < math.inf:
            return 0.0
        then, before = min(self._gaps, key=lambda earlier: abs(earlier[0] - now / 2))
        if self.floored or not gap < before < math.inf:
            return math.inf
        return (now - then) * math.log(gap / self._target) / math.log(before / gap)

    def _gap(self, objective: float, bound: float) -> float:
        return abs(objective - bound) + _ROUNDING * (abs(objective) + self._shard.problem.scale)

    def _measure(self, splitting: Splitting, v: Array, x: Array, thorough: bool, sweeps: int) -> None:
        inputs, outputs = splitting.blocks(v), splitting.blocks(x)
        stages = [prox.stages(own) for prox, own in zip(splitting.chains, inputs[1:], strict=False)]
        chained = [theta for theta, _ in stages]
        copies = {"consensus": lambda: splitting.consensus(v, x)}
        if self._shard.problem.basis is None:
            copies["loss"] = lambda: splitting.loss.lift(outputs[0])
            if chained:
                copies["chain"] = chained[-1].copy
        fused = outputs[-1] == 0 if splitting.edges else None
        answers, found = self._answers, Candidates(self._shard, copies, chained, fused, splitting.loss.on_boundary)
        # One copy, or as many as it takes to have a feasible one.
        answers.offer(found, math.inf if math.isfinite(answers.objective) else np.finfo(float).max)
        if compensated := thorough and not math.isfinite(answers.objective):
            answers.offer_compensated(found, 0.0)
        if self.bound is not None:
            bound = self._certificate.lower_bound(
                Contact(partial(splitting.loss.lift, outputs[0]), partial(splitting.loss.slope, inputs[0], outputs[0])),
                [slope for _, slopes in stages for slope in slopes],
                splitting.edges.slope(inputs[-1]) if splitting.edges else None,
                self.best,
                self.tol,
                sweeps,
            )
            self.bound = None if bound is None else max(bound, self.bound)
        enough = -math.inf if self.bound is None else self.bound + self._target
        if thorough and answers.objective > enough:
            answers.offer(found, enough)
            if sweeps and not compensated and -math.inf < enough < answers.objective:
                answers.offer_compensated(found, (answers.objective - enough) / 2)

    def solution(self) -> Solution:
        bound = self.bound if self.bound is not None and math.isfinite(self.bound) else None
        status = Status.OPTIMAL if self._proven else Status.INACCURATE if self.floored else Status.MAX_ITERATIONS
        theta, objective = self._answers.best(bound + self._target if bound is not None and self._proven else math.inf)
        if bound is not None:
            # A bound above the objective is rounding if it is within the tolerance, and else no bound at all.
            allowed = max(self._target, 1e-11 * self._shard.problem.scale)
            bound = min(bound, objective) if bound - objective <= allowed else None
        return Solution("admm", status, theta, objective, bound, len(self.history), self.history)

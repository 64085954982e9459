"""When to compute the gap, and when to stop."""

import math
from functools import partial

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.admm.answers import Answers
from stratdsl.backends.admm.certificate import Certificate
from stratdsl.backends.admm.splitting import Splitting
from stratdsl.backends.shard import Shard
from stratdsl.problem import Checkpoint, Solution, Status

_ROUNDING = 1e-15
# Until this iteration a gap tries only one copy of theta: in a quick solve they are all about as good.
_QUICK = 30


class Termination:
    """A gap costs an iteration or two, so it is computed when the residual predicts that it will be small enough.

    The squared residual has the objective's units, and near the optimum the gap is roughly a multiple of it.
    """

    def __init__(self, shard: Shard, anchor: Array, tol: float, max_iterations: int, polish: bool) -> None:
        self._shard, self._tol, self._max_iterations = shard, tol, max_iterations
        self._target = tol * shard.problem.scale
        # The gap is a total, so at the tolerance a stratum with one row of very many can still be far off.
        self._aim = min(self._target, max(tol * 1e-4, 1e-12) * shard.problem.scale) if polish else self._target
        self._answers, self._certificate = Answers(shard, anchor), Certificate(shard)
        self._bound: float | None = -math.inf
        self._threshold, self._checked = self._target / 8, 0
        self._status = Status.MAX_ITERATIONS
        self._floored = 0
        self.history: list[Checkpoint] = []

    def reached(self, iteration: int, residual: float, splitting: Splitting, v: Array, x: Array) -> bool:
        """After a step from `v` to `x` that left the squared `residual`."""
        relative = math.sqrt(residual / self._shard.problem.scale)
        waited, last = iteration - self._checked, iteration == self._max_iterations
        predicted = residual <= self._threshold and (not self._checked or waited > iteration // 25)
        if not (last or predicted or waited >= max(50, iteration // 4)):
            self.history.append(Checkpoint(iteration, relative))
            return False
        self._checked = iteration
        self._measure(splitting, v, x, thorough=last or iteration > _QUICK)
        objective = self._answers.objective
        self.history.append(Checkpoint(iteration, relative, objective, np.nan if self._bound is None else self._bound))
        if self._bound is None:
            # With no gap to go by, the residual stands in for it, unsquared because a kink's cost is first order.
            gap = relative * self._shard.problem.scale * 10 if math.isfinite(objective) else math.inf
        else:
            gap = abs(objective - self._bound) + _ROUNDING * (abs(objective) + self._shard.problem.scale)
        if gap <= self._target and self._status is not Status.OPTIMAL:
            self._status = Status.OPTIMAL
            self._max_iterations = min(self._max_iterations, 2 * iteration + 10)
        if self._status is Status.OPTIMAL:
            self._threshold = residual * min(self._aim / gap, 0.1) if gap else 0
            return last or gap <= self._aim or self._bound is None
        self._threshold = residual * min(max(self._target / gap, 1e-2), 0.7)
        self._floored += v.dtype == np.float64 and residual <= 1e-28 * self._shard.team.sum(float(np.vdot(v, v)))
        if self._floored > 3:
            self._status = Status.INACCURATE
        return last or self._floored > 3

    def _measure(self, splitting: Splitting, v: Array, x: Array, thorough: bool) -> None:
        inputs, outputs = splitting.blocks(v), splitting.blocks(x)
        stages = [prox.stages(own) for prox, own in zip(splitting.chains, inputs[1:], strict=False)]
        chained = [theta for theta, _ in stages]
        copies = {"consensus": lambda: splitting.consensus(v, x)}
        if self._shard.problem.basis is None:
            copies["loss"] = lambda: splitting.loss.lift(outputs[0])
            if chained:
                copies["chain"] = chained[-1].copy
        fused = outputs[-1] == 0 if splitting.edges else None

        def offer(enough: float) -> None:
            self._answers.offer(copies, chained, fused, splitting.loss.on_boundary, enough)

        # One copy, or as many as it takes to have a feasible one.
        offer(math.inf if math.isfinite(self._answers.objective) else np.finfo(float).max)
        if self._bound is not None:
            bound = self._certificate.lower_bound(
                partial(self._shard.term.minorant, splitting.loss, inputs[0], outputs[0]),
                [slope for _, slopes in stages for slope in slopes],
                splitting.edges.slope(inputs[-1], outputs[-1]) if splitting.edges else None,
                self._answers,
                self._tol,
            )
            self._bound = None if bound is None else max(bound, self._bound)
        enough = -math.inf if self._bound is None else self._bound + self._target
        if thorough and self._answers.objective > enough:
            offer(enough)

    def solution(self) -> Solution:
        bound = self._bound if self._bound is not None and math.isfinite(self._bound) else None
        proven = bound is not None and self._status is Status.OPTIMAL
        theta, objective = self._answers.best(bound + self._target if bound is not None and proven else math.inf)
        if bound is not None:
            # A bound above the objective is rounding if it is within the tolerance, and else no bound at all.
            allowed = max(self._target, 1e-11 * self._shard.problem.scale)
            bound = min(bound, objective) if bound - objective <= allowed else None
        return Solution("admm", self._status, theta, objective, bound, len(self.history), self.history)

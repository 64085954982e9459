"""The iteration of accelerated EM: take a step from a proposed point, and keep it only if the objective fell."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.em.point import Point
from stratdsl.solvers.problem import Status

_ROUNDING = 1e-13  # the share of the objective below which a change in it means nothing
_PATIENCE = 25  # steps in a row that neither lower the objective nor shorten


@dataclass(frozen=True)
class EmStep:
    """One E step at `start`, and the M step that follows."""

    start: Point
    point: Point
    objective: float  # infinite if the step failed
    noise: float  # the M step's largest relative error in a stratum


S = TypeVar("S", bound=EmStep)


class Proposal(NamedTuple):
    start: Point  # of the next step
    errors: Array  # (strata,) the best point's relative distance from a stationary one
    remaining: float  # how much further the objective can fall


class Guide(ABC, Generic[S]):
    """What proposes the start of each step."""

    @abstractmethod
    def propose(self, step: S, best: S, fall: float) -> Proposal:
        """After the latest step, which changed the objective by `fall`."""

    @abstractmethod
    def judge(self, fell: bool) -> None:
        """Learn whether the step from the last proposal lowered the objective."""

    @abstractmethod
    def allowed_noise(self, change: float, allowed: float) -> float:
        """The error that the next M step may have, given the last step's length and the error allowed in the end."""


class Descent(ABC, Generic[S]):
    """One run. A subclass takes the steps, and says when to stop. `scale` is the size of the objective's changes."""

    best: S

    def __init__(self, guide: Guide[S], scale: float) -> None:
        self.guide, self.scale = guide, scale
        self.count = 0  # of steps before the latest
        self.fall = math.inf  # of the objective, in the latest step
        self.change = 1.0  # that step's relative length, in the stratum where it is longest
        self.rounding = 0.0  # of the objective

    @abstractmethod
    def step(self, start: Point) -> S: ...

    @abstractmethod
    def next_start(self, step: S) -> Point | Status:
        """After a step that did not fail: where the next one starts, or the reason to stop."""

    def run(self, start: Point, max_steps: int) -> Status:
        """Afterwards, `best` is the step with the least objective."""
        stalled, shortest = 0, math.inf
        for self.count in range(max_steps):
            step = self.step(start)
            if not self.count:
                self.best = step
            was_proposed = self.count > 0 and start is not self.best.point
            if not math.isfinite(step.objective):
                if not was_proposed:
                    return Status.INACCURATE
                self.guide.judge(False)
                start = self.best.point
                continue
            self.rounding = _ROUNDING * (abs(step.objective) + self.scale)
            self.fall = self.best.objective - step.objective if self.count else math.inf
            self.change = float(step.point.distances(start).max())
            if was_proposed:
                self.guide.judge(self.fall >= -self.rounding)
            if self.fall >= -self.rounding:
                self.best = step
            made_progress = self.fall > self.rounding or self.change < shortest / 2
            stalled, shortest = 0 if made_progress else stalled + 1, min(shortest, self.change)
            following = self.next_start(step)
            if isinstance(following, Status):
                return following
            if stalled > _PATIENCE:
                return Status.INACCURATE
            start = following
        return Status.MAX_ITERATIONS

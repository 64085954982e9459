"""The steps of one finish: what each has proved, and when to stop."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.certificate import Certificate
from stratdsl.backends.interior.model import Model
from stratdsl.backends.interior.path import Path
from stratdsl.backends.interior.pieces import Place
from stratdsl.backends.interior.rounding import familiar, rounded
from stratdsl.backends.interior.start import Start
from stratdsl.backends.interior.system import System
from stratdsl.backends.shard import Shard
from stratdsl.losses.terms import Contact

# The shares of an entry's size within which it may be rounded to a kink. A coarser rounding is preferred if it costs
# nothing, and the steps go on a little for the sake of one as coarse as `_TIDY`.
_ROUNDINGS, _TIDY = (1e-4, 1e-6, 1e-8, 1e-11, 0.0), 1e-6
_MOST_STEPS = 150
# Steps allowed once the gap is within the tolerance, and those in a row without gain once the path has all but ended.
_EXTRA_STEPS, _IDLE_STEPS = 8, 6


class Descent:
    """`shard` holds all the strata. The gap must come to `target`, and should come to `aim`."""

    def __init__(self, shard: Shard, anchor: Array, start: Start, tol: float, aim: float, bound: float) -> None:
        self._shard, self._anchor, self._start, self._tol, self._aim = shard, anchor, start, tol, aim
        self._target, self._certificate = tol * shard.problem.scale, Certificate(shard)
        self._answers = dict.fromkeys(_ROUNDINGS, (anchor, math.inf))
        self.bound = bound

    def steps(self, system: System) -> Iterator[float]:
        """After each step, a squared residual in the objective's units."""
        start, x, extra, idle = self._start, self._start.x, 0, 0
        try:
            mu = Model(self._shard, start.place(x, 0), start.unit).ample_mu()
            model = Model(self._shard, start.place(x, mu), mu)
            path = Path(model.pieces, system, mu)
            for _ in range(_MOST_STEPS):
                x = path.step(start.place(x, path.mu))
                residual, before = max(path.excess, path.decrement), self._gap(0.0)
                self._measure(model, start.place(x, path.mu), close=path.excess < 1e3 * self._target)
                yield residual
                extra += self._gap(0.0) <= self._target
                ended = min(path.excess or math.inf, path.decrement) < self._target / 100
                idle = idle + 1 if ended and not self._gap(0.0) < 0.9 * before else 0
                if self._gap(_TIDY) <= self._aim or extra > _EXTRA_STEPS or idle >= _IDLE_STEPS:
                    return
        except (ArithmeticError, MemoryError, np.linalg.LinAlgError):
            return  # what has been found and proved so far stands

    @property
    def objective(self) -> float:
        return min(value for _, value in self._answers.values())

    def _gap(self, finest: float) -> float:
        return min(value for within, (_, value) in self._answers.items() if within >= finest) - self.bound

    def _measure(self, model: Model, place: Place, close: bool) -> None:
        shard = self._shard
        found = {w: rounded(shard, model, self._anchor, place, w) for w in (_ROUNDINGS if close else _ROUNDINGS[-1:])}
        self._answers |= {within: own for within, own in found.items() if own[1] < self._answers[within][1]}
        theta, objective = min(found.values(), key=lambda own: own[1])
        contact = Contact(partial(shard.space.unpack, place.x), partial(model.slope, model.loss))
        for slopes in model.slopes(place):
            bound = self._certificate.lower_bound(contact, slopes, model.flows(), theta, objective, self._tol)
            self.bound = max(self.bound, -math.inf if bound is None else bound)

    def answer(self) -> tuple[Array, float]:
        """The most coarsely rounded theta that is as good as any, and its objective."""
        gap = self.objective - self.bound
        allowed = min(max(gap, self._aim), (self._target - gap) * 0.99) if 0 <= gap <= self._target else 0
        theta, value = next(own for own in self._answers.values() if own[1] <= self.objective + allowed)
        if not math.isfinite(value):
            return self._start.rough, value
        return familiar(self._shard, theta, value, self._start.rough, self._anchor, self.objective + allowed)

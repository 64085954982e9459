"""The interior-point solver: its attempts, the certificate of each step, and when it stops."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.accuracy import Accuracy
from stratdsl.solvers.certificate import WITHIN, Certificate, resolution
from stratdsl.solvers.feasible import restore
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.formulation import Formulation, Scaling
from stratdsl.solvers.interior.path import CentralPath
from stratdsl.solvers.interior.rounding import reset_undetermined, rounded, undetermined
from stratdsl.solvers.interior.system import NewtonSystem
from stratdsl.solvers.interior.terms import Iterate
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Tangent

_value = itemgetter(1)


class InteriorPoint:
    """Starts from a `rough` theta and a known `bound`. `shard` holds all the strata."""

    def __init__(
        self, shard: Shard, theta0: Array, rough: tuple[Array, float], bound: float, tol: float, polish_gap: float
    ) -> None:
        self._shard, self._theta0, self._tol, self._polish_gap = shard, theta0, tol, polish_gap
        self._target, self._certificate = tol * shard.problem.scale, Certificate(shard)
        self._rough = min(rough, restore(shard, np.repeat(theta0, shard.count, axis=0), theta0), key=_value)
        self._answers = dict.fromkeys(settings.ROUNDINGS, (self._rough[0], math.inf))
        self.bound, self._allowed = bound, shard.problem.accuracy
        # The proven theta whose worst stratum is the most accurate, with its objective and its strata's errors.
        self._accurate: tuple[Array, float, Array] | None = None
        self._accuracy = Accuracy(shard, theta0, self._rough[0])

    def steps(self, system: NewtonSystem) -> Iterator[float]:
        """After each, a squared residual in the objective's units. An attempt starts from the best theta so far."""
        for max_curvature in settings.EDGE_CURVATURES:
            # Where the arithmetic gives out, what has been found and proved so far stands.
            with contextlib.suppress(ArithmeticError, MemoryError, np.linalg.LinAlgError):
                yield from self._attempt(
                    system, min(self._rough, *self._answers.values(), key=_value)[0], max_curvature
                )
            finest = resolution(self.objective, self._shard.problem.scale)
            if self._worst <= self._allowed or self._target < self._gap(0.0) <= finest < math.inf:
                return

    def _attempt(self, system: NewtonSystem, theta: Array, max_curvature: float) -> Iterator[float]:
        scaling = Scaling(self._shard, self._theta0, theta)
        x, extra, progress = scaling.x, 0, []
        mu = Formulation(self._shard, scaling.iterate(x, 0), scaling.unit).initial_mu()
        formulation = Formulation(self._shard, scaling.iterate(x, mu), mu)
        formulation.proximal.curvature = min(settings.PROXIMAL_CURVATURE, self._accuracy.least / 100)
        path = CentralPath(formulation.terms, system, mu, max_curvature)
        for _ in range(settings.MAX_STEPS):
            x, before = path.step(scaling.iterate(x, path.mu)), x
            roundings = self._measure(
                formulation, scaling.iterate(x, path.mu), close=path.barrier_gap < settings.NEAR_GAP * self._target
            )
            within, worst = self._test_strata(roundings, [before, path.predicted], path.mu, formulation.stiffness)
            yield (residual := max(path.barrier_gap, path.decrement))
            progress.append((max(self._gap(0.0), self._target), worst, max(residual, self._target * 1e-34)))
            earlier = progress[-1 - settings.STALLED_STEPS] if len(progress) > settings.STALLED_STEPS else None
            stuck = earlier and not any(2 * now < then for now, then in zip(progress[-1], earlier, strict=True))
            accurate = worst <= self._allowed
            if accurate:
                extra += 1
            well_rounded = accurate and within >= settings.WANTED_ROUNDING
            polished = well_rounded and roundings[within][1] - self.bound <= self._polish_gap
            if polished or stuck or extra > settings.EXTRA_STEPS:
                return

    @property
    def _worst(self) -> float:
        return math.inf if self._accurate is None else float(self._accurate[2].max())

    def _test_strata(
        self,
        roundings: dict[float, tuple[Array, float]],
        others: list[Array],
        mu: float,
        stiffness: Callable[[], Array | None],
    ) -> tuple[float, float]:
        """The coarsest rounding that is proven and accurate, or else the most accurate, and its largest error."""
        shard, allowed, best = self._shard, self._allowed, (0.0, math.inf)
        for within, (theta, value) in roundings.items():
            if value - self.bound <= WITHIN * self._target and best[1] > allowed:
                free = np.logical_or.reduce(undetermined(shard))
                # Between neighbours that a norm joins, a stratum without rows often has a whole segment of optima.
                free |= ((shard.term.weights == 0) & bool(shard.edge_norm))[:, None]
                points = [np.where(shard.space.expand(free), theta, shard.space.unpack(x)) for x in others]
                errors = self._accuracy.errors(theta, points) + self._accuracy.barrier_errors(mu, stiffness())
                errors = np.minimum(errors, shard.term.proven_errors(abs(value - self.bound)))
                if errors.max() <= max(self._worst, allowed):
                    self._accurate = theta, value, errors
                best = min(best, (within, float(errors.max())), key=_value)
        return best

    @property
    def objective(self) -> float:
        return min(value for _, value in self._answers.values())

    def _gap(self, finest: float) -> float:
        return min(value for within, (_, value) in self._answers.items() if within >= finest) - self.bound

    def _measure(self, formulation: Formulation, iterate: Iterate, close: bool) -> dict[float, tuple[Array, float]]:
        shard = self._shard
        tried = settings.ROUNDINGS if close else (settings.ROUNDINGS[0], 0.0)
        roundings = {within: rounded(shard, formulation, self._theta0, iterate, within) for within in tried}
        self._answers |= {
            within: answer for within, answer in roundings.items() if answer[1] < self._answers[within][1]
        }
        best, sweeps = min(roundings.values(), key=_value), settings.REPAIR_SWEEPS if close else 0
        gradient = partial(formulation.gradient, formulation.loss)
        tangent = Tangent(partial(shard.space.unpack, iterate.x), gradient, formulation.multipliers())
        for subgradients in formulation.subgradients(iterate):
            bound = self._certificate.lower_bound(tangent, subgradients, formulation.flows(), best, self._tol, sweeps)
            self.bound = max(self.bound, -math.inf if bound is None else bound)
        return roundings

    def answer(self) -> tuple[Array, float, Array]:
        """Theta, its objective and each stratum's error, which is infinite unless the gap has closed."""
        if self._accurate is None:
            return *min(self._rough, *self._answers.values(), key=_value), np.full(self._shard.count, math.inf)
        theta, value, errors = self._accurate
        limit = min(value + self._polish_gap, self.bound + WITHIN * self._target)
        return *reset_undetermined(self._shard, theta, value, self._rough[0], self._theta0, limit), errors

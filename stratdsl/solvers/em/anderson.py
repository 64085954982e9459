"""Guiding EM by Anderson's extrapolation of its last steps."""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.extrapolation import Extrapolation
from stratdsl.numerics.linalg import diagonals
from stratdsl.solvers.em.loop import Guide, Proposal, S
from stratdsl.solvers.em.point import Point
from stratdsl.solvers.em.stationarity import SLOW

_MOST_SEEN = 1e4  # amplification; beyond it, the steps differ by little but the errors of their convex solves


class AndersonGuide(Guide[S]):
    """`amplification` is about 1 / (1 - the rate of EM), before any step has shown it."""

    def __init__(self, amplification: float, df_is_free: bool) -> None:
        self._expected, self._df_is_free, self._extrapolation = amplification, df_is_free, Extrapolation()
        self._whitening: _Whitening | None = None

    @property
    def _amplification(self) -> float:
        return max(self._expected, min(self._extrapolation.amplification(), _MOST_SEEN))

    def allowed_noise(self, change: float, allowed: float) -> float:
        """The error of a convex solve is amplified as a step is, so it must stay well below the step."""
        amplification = self._amplification
        return change / 50 if amplification > SLOW else max(change, allowed / amplification) / 4

    def judge(self, fell: bool) -> None:
        self._extrapolation.judge(fell)

    def propose(self, step: S, best: S, fall: float) -> Proposal:
        if self._whitening is None or not self._whitening.suits(step.point.theta):
            self._whitening, self._extrapolation = _Whitening(step.point), Extrapolation()
        self._extrapolation.record(self._whitening.flatten(step.start), self._whitening.flatten(step.point))
        move = self._extrapolation.move()
        # The distance left is the step over one less the rate, or what the extrapolation would move, if more.
        from_step = self._amplification * (step.point.distances(step.start).max() + step.noise)
        errors = np.maximum(from_step, self._whitening.sizes(move))
        if best is not step:
            return Proposal(best.point, errors + best.point.distances(step.point), fall)
        theta, mean = self._whitening.unflatten(move)
        start = step.point.moved(theta, move[-1] if self._df_is_free else 0.0, mean)
        return Proposal(start, errors, self._amplification * fall)


class _Whitening:
    """Coordinates in which each precision R R' of a point is the identity, so that every stratum counts alike."""

    def __init__(self, point: Point) -> None:
        self._roots = np.linalg.cholesky(point.theta)
        self._inverses, self._means = np.linalg.inv(self._roots), slice(len(point.mean))

    def suits(self, theta: Array) -> bool:
        """Whether these precisions are still of about that size."""
        return bool(np.abs(np.log(diagonals(np.linalg.cholesky(theta)) / diagonals(self._roots))).max() < 1)

    def flatten(self, point: Point) -> Array:
        """R⁻¹ theta R⁻', then R' mean, then log df."""
        mean = point.mean @ self._roots[0, self._means, self._means]
        return np.r_[(self._inverses @ point.theta @ self._inverses.mT).ravel(), mean, point.log_df]

    def unflatten(self, move: Array) -> tuple[Array, Array]:
        """The changes in theta and in the mean."""
        theta = self._roots @ self._matrices(move) @ self._roots.mT
        return (theta + theta.mT) / 2, move[self._roots.size : -1] @ self._inverses[0, self._means, self._means]

    def sizes(self, move: Array) -> Array:
        """(strata,) the `relative_change` that a move makes, plus its change in log df."""
        matrices = self._matrices(move)
        return np.square(matrices @ matrices).sum(axis=(1, 2)) ** 0.25 + abs(move[-1])

    def _matrices(self, move: Array) -> Array:
        return move[: self._roots.size].reshape(self._roots.shape)

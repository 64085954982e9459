"""Following the central path, with the predictor and corrector of Mehrotra."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stratdsl.graphs.product import Solve
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior.pieces import Piece, Place
from stratdsl.solvers.interior.system import System

# A step stops just short of the cones' edges, and leaves no product below this share of its value on the path.
_FRACTION, _CENTRAL = 0.99, 0.03
# A step shorter than the first is tried again with more centring, and one shorter than the second is no step.
_SHORT, _SHORTEST = 0.1, 1e-9
# A direction is refined until its squared error is the first share of the barriers' gap. If it stays above the second,
# the edges were too stiff for the arithmetic, and their limit comes down, at most to the third number.
_ACCURATE, _ROUGH, _SOFTEST = 1e-16, 1e-14, 1e7
_MOST_SOLVES = 8
_FURTHEST_AHEAD = 100


class Path:
    def __init__(self, pieces: Sequence[Piece], system: System, mu: float, stiffest: float) -> None:
        self._pieces, self._system = pieces, system
        self._stiffest, self._limit, self._rough = stiffest, stiffest, False
        self._degree = sum(piece.degree for piece in pieces)
        self.mu = mu if self._degree else 0.0
        self.decrement = np.inf  # the last direction's squared length, in the objective's units
        self.predicted = np.zeros(())  # the optimum, by the last full Newton step without barriers

    @property
    def excess(self) -> float:
        """What the barriers add to the gap."""
        return self.mu * self._degree

    def step(self, place: Place) -> Array:
        """Move the pieces, and return the new parameters."""
        place = replace(place, stiffest=self._stiffest)
        solve = self._system.factor([rows for piece in self._pieces for rows in piece.linearize(place)])
        dx, length = self._direction(solve, 0.0, 0.0)
        self.predicted = place.x + dx
        if self._degree:
            ratio = min(self._mean_product(length) / self.mu, 1) ** 3
            # A barrier that falls far ahead of the distance still to go leaves only short steps.
            ratio = max(ratio, min(self._length(dx) / (_FURTHEST_AHEAD * self.excess), 0.9))
            floor = min(_CENTRAL, self._centrality(0) / 2)
            for share, correction in ((ratio, length), (max(ratio, 0.5), 0), (1, 0)):
                dx, length = self._direction(solve, share * self.mu, correction)
                while length > _SHORTEST and not self._centrality(length) >= floor:
                    length *= 0.8
                if length > _SHORT:
                    break
        if self._rough:
            self._stiffest = max(self._stiffest / 10, _SOFTEST)
        else:
            self._stiffest = min(self._stiffest * 10, self._limit)
        self.decrement = self._length(dx)
        while length > _SHORTEST and not self._overshoot(dx, length) <= 0.9 * length * self.decrement:
            length /= 2
        if not length > _SHORTEST:
            raise FloatingPointError("no step makes progress")
        self.mu = self._mean_product(length) if self._degree else 0.0
        for piece in self._pieces:
            piece.move(length)
        return place.x + length * dx

    def _mean_product(self, length: float) -> float:
        return sum(piece.products(length) for piece in self._pieces) / self._degree + 1e-300

    def _centrality(self, length: float) -> float:
        mu = self._mean_product(length)
        return float(np.min([piece.centrality(length, mu) for piece in self._pieces]))

    def _overshoot(self, dx: Array, length: float) -> float:
        return sum(piece.overshoot(dx, length) for piece in self._pieces)

    def _length(self, dx: Array) -> float:
        return self._curvature(dx, [piece.respond(dx) for piece in self._pieces])

    def _curvature(self, dx: Array, changes: Sequence[Array]) -> float:
        return sum(float(np.vdot(dx, piece.slope(change))) for piece, change in zip(self._pieces, changes, strict=True))

    def _direction(self, solve: Solve, mu: float, correction: float) -> tuple[Array, float]:
        """One solve, refined by conjugate gradients, and the longest step along it.

        The residual is always worked out from the multipliers themselves, since it is what the certificate will see.
        """
        for piece in self._pieces:
            piece.change = piece.aim(mu, correction)
        dx = direction = np.zeros(())
        size = 1.0
        for count in range(_MOST_SOLVES):
            residual = -np.sum([piece.slope(piece.y + piece.change) for piece in self._pieces], axis=0)
            smoothed = solve(residual)
            size, before = float(np.vdot(residual, smoothed)), size
            if count and (not size > _ACCURATE * self.excess or (count > 2 and size > before)):
                break
            direction = smoothed + (size / before if count > 1 else 0) * direction
            changes = [piece.respond(direction) for piece in self._pieces]
            curvature = self._curvature(direction, changes) if count else 0
            length = float(np.vdot(residual, direction)) / curvature if curvature > 0 else 1.0
            dx = dx + length * direction
            for piece, change in zip(self._pieces, changes, strict=True):
                piece.change = piece.change + length * change
        self._rough = size > _ROUGH * self.excess > 0
        if not np.isfinite(dx).all():
            raise FloatingPointError("Newton's equations have no solution in double precision")
        return dx, min(_FRACTION * min(piece.reach(dx) for piece in self._pieces), 1.0)

"""Following the central path, with the predictor and corrector of Mehrotra."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stratdsl.graphs.product import Solve
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.system import NewtonSystem
from stratdsl.solvers.interior.terms import Iterate, PathTerm


class CentralPath:
    def __init__(self, terms: Sequence[PathTerm], system: NewtonSystem, mu: float, max_curvature: float) -> None:
        self._terms, self._system = terms, system
        self._max_curvature, self._limit, self._rough = max_curvature, max_curvature, False
        self._degree = sum(term.degree for term in terms)
        self.mu = mu if self._degree else 0.0
        self.decrement = np.inf  # the last direction's squared length, in the objective's units
        self.predicted = np.zeros(())  # the optimum, by the last full Newton step without barriers

    @property
    def barrier_gap(self) -> float:
        """The duality gap on the central path."""
        return self.mu * self._degree

    def step(self, iterate: Iterate) -> Array:
        """Move the terms, and return the new parameters."""
        iterate = replace(iterate, max_curvature=self._max_curvature)
        solve = self._system.factor([rows for term in self._terms for rows in term.linearize(iterate)])
        dx, length = self._direction(solve, 0.0, 0.0)
        self.predicted = iterate.x + dx
        if self._degree:
            ratio = min(self._mu_after(length) / self.mu, 1) ** 3
            # A barrier that falls far ahead of the distance still to go leaves only short steps.
            ratio = max(ratio, min(self._decrement(dx) / (settings.MAX_LEAD * self.barrier_gap), 0.9))
            floor = min(settings.CENTRALITY, self._centrality(0) / 2)
            for share, correction in ((ratio, length), (max(ratio, 0.5), 0), (1, 0)):
                dx, length = self._direction(solve, share * self.mu, correction)
                while length > settings.MIN_STEP and not self._centrality(length) >= floor:
                    length *= 0.8
                if length > settings.SHORT_STEP:
                    break
        if self._rough:
            self._max_curvature = max(self._max_curvature / 10, settings.MIN_EDGE_CURVATURE)
        else:
            self._max_curvature = min(self._max_curvature * 10, self._limit)
        self.decrement = self._decrement(dx)
        while length > settings.MIN_STEP and not self._bregman(dx, length) <= 0.9 * length * self.decrement:
            length /= 2
        if not length > settings.MIN_STEP:
            raise FloatingPointError("no step makes progress")
        self.mu = self._mu_after(length) if self._degree else 0.0
        for term in self._terms:
            term.move(length)
        return iterate.x + length * dx

    def _mu_after(self, length: float) -> float:
        return sum(term.complementarity(length) for term in self._terms) / self._degree + 1e-300

    def _centrality(self, length: float) -> float:
        mu = self._mu_after(length)
        return float(np.min([term.centrality(length, mu) for term in self._terms]))

    def _bregman(self, dx: Array, length: float) -> float:
        return sum(term.bregman(dx, length) for term in self._terms)

    def _decrement(self, dx: Array) -> float:
        """dx' H dx, the squared Newton decrement if dx is the Newton step."""
        return self._curvature(dx, [term.dual_response(dx) for term in self._terms])

    def _curvature(self, dx: Array, changes: Sequence[Array]) -> float:
        return sum(float(np.vdot(dx, term.gradient(change))) for term, change in zip(self._terms, changes, strict=True))

    def _direction(self, solve: Solve, mu: float, correction: float) -> tuple[Array, float]:
        """One solve, refined by conjugate gradients, and the longest step along it.

        The residual is always worked out from the multipliers themselves, since it is what the certificate will see.
        """
        for term in self._terms:
            term.dy = term.dual_offset(mu, correction)
        dx = direction = np.zeros(())
        size = 1.0
        for count in range(settings.MAX_REFINEMENTS):
            residual = -np.sum([term.gradient(term.y + term.dy) for term in self._terms], axis=0)
            preconditioned = solve(residual)
            size, before = float(np.vdot(residual, preconditioned)), size
            is_small = count > 0 and not size > settings.REFINEMENT_TOL * self.barrier_gap
            is_growing = count > 2 and size > before
            if is_small or is_growing:
                break
            direction = preconditioned + (size / before if count > 1 else 0) * direction
            changes = [term.dual_response(direction) for term in self._terms]
            curvature = self._curvature(direction, changes) if count else 0
            length = float(np.vdot(residual, direction)) / curvature if curvature > 0 else 1.0
            dx = dx + length * direction
            for term, change in zip(self._terms, changes, strict=True):
                term.dy = term.dy + length * change
        self._rough = size > settings.INACCURATE_DIRECTION * self.barrier_gap > 0
        if not np.isfinite(dx).all():
            raise FloatingPointError("Newton's equations have no solution in double precision")
        return dx, min(settings.BOUNDARY_FRACTION * min(term.max_step(dx) for term in self._terms), 1.0)

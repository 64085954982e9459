"""Raising the penalties once the gap has closed, for a few strata whose curvature is far above the mean.

Penalties that suit the smooth errors leave those strata behind, and on a large graph they add nothing visible to the
gap or to the total residual. A few steps with raised penalties bring them in. See "Penalties" in docs/mathematics.md.
"""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm import settings
from stratdsl.solvers.admm.loop import Admm
from stratdsl.solvers.shard import Shard


class Stiffening:
    """It happens at most once, early in a solve. `allowed` is each stratum's error. Methods are collective."""

    def __init__(self, shard: Shard, allowed: float) -> None:
        self._shard, self._allowed = shard, allowed
        self._begins_below: float | None = None  # the total squared residual, while it waits
        self._ends_below = settings.CAUGHT_UP
        self._few = max(settings.FEW_STRATA, settings.FEW_SHARE * shard.graph.count)
        self.chosen = False

    def begins_before_test(self, admm: Admm, residual: float, gap: float) -> bool:
        """Whether a test would surely fail, and is put off. `gap` is a share of the tolerance."""
        if self.chosen or not admm.early or not self._shard.smooths:
            return False
        if self._worst(forecasts := self._forecasts(admm)) <= settings.LAGGING or not self._worst_has_rows(forecasts):
            return False
        # Smooth errors must fall further first, since raised penalties leave them as they are.
        self.chosen, self._begins_below = True, residual * min(settings.STIFF_GAP / gap, 1)
        self.calls_for_test(admm, residual)
        return True

    def calls_for_test(self, admm: Admm, residual: float) -> bool | None:
        """Whether the strata should be tested after this step, or None if that is left to the total residual."""
        if self._begins_below is None:
            if admm.stiff_steps_left is None:
                return None
            return not admm.stiff_steps_left or self._worst(self._forecasts(admm)) < self._ends_below
        if residual <= self._begins_below:
            self._begins_below = None
            admm.stiffen()
        return False

    def after_failure(self, admm: Admm, errors: Array) -> float:
        """Act on a failed test. Returns the factor by which that changes the residual of the errors that are left."""
        self._begins_below = None
        if admm.stiff_steps_left is None:
            if not self.chosen and admm.early and self._worst_has_rows(errors):
                self.chosen = True
                admm.stiffen()
        elif self._shard.comm.sum(np.count_nonzero(errors > self._allowed)) > self._few:
            admm.relax()
            return settings.STIFFENING
        else:
            self._ends_below = 0.4 * self._worst(self._forecasts(admm)) * (self._allowed / self._worst(errors)) ** 2
        return 1.0

    def _forecasts(self, admm: Admm) -> Array:
        """(strata,) each squared error over the one allowed, up to a constant factor, from the residuals alone."""
        shard = self._shard
        return admm.residuals() * (shard.graph.count * shard.space.rows / shard.problem.scale / self._allowed**2)

    def _worst_has_rows(self, errors: Array) -> bool:
        return self._worst(np.where(self._shard.term.weights > 0, errors, 0)) == self._worst(errors)

    def _worst(self, values: Array) -> float:
        return self._shard.comm.max(float(values.max()))

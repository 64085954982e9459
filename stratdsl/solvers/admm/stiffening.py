"""Raising the penalties once the gap has closed, for a few strata whose curvature is far above the mean.

Penalties that suit the smooth errors leave those strata behind, and on a large graph they add nothing visible to the
gap or to the total residual. A few steps with raised penalties bring them in: on a grid of 100,000 strata, that saves
a quarter of the iterations.
"""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.loop import AdmmLoop
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard


class Stiffening:
    """It happens at most once, early in a solve that began in single precision. Methods are collective."""

    def __init__(self, shard: Shard, loop: AdmmLoop, settings: Settings) -> None:
        self._shard, self._loop, self._settings = shard, loop, settings
        self._available = loop.v.dtype == np.float32
        self._first_factors = self._relaxed_factors = loop.splitting.penalties.row_factors
        self._last_iteration = 0
        self._ends_below = settings.caught_up

    @property
    def active(self) -> bool:
        """Whether this is one of the few steps after the penalties were raised."""
        return self._loop.iteration <= self._last_iteration

    def calls_for_test(self) -> bool:
        """While it is active, the worst stratum's residual times the next test, in place of the total."""
        return self._loop.iteration == self._last_iteration or self._forecast() < self._ends_below

    def after_failed_test(self, errors: Array) -> float:
        """Begin, go on or give up. Returns the factor by which that changes the residual of the remaining errors."""
        shard, settings, allowed = self._shard, self._settings, self._shard.problem.accuracy
        worst = shard.comm.max(float(errors.max()))
        if not self.active:
            early = self._available and self._loop.iteration <= settings.single_iterations
            if early and shard.comm.max(float(errors.max(where=shard.term.weights > 0, initial=0))) == worst:
                self._begin()  # the worst stratum has rows, and so may be a stiff one
            return 1.0
        failing = shard.comm.sum(np.count_nonzero(errors > allowed))
        if failing > max(settings.few_strata, settings.few_share * shard.graph.count):
            # So many errors are smooth ones, which high penalties leave as they are.
            self._last_iteration = self._loop.iteration
            self._loop.set_row_factors(self._relaxed_factors)
            return settings.stiffening
        self._ends_below = settings.test_margin * self._forecast() * (allowed / worst) ** 2
        return 1.0

    def _begin(self) -> None:
        settings, now = self._settings, self._loop.splitting.penalties.row_factors
        self._available, self._relaxed_factors = False, now
        self._last_iteration = self._loop.iteration + settings.stiff_iterations
        # A review may have lowered some rows' penalties for the sake of the smooth errors, which is undone first.
        raised = settings.stiffening * np.clip(self._first_factors, now, settings.max_update * now)
        # The few strata that are left make a small residual however far off they are, so it is no sign of rounding.
        self._loop.set_row_factors(raised, same_precision_for=settings.stiff_iterations)

    def _forecast(self) -> float:
        """The worst stratum's squared error over the one allowed, up to a constant factor, from its residual alone."""
        shard = self._shard
        unit = shard.problem.scale / (shard.graph.count * shard.space.rows)
        return shard.comm.max(float(self._loop.stratum_residuals().max())) / (unit * shard.problem.accuracy**2)

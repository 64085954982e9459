"""Raising the penalties once the gap has closed, for a few strata whose curvature is far above the mean.

Penalties that suit the smooth errors leave those strata behind, and on a large graph they add nothing visible to the
gap or to the total residual. A few steps with raised penalties bring them in: on a grid of 100,000 strata, that saves
a quarter of the iterations.
"""

from dataclasses import replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.loop import AdmmLoop
from stratdsl.solvers.admm.splitting import WarmStart
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard


class StiffeningLoop(AdmmLoop):
    """ADMM that stiffens at most once, early in a solve that began in single precision."""

    def __init__(self, shard: Shard, theta0: Array, warm: WarmStart | None, settings: Settings) -> None:
        super().__init__(shard, theta0, warm, settings)
        self._may_stiffen = self.dtype == np.float32
        self._first_factors = self._relaxed_factors = self.splitting.penalties.row_factors
        self._last_stiff_iteration = 0
        self._ends_below = settings.caught_up

    def step(self) -> float:
        self.is_stiffened = self.iteration < self._last_stiff_iteration
        return super().step()

    def calls_for_test(self) -> bool:
        return self.iteration == self._last_stiff_iteration or self._forecast() < self._ends_below

    def after_failed_test(self, errors: Array) -> float:
        """Begin, go on or give up."""
        shard, settings, allowed = self._shard, self._settings, self._shard.problem.accuracy
        worst = shard.comm.max(float(errors.max()))
        if not self.is_stiffened:
            early = self._may_stiffen and self.iteration <= settings.single_iterations
            if early and shard.comm.max(float(errors.max(where=shard.term.weights > 0, initial=0))) == worst:
                self._stiffen()  # the worst stratum has rows, and so may be a stiff one
            return 1.0
        failing = shard.comm.sum(np.count_nonzero(errors > allowed))
        if failing > max(settings.few_strata, settings.few_share * shard.graph.count):
            # So many errors are smooth ones, which high penalties leave as they are.
            self._take_up(self._relaxed_factors, stiff_iterations=0)
            return settings.stiffening
        self._ends_below = settings.test_margin * self._forecast() * (allowed / worst) ** 2
        return 1.0

    def _stiffen(self) -> None:
        settings, now = self._settings, self.splitting.penalties.row_factors
        self._may_stiffen, self._relaxed_factors = False, now
        # A review may have lowered some rows' penalties for the sake of the smooth errors, which is undone first.
        raised = settings.stiffening * np.clip(self._first_factors, now, settings.max_update * now)
        self._take_up(raised, settings.stiff_iterations)

    def _take_up(self, row_factors: Array, stiff_iterations: int) -> None:
        """Change the penalties at the next `advance`."""
        self._next_penalties = replace(self.splitting.penalties, row_factors=row_factors)
        self._last_stiff_iteration = self.iteration + stiff_iterations
        self._relative_residuals.clear()
        self._balancing.postpone(self.iteration)

    def _needs_double(self) -> bool:
        """The few strata that are left make a small residual however far off they are, so it is no sign of rounding."""
        return self.iteration >= self._last_stiff_iteration and super()._needs_double()

    def _forecast(self) -> float:
        """The worst stratum's squared error over the one allowed, up to a constant factor, from its residual alone."""
        shard, residuals = self._shard, self.splitting.blocks(self._anderson.residual())[0]
        worst = shard.comm.max(float(np.einsum("kj,kj->k", residuals, residuals).max())) / self.splitting.ratio
        unit = shard.problem.scale / (shard.graph.count * shard.space.rows)
        return worst / (unit * shard.problem.accuracy**2)

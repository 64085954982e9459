"""What a check measures at the latest step: the objective, the lower bound, and each stratum's error."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.accuracy import Accuracy
from stratdsl.solvers.certificate import Certificate
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.stopping.iteration import Iteration
from stratdsl.solvers.stopping.recovery import Incumbent


class Checks:
    """It keeps the best theta and the best bound so far. Methods are collective."""

    def __init__(self, shard: Shard, theta0: Array, settings: Settings) -> None:
        self._shard, self._theta0, self._settings = shard, theta0, settings
        self.incumbent, self._certificate = Incumbent(shard, theta0), Certificate(shard)
        self.bound: float | None = -math.inf  # None if some term has no conjugate
        self._accuracy: Accuracy | None = None

    def gap(self, objective: float) -> float:
        """How far this objective is from the bound, allowing for rounding."""
        bound = -math.inf if self.bound is None else self.bound
        return abs(objective - bound) + self._settings.gap_rounding * (abs(objective) + self._shard.problem.scale)

    def tighten(self, loop: Iteration, tol: float, thorough: bool, sweeps: int) -> list[Array]:
        """Lower the objective and raise the bound, aiming at `tol`. Returns each regularizer's subgradient.

        A `thorough` check may try every block's copy of theta. The dual point may be repaired for `sweeps` sweeps.
        """
        (candidates, duals), incumbent = loop.candidates(), self.incumbent
        if incumbent.prefers_later:
            incumbent.offer(candidates, incumbent.acceptable)
            if not thorough:
                return duals
        else:  # one copy, or as many as it takes to have a feasible one
            incumbent.offer(candidates, math.inf if math.isfinite(incumbent.objective) else np.finfo(float).max)
        if compensated := thorough and not math.isfinite(incumbent.objective):
            incumbent.offer_compensated(candidates, 0.0)
        if self.bound is not None:
            best = incumbent.theta, incumbent.objective
            bound = self._certificate.lower_bound(loop.tangent(), duals, loop.flows(), best, tol, sweeps)
            self.bound = None if bound is None else max(bound, self.bound)
        enough = -math.inf if self.bound is None else self.bound + tol * self._shard.problem.scale
        if thorough and incumbent.objective > enough:
            incumbent.offer(candidates, enough)
            if sweeps and not compensated and -math.inf < enough < incumbent.objective:
                incumbent.offer_compensated(candidates, (incumbent.objective - enough) / 2)
        return duals

    def errors(self, loop: Iteration, duals: list[Array]) -> Array:
        """(strata,) the incumbent's relative errors: proven by the gap if that suffices, and else estimated."""
        shard, theta = self._shard, self.incumbent.theta
        proven = shard.term.proven_errors(self.gap(self.incumbent.objective))
        if shard.comm.max(float(proven.max())) <= shard.problem.accuracy:
            return proven
        shape = shard.count, *shard.space.shape
        if self._accuracy is None:
            self._accuracy = Accuracy(shard, self._theta0, np.broadcast_to(theta, shape))
        nonsmooth = shard.coupling_gradient(theta, loop.flows()) if shard.edge_norm else None
        for dual in duals:
            nonsmooth = np.zeros(shape) if nonsmooth is None else nonsmooth
            shard.space.penalized(nonsmooth)[...] += dual
        moved = self._accuracy.newton_point(loop.tangent(), nonsmooth, loop.dtype)
        return np.minimum(proven, self._accuracy.errors(theta, [moved]))

"""What a check measures at ADMM's latest step: the objective, the lower bound, and each stratum's error."""

import math
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.accuracy import Accuracy
from stratdsl.solvers.admm.loop import AdmmLoop
from stratdsl.solvers.admm.recovery import Candidates, Incumbent
from stratdsl.solvers.certificate import Certificate
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Tangent


class Checks:
    """It keeps the best theta and the best bound so far. Methods are collective."""

    def __init__(self, shard: Shard, theta0: Array, loop: AdmmLoop, settings: Settings) -> None:
        self._shard, self._theta0, self._loop, self._settings = shard, theta0, loop, settings
        self.incumbent, self._certificate = Incumbent(shard, theta0), Certificate(shard)
        self.bound: float | None = -math.inf  # None if some term has no conjugate
        self._accuracy: Accuracy | None = None

    def gap(self, objective: float) -> float:
        """How far this objective is from the bound, allowing for rounding."""
        bound = -math.inf if self.bound is None else self.bound
        return abs(objective - bound) + self._settings.gap_rounding * (abs(objective) + self._shard.problem.scale)

    def tighten(self, tol: float, thorough: bool, sweeps: int) -> list[Array]:
        """Lower the objective and raise the bound, aiming at `tol`. Returns each regularizer's subgradient.

        A `thorough` check may try every block's copy of theta. The dual point may be repaired for `sweeps` sweeps.
        """
        (candidates, duals), incumbent = self._candidates(), self.incumbent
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
            bound = self._certificate.lower_bound(self._tangent(), duals, self._flows(), best, tol, sweeps)
            self.bound = None if bound is None else max(bound, self.bound)
        enough = -math.inf if self.bound is None else self.bound + tol * self._shard.problem.scale
        if thorough and incumbent.objective > enough:
            incumbent.offer(candidates, enough)
            if sweeps and not compensated and -math.inf < enough < incumbent.objective:
                incumbent.offer_compensated(candidates, (incumbent.objective - enough) / 2)
        return duals

    def errors(self, duals: list[Array]) -> Array:
        """(strata,) the incumbent's relative errors: proven by the gap if that suffices, and else estimated."""
        shard, theta = self._shard, self.incumbent.theta
        proven = shard.term.proven_errors(self.gap(self.incumbent.objective))
        if shard.comm.max(float(proven.max())) <= shard.problem.accuracy:
            return proven
        shape = shard.count, *shard.space.shape
        if self._accuracy is None:
            self._accuracy = Accuracy(shard, self._theta0, np.broadcast_to(theta, shape))
        nonsmooth = shard.coupling_gradient(theta, self._flows()) if shard.edge_norm else None
        for dual in duals:
            nonsmooth = np.zeros(shape) if nonsmooth is None else nonsmooth
            shard.space.penalized(nonsmooth)[...] += dual
        moved = self._accuracy.newton_point(self._tangent(), nonsmooth, self._loop.v.dtype)
        return np.minimum(proven, self._accuracy.errors(theta, [moved]))

    def _candidates(self) -> tuple[Candidates, list[Array]]:
        """The blocks' copies of theta, and each regularizer's subgradient."""
        loop, splitting = self._loop, self._loop.splitting
        inputs, outputs = splitting.blocks(loop.v), splitting.blocks(loop.x)
        stages = [prox.stages(block) for prox, block in zip(splitting.chains, inputs[1:], strict=False)]
        chained = [theta for theta, _ in stages]
        copies = {"consensus": lambda: splitting.consensus(loop.v, loop.x)}
        if self._shard.problem.basis is None:
            copies["loss"] = lambda: splitting.loss.from_working(outputs[0])
            if chained:
                copies["chain"] = chained[-1].copy
        fused = outputs[-1] == 0 if splitting.edges else None
        duals = [dual for _, chain_duals in stages for dual in chain_duals]
        return Candidates(self._shard, copies, chained, fused, splitting.loss.on_boundary), duals

    def _tangent(self) -> Tangent:
        """The loss's copy of theta and its subgradient there, each computed when it is asked for."""
        splitting = self._loop.splitting
        loss, v, x = splitting.loss, splitting.blocks(self._loop.v)[0], splitting.blocks(self._loop.x)[0]
        return Tangent(partial(loss.from_working, x), partial(loss.subgradient, v, x), loss.multipliers)

    def _flows(self) -> Array | None:
        splitting = self._loop.splitting
        return splitting.edges.flows(splitting.blocks(self._loop.v)[-1]) if splitting.edges else None

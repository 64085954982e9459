"""The ADMM iteration. It names no loss, no penalty and no other method, and runs unchanged on every shard."""

import math
from collections import deque
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.extrapolation import Anderson
from stratdsl.solvers.admm.penalty import Balancing, initial_penalties, penalty_ratio
from stratdsl.solvers.admm.splitting import Penalties, Splitting, WarmStart
from stratdsl.solvers.admm.start import smoothed_start
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.solvers.stopping.iteration import Iteration
from stratdsl.solvers.stopping.recovery import Candidates
from stratdsl.terms.losses.terms import Tangent


class AdmmLoop(Iteration):
    """`v` holds the proxes' inputs and `x` their outputs."""

    name = "admm"

    def __init__(self, shard: Shard, theta0: Array, warm: WarmStart | None, settings: Settings) -> None:
        self._shard, self._settings = shard, settings
        single = shard.term.single_precision and shard.graph.count * shard.space.size >= settings.single_entries
        if warm and warm.penalties and len(warm.duals) == 1 + len(shard.chains) + bool(shard.edge_norm):
            start = warm
        elif single and shard.smooths:
            start = smoothed_start(shard, theta0, initial_penalties(shard, theta0, settings), settings)
        else:
            start = WarmStart(theta0, [], initial_penalties(shard, theta0, settings))
        penalties = start.penalties
        assert penalties is not None
        asymmetric = single and shard.smooths and start.duals
        ratio = penalty_ratio(shard, penalties, settings) if asymmetric else 1.0
        self.splitting = Splitting(shard, penalties, settings, ratio)
        self.splitting.loss.tolerance = settings.first_prox_tolerance
        self.v = self.splitting.state(start, np.float32 if single else np.float64)
        self.x = np.empty_like(self.v)
        self.iteration = 0
        self.residual = math.inf  # the last step's ‖z - x‖², where z is the consensus point
        self._numbers = shard.comm.sum(len(self.v))
        self._anderson, self._accepted = self._new_anderson(), math.inf
        self._balancing = Balancing(settings)
        self._next_penalties: Penalties | None = None
        self._squared_norm = 0.0  # of v, as it was lately
        self._relative_residuals = deque[float](maxlen=settings.stall[1] + 1)

    @property
    def dtype(self) -> np.dtype:
        return self.v.dtype

    def step(self) -> float:
        """Apply the proxes and the consensus step, and return the squared residual."""
        self.iteration += 1
        self.splitting.step(self.v, self.x, self._anderson.next_residual)
        self.residual = self._anderson.record() / self.splitting.ratio
        return self.residual

    def advance(self) -> None:
        """Move to the next state, with other penalties or in double precision if it is time for them."""
        penalties, self._next_penalties = self._next_penalties, None
        penalties = penalties or self._balancing.review(self.iteration, self.residual, self.splitting, self.v, self.x)
        needs_double = False
        if self.v.dtype == np.float32:
            self._note_relative_residual()
            self._set_prox_tolerance()
            needs_double = self._needs_double()
        if penalties or needs_double:
            self._change(penalties, np.dtype(float) if needs_double else self.v.dtype)
        else:
            self._accelerate()

    def _accelerate(self) -> None:
        """Take an over-relaxed step, and mix it with the last few."""
        anderson = self._anderson
        was_mixed = anderson.steps > 2
        if was_mixed and not self.residual <= self._settings.safeguard * self._accepted:
            # The mix did harm, so take the plain step that it replaced, and forget the rest.
            self.v[...] = anderson.image(age=1)
            anderson.forget()
            return
        self._accepted, image = self.residual, anderson.image()
        np.multiply(anderson.residual(), self._settings.relaxation * (1 + 1 / self.splitting.ratio) / 2, out=image)
        image += self.v
        anderson.mix(out=self.v)

    def _new_anderson(self) -> Anderson:
        settings = self._settings
        memory = settings.short_memory if self._numbers > settings.large_state else settings.memory
        if self._numbers > settings.huge_state and self.v.dtype == np.float64:
            memory = settings.short_memory // 2
        return Anderson(self.v, memory, self._shard.comm.sum)

    def _note_relative_residual(self) -> None:
        if self.iteration % 4 == 1 or not self._squared_norm:  # the norm changes slowly, and costs a pass over v
            self._squared_norm = self._norm_of_state() + 1e-300
        self._relative_residuals.append(self.residual / self._squared_norm)

    def _set_prox_tolerance(self) -> None:
        """An early prox need only be as accurate as the iterate is. That cannot make the bound false."""
        tolerance = self._settings.prox_tolerance * math.sqrt(self._relative_residuals[-1])
        self.splitting.loss.tolerance = min(tolerance, self._settings.max_prox_tolerance)

    def _needs_double(self) -> bool:
        """Whether single precision has done what it can."""
        settings, recent = self._settings, self._relative_residuals
        stalled = len(recent) == recent.maxlen and settings.stall[0] * recent[-1] > recent[0]
        floor = settings.stalled_single_floor if stalled else settings.single_floor
        return self.iteration >= settings.single_iterations or recent[-1] < floor

    def _change(self, penalties: Penalties | None, dtype: np.dtype) -> None:
        """Go on from the last step with other penalties or in another precision, and with symmetric steps."""
        self.make_room()
        old = self.splitting
        if penalties or old.ratio > 1:
            self.splitting = Splitting(self._shard, penalties or old.penalties, self._settings)
        self.v = old.rescaled(self.splitting, self.v, self.x, self._anderson.residual(), dtype)
        if self.x.dtype != dtype:
            self.x, self._anderson = np.empty_like(self.v), self._new_anderson()
        self._anderson.forget()
        self._squared_norm = 0.0

    def _norm_of_state(self) -> float:
        return self._shard.comm.sum(float(np.vdot(self.v, self.v)))

    def at_floor(self) -> bool:
        """Whether the residual is all rounding, even in double precision."""
        return self.v.dtype == np.float64 and self.residual <= self._settings.double_floor * self._norm_of_state()

    def make_room(self) -> None:
        """Give back the memory of a huge state's earlier steps."""
        if self._numbers > self._settings.huge_state:
            self._anderson.keep_latest()

    def candidates(self) -> tuple[Candidates, list[Array]]:
        """The blocks' copies of theta, and each regularizer's subgradient."""
        splitting = self.splitting
        inputs, outputs = splitting.blocks(self.v), splitting.blocks(self.x)
        stages = [prox.stages(block) for prox, block in zip(splitting.chains, inputs[1:], strict=False)]
        chained = [theta for theta, _ in stages]
        copies = {"consensus": lambda: splitting.consensus(self.v, self.x)}
        if self._shard.problem.basis is None:
            copies["loss"] = lambda: splitting.loss.from_working(outputs[0])
            if chained:
                copies["chain"] = chained[-1].copy
        fused = outputs[-1] == 0 if splitting.edges else None
        duals = [dual for _, chain_duals in stages for dual in chain_duals]
        return Candidates(self._shard, copies, chained, fused, splitting.loss.on_boundary), duals

    def tangent(self) -> Tangent:
        """The loss's copy of theta and its subgradient there, each computed when it is asked for."""
        splitting = self.splitting
        loss, v, x = splitting.loss, splitting.blocks(self.v)[0], splitting.blocks(self.x)[0]
        return Tangent(partial(loss.from_working, x), partial(loss.subgradient, v, x), loss.multipliers)

    def flows(self) -> Array | None:
        splitting = self.splitting
        return splitting.edges.flows(splitting.blocks(self.v)[-1]) if splitting.edges else None

    def warm_start(self) -> WarmStart:
        return self.splitting.point(self.v, self.x)

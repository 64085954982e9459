"""The ADMM iteration. It names no loss, no penalty and no other method, and runs unchanged on every shard."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm import settings
from stratdsl.solvers.admm.acceleration import Anderson
from stratdsl.solvers.admm.penalty import initial_penalties, penalty_ratio, rebalanced
from stratdsl.solvers.admm.splitting import Penalties, Point, Splitting
from stratdsl.solvers.admm.start import smoothed_start
from stratdsl.solvers.shard import Shard


@dataclass(frozen=True)
class Restart(Point):
    """A warm start for a problem with the same strata and terms."""

    penalties: Penalties


class Admm:
    """`v` holds the proxes' inputs and `x` their outputs. Methods are collective."""

    def __init__(self, shard: Shard, theta0: Array, restart: Restart | None) -> None:
        single = shard.term.single_precision and shard.graph.count * shard.space.size >= settings.SINGLE_ENTRIES
        if restart and len(restart.duals) == 1 + len(shard.chains) + bool(shard.edge_norm):
            start, penalties = Point(restart.theta, restart.duals), restart.penalties
        else:
            start, penalties = Point(theta0, []), initial_penalties(shard, theta0)
            if single and shard.smooths:
                start, penalties = smoothed_start(shard, theta0, penalties)
        asymmetric = single and shard.smooths and start.duals
        self.splitting = Splitting(shard, penalties, penalty_ratio(shard, penalties) if asymmetric else 1.0)
        self.v = self.splitting.state(start, np.float32 if single else np.float64)
        self.x, self._anderson = np.empty_like(self.v), Anderson(self.v, shard.comm)
        self._began_single = single
        self._iteration, self._relaxed_factors = 0, penalties.row_factors  # the first, and then those before `stiffen`
        self._next_factors: Array | None = None  # the row factors to take up after this step
        self._stiff_until = 0  # the last of the steps that follow `stiffen`
        self._norm, self._shares = 0.0, deque[float](maxlen=5)  # ‖v‖², and the latest residuals as shares of it

    def iterations(self) -> Iterator[float]:
        """Steps without end. After each, the squared residual ‖z - x‖², where z is the consensus point."""
        anderson, reviews = self._anderson, _reviews()
        self.splitting.loss.tolerance = settings.MAX_PROX_TOLERANCE / 10
        (snapshot, review), before, earlier = next(reviews), None, 0.0
        for iteration in itertools.count(1):
            self._iteration, penalties = iteration, None
            self.splitting.step(self.v, self.x, anderson.residual)
            yield (residual := anderson.record() / self.splitting.ratio)
            if self._next_factors is not None:
                penalties, self._next_factors = replace(self.splitting.penalties, row_factors=self._next_factors), None
                self._shares.clear()
                while snapshot <= iteration:
                    before, (snapshot, review) = None, next(reviews)
            elif iteration == snapshot:
                v, x = ([block.copy() for block in self.splitting.sample(own)] for own in (self.v, self.x))
                before, earlier = (v, x), residual
            elif iteration == review:
                rate = settings.FAST_RATE if self.splitting.ratio == 1 else settings.ASYMMETRIC_RATE
                if before and not residual <= earlier * rate ** (review - snapshot):
                    penalties = self._reviewed(before)
                before, (snapshot, review) = None, next(reviews)
            needs_double = self.v.dtype == np.float32 and self._needs_double(residual)
            if penalties is None and not needs_double:
                anderson.advance(self.v, settings.RELAXATION * (1 + 1 / self.splitting.ratio) / 2)
            else:
                self._change(penalties, np.dtype(float) if needs_double else self.v.dtype)

    def _reviewed(self, before: tuple[list[Array], list[Array]]) -> Penalties | None:
        """New penalties for an iteration that is slow, or None to go on as it is. An asymmetric one never does."""
        splitting, by_entry = self.splitting, self._iteration > settings.ENTRYWISE_AFTER
        found = splitting.shard.comm.broadcast(rebalanced(splitting, before, self.v, self.x, by_entry))
        return found or (splitting.penalties if splitting.ratio > 1 else None)

    def _needs_double(self, residual: float) -> bool:
        """Whether single precision has done what it can. It also sets the prox's tolerance from the residual."""
        if self._iteration % 4 == 1 or not self._norm:
            self._norm = self.splitting.shard.comm.sum(float(np.vdot(self.v, self.v))) + 1e-300
        self._shares.append(share := residual / self._norm)
        self.splitting.loss.tolerance = min(settings.PROX_TOLERANCE * math.sqrt(share), settings.MAX_PROX_TOLERANCE)
        if self.stiff_steps_left:
            return False  # the few strata that are left make a small residual, however far off they are
        stalled = len(self._shares) > 4 and 1.5 * share > self._shares[0]
        floor = settings.SINGLE_RESIDUAL if stalled else settings.SINGLE_FLOOR
        return self._iteration >= settings.SINGLE_ITERATIONS or share < floor

    def _change(self, penalties: Penalties | None, dtype: np.dtype) -> None:
        """Go on from the last step with other penalties or in another precision, and with symmetric steps."""
        self.make_room()
        old = self.splitting
        if penalties or old.ratio > 1:
            self.splitting = Splitting(old.shard, penalties or old.penalties)
        self.v = old.rescaled(self.splitting, self.v, self.x, self._anderson.residual, dtype)
        self.x = self.x if self.x.dtype == dtype else np.empty_like(self.v)
        self._anderson.restart(self.v)
        self._norm = 0.0

    def residuals(self) -> Array:
        """(strata,) the last step's squared residuals in the loss's block. It is not collective."""
        own = self.splitting.blocks(self._anderson.residual)[0]
        return np.einsum("kj,kj->k", own, own) / self.splitting.ratio

    def stiffen(self) -> None:
        """Raise every penalty after this step, which favours the strata whose curvature is far above the mean."""
        now = self.splitting.penalties.row_factors
        # A review may have lowered some rows' for the sake of the smooth errors, which is undone first.
        self._next_factors = settings.STIFFENING * np.clip(self._relaxed_factors, now, settings.MAX_UPDATE * now)
        self._relaxed_factors, self._stiff_until = now, self._iteration + settings.STIFF_ITERATIONS

    def relax(self) -> None:
        """Undo `stiffen` after this step, since high penalties leave smooth errors as they are."""
        self._next_factors, self._stiff_until = self._relaxed_factors, self._iteration

    @property
    def early(self) -> bool:
        """Whether the solve began in single precision, and has not yet taken as many steps as that may."""
        return self._began_single and self._iteration <= settings.SINGLE_ITERATIONS

    @property
    def stiff_steps_left(self) -> int | None:
        """Of the few that follow `stiffen`, or None if this is not one of them."""
        return self._stiff_until - self._iteration if self._iteration <= self._stiff_until else None

    def make_room(self) -> None:
        if self._anderson.numbers > settings.HUGE_STATE:
            self._anderson.release()

    def restart(self) -> Restart:
        point = self.splitting.point(self.v, self.x)
        return Restart(point.theta, point.duals, self.splitting.penalties)


def _reviews() -> Iterator[tuple[int, int]]:
    """Pairs of iterations: at the first the state is noted, and at the second the penalties are reviewed."""
    last = 0
    while True:
        span = max(settings.FIRST_REVIEW, min(last // 2, settings.LONG_REVIEW), last // 12)
        last += span
        yield last - span * 3 // 5, last

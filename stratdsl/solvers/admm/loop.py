"""The ADMM iteration. It names no loss, no penalty and no other method, and runs unchanged on every shard."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Layout
from stratdsl.solvers.admm import settings
from stratdsl.solvers.admm.acceleration import Anderson
from stratdsl.solvers.admm.penalty import initial_penalties, rebalanced
from stratdsl.solvers.admm.splitting import Penalties, Point, Splitting
from stratdsl.solvers.shard import Shard


@dataclass(frozen=True)
class Restart(Point):
    """A warm start for a problem with the same strata and terms."""

    penalties: Penalties


class Admm:
    """`v` holds the proxes' inputs and `x` their outputs. Methods are collective."""

    def __init__(self, shard: Shard, theta0: Array, restart: Restart | None) -> None:
        if restart and len(restart.duals) != 1 + len(shard.chains) + bool(shard.edge_norm):
            restart = None
        self.splitting = Splitting(shard, restart.penalties if restart else initial_penalties(shard, theta0))
        single = shard.term.single_precision and shard.graph.count * shard.space.size >= settings.SINGLE_ENTRIES
        start = restart or (_start(shard, theta0, self.splitting.penalties) if single else Point(theta0, []))
        self.v = self.splitting.state(start, np.float32 if single else np.float64)
        self.x, self._anderson, self._stiffen = np.empty_like(self.v), Anderson(self.v, shard.comm), False

    def iterations(self) -> Iterator[float]:
        """Steps without end. After each, the squared residual ‖z - x‖², where z is the consensus point."""
        shard = self.splitting.shard
        anderson, reviews, norm, recent = self._anderson, _reviews(), 0.0, deque[float](maxlen=5)
        self.splitting.loss.tolerance = settings.MAX_PROX_TOLERANCE / 10
        (snapshot, review), before, earlier = next(reviews), (self.v, self.x), 0.0
        for iteration in itertools.count(1):
            v, x, penalties = self.v, self.x, None
            self.splitting.step(v, x, anderson.residual)
            yield (residual := anderson.record())
            if iteration == snapshot:
                before, earlier = (v.copy(), x.copy()), residual
            elif iteration == review:
                if residual > earlier * settings.FAST_RATE ** (review - snapshot):
                    by_entry = iteration > settings.ENTRYWISE_AFTER
                    penalties = shard.comm.broadcast(rebalanced(self.splitting, before, v, x, by_entry))
                before, (snapshot, review) = (v, x), next(reviews)
            if self._stiffen:
                penalties, self._stiffen = self.splitting.penalties, False
                penalties = replace(penalties, row_factors=penalties.row_factors * settings.STIFFENING)
                recent.clear()
                while snapshot <= iteration:
                    before, (snapshot, review) = (v, x), next(reviews)
            needs_double = False
            if v.dtype == np.float32:
                norm = norm if iteration % 4 != 1 else shard.comm.sum(float(np.vdot(v, v))) + 1e-300
                recent.append(share := residual / norm)
                floor = (
                    settings.SINGLE_RESIDUAL if len(recent) > 4 and 1.5 * share > recent[0] else settings.SINGLE_FLOOR
                )
                needs_double = iteration >= settings.SINGLE_ITERATIONS or share < floor
                tolerance = settings.PROX_TOLERANCE * math.sqrt(share)
                self.splitting.loss.tolerance = min(tolerance, settings.MAX_PROX_TOLERANCE)
            if penalties is None and not needs_double:
                anderson.advance(v)
                continue
            self.make_room()
            point = self.splitting.point(v, x)
            self.splitting = self.splitting if penalties is None else Splitting(shard, penalties)
            self.v = self.splitting.state(point, np.float64 if needs_double else v.dtype)
            self.x = np.empty_like(self.v)
            del point
            anderson.restart(self.v)

    def stiffen(self) -> None:
        """Raise every penalty after this step, which favours the strata whose curvature is far above the mean."""
        self._stiffen = True

    def make_room(self) -> None:
        if self._anderson.numbers > settings.HUGE_STATE:
            self._anderson.release()

    def restart(self) -> Restart:
        point = self.splitting.point(self.v, self.x)
        return Restart(point.theta, point.duals, self.splitting.penalties)


def _start(shard: Shard, theta0: Array, penalties: Penalties) -> Point:
    """The common model; or, under a Laplacian, the loss's estimate with the kernel s (s I + L)⁻¹.

    s is the loss's typical curvature, so this has about the optimum's smoothness. It plays the part of a coarse grid:
    the smoothest errors, which ADMM removes slowest, start small.
    """
    graph, shift = shard.problem.parts[0].graph, float(np.exp(np.log(penalties.initial.sum(axis=0)).mean())) / 4
    if shard.edge_norm or shard.problem.basis or graph.order > 1 or not graph.links:
        return Point(theta0, [])

    def smooth(values: Array) -> Array:
        layout = Layout(shard.comm, shard.count, values.shape[1])
        pencil = layout.to_pencil(values)
        ones = np.ones(pencil.shape[1])
        return layout.to_shard(graph.solver(ones, ones / shift)(pencil))

    found = shard.term.smoothed_start(theta0, shard.everywhere, smooth)
    return Point(theta0, []) if found is None else Point(found[0], [found[1]])


def _reviews() -> Iterator[tuple[int, int]]:
    """Pairs of iterations: at the first the state is noted, and at the second the penalties are reviewed."""
    last = 0
    while True:
        span = max(settings.FIRST_REVIEW, min(last // 2, settings.LONG_REVIEW), last // 12)
        last += span
        yield last - span * 3 // 5, last

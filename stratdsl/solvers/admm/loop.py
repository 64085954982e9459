"""The ADMM iteration. It names no loss, no penalty and no other method, and runs unchanged on every shard."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stratdsl.numerics.arrays import Array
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
        self.v = self.splitting.state(restart or Point(theta0, []), np.float32 if single else np.float64)
        self.x = np.empty_like(self.v)

    def iterations(self) -> Iterator[float]:
        """Steps without end. After each, the squared residual ‖z - x‖², where z is the consensus point."""
        shard = self.splitting.shard
        anderson, reviews = Anderson(self.v, shard.comm), _reviews()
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
            needs_double = v.dtype == np.float32 and (
                iteration >= settings.SINGLE_ITERATIONS
                or residual < settings.SINGLE_RESIDUAL * shard.comm.sum(float(np.vdot(v, v)))
            )
            if penalties is None and not needs_double:
                anderson.advance(v)
                continue
            point = self.splitting.point(v, x)
            self.splitting = self.splitting if penalties is None else Splitting(shard, penalties)
            self.v = self.splitting.state(point, np.float64 if needs_double else v.dtype)
            self.x = np.empty_like(self.v)
            del point
            anderson.restart(self.v)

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

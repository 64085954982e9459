"""Choosing the penalties, and changing them when the iteration is slow."""

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.admm.splitting import Metric, Splitting
from stratdsl.backends.shard import Shard
from stratdsl.losses.terms import Frame, Turn

RHO = 3.0
CHAIN = 1.0
EDGE = 1.0
LIMIT = 100.0
POWER = 1.0
DEAD = 3.0
REFRAME = True
TRACE = False


class Penalties:
    """Each block's penalty is a multiple of the loss's curvature."""

    def __init__(self, shard: Shard, theta: Array, multiples: Array | None = None) -> None:
        self._shard = shard
        self._turn = Turn.BARRED if shard.edge_norm else Turn.COSTLY if shard.chains else Turn.FREE
        self._frame = self._frame_at(theta)
        first = [RHO] + [CHAIN] * len(shard.chains) + [EDGE] * bool(shard.edge_norm)
        self.multiples = np.array(first) if multiples is None else multiples

    def _frame_at(self, theta: Array) -> Frame:
        shard = self._shard
        theta = np.broadcast_to(theta, (shard.count, *shard.space.shape))
        return shard.team.agree(shard.term.frame(theta, shard.everywhere, self._turn))

    def metric(self) -> Metric:
        shard, frame = self._shard, self._frame
        curvature = frame.curvature
        uniform = np.full(len(curvature), np.exp(np.log(curvature).mean()))
        shapes = [curvature]
        for terms in shard.chains:
            shapes.append(curvature if frame.rotation is None and all(t.entrywise for t in terms) else uniform)
        if shard.edge_norm:
            shapes.append((curvature if shard.edge_norm.entrywise else uniform) / shard.graph.mean_degree)
        return Metric(frame.rotation, [m * shape for m, shape in zip(self.multiples, shapes, strict=True)])

    def adapt(self, splitting: Splitting, before: tuple[Array, Array], v: Array, x: Array) -> bool:
        """Balance how far each block's primal and dual points have moved since `before`. True if anything changed."""
        shard = self._shard
        primal = x - before[1]
        dual = v - before[0] - primal
        moves = shard.team.sum(np.array([[np.vdot(b, b) for b in splitting.blocks(m)] for m in (primal, dual)], float))
        ratios = np.clip(np.sqrt((moves[1] + 1e-300) / (moves[0] + 1e-300)) ** POWER, 1 / LIMIT, LIMIT)
        frame = self._frame_at(splitting.loss.lift(splitting.blocks(x)[0]))
        drift = np.log(np.sort(frame.curvature) / np.sort(self._frame.curvature))
        if TRACE:
            print(
                "   adapt", self.multiples, ratios, np.exp(drift.min()), np.exp(drift.max()), frame.rotation is not None
            )
        reframe = REFRAME and np.ptp(drift) > np.log(10)
        if not reframe and np.abs(np.log(ratios)).max() < np.log(DEAD):
            return False
        self.multiples = np.clip(self.multiples * ratios, 1e-30, 1e30)
        if reframe:
            self._frame = frame
            self.multiples = self.multiples / np.exp(drift.max())
        return True

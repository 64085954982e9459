"""One Douglas-Rachford step: every block's prox, then the exact consensus solve.

Each block keeps its own copy of theta, multiplied entry by entry by the square root of its penalty. That makes
every prox a unit step, and every number of order one whatever the data's units.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.blocks import ChainProx, EdgeBlock
from stratdsl.solvers.admm.consensus import Consensus
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Operator


@dataclass(frozen=True)
class Metric:
    """The penalties on the rotated theta. The blocks are the loss, each chain, and then any edge block."""

    rotation: Array | None
    first: Array  # (blocks, size)
    entrywise: Array  # (blocks,) whether the penalty may differ between entries
    growth: Array  # (blocks, rows of theta) since the first
    trim: Array  # (blocks, size) a further factor for single entries, which the loss's prox could not take


@dataclass(frozen=True)
class Point:
    """A primal and dual point that depends on no metric."""

    theta: Array
    slopes: list[Array]  # one for each block, or none


class Splitting:
    """The state is one flat vector, which holds each block's prox input."""

    def __init__(self, shard: Shard, metric: Metric) -> None:
        self.shard, self.metric = shard, metric
        space, rotation = shard.space, metric.rotation
        penalties = metric.first * space.from_rows(metric.growth) * metric.trim
        if shard.graph.factorizes and shard.problem.basis is None:
            penalties = space.coarsened(penalties)
        scales = np.sqrt(penalties)
        self.loss = shard.term.operator(rotation, scales[0])
        self.chains = [ChainProx(space, rotation, s, terms) for s, terms in zip(scales[1:], shard.chains, strict=False)]
        self.operators: list[Operator] = [self.loss, *self.chains]
        self.edges = EdgeBlock(shard, scales[-1]) if shard.edge_norm else None
        self._proxes: list[Operator | EdgeBlock] = [*self.operators, *([self.edges] if self.edges else [])]
        self._total = np.sqrt(penalties[: len(self.operators)].sum(axis=0) + shard.ridge)
        self._stiffness = shard.own(shard.coupled * (penalties[-1] if self.edges else 1) / self._total**2)
        shapes = [(shard.count, space.size)] * len(self.operators)
        if self.edges:
            shapes.append((len(self.edges.radii), len(self.edges.scale)))
        ends = list(itertools.accumulate((rows * columns for rows, columns in shapes), initial=0))
        self._places = [(slice(*span), shape) for span, shape in zip(itertools.pairwise(ends), shapes, strict=True)]
        self.size = ends[-1]
        self._by_precision: dict[Any, Consensus] = {}

    def blocks(self, flat: Array) -> list[Array]:
        return [flat[span].reshape(shape) for span, shape in self._places]

    def _in(self, dtype: Any) -> Consensus:
        if dtype not in self._by_precision:
            shares = [operator.scale / self._total for operator in self.operators]
            self._by_precision[dtype] = Consensus(self.shard, shares, self._stiffness, dtype)
        return self._by_precision[dtype]

    def squares(self, flat: Array) -> Array:
        """(blocks, size) this member's sums of squares, by packed entry."""
        sums = np.zeros(self.metric.first.shape)
        for place, block in enumerate(self.blocks(flat)):
            entries = slice(None) if place < len(self.operators) else self.shard.layout.entries
            sums[place, entries] = np.einsum("kj,kj->j", block, block)
        return sums

    def step(self, v: Array, x: Array, residual: Array) -> None:
        """Write the proxes of `v` to `x`, and the consensus less them to `residual`."""
        for prox, own, out in zip(self._proxes, self.blocks(v), self.blocks(x), strict=True):
            prox(own, out)
        np.subtract(x, v, out=residual)
        residual += x
        consensus, outputs = self._in(v.dtype), self.blocks(residual)
        consensus.spread(consensus.solve(outputs), outputs)
        residual -= x

    def consensus(self, v: Array, x: Array) -> Array:
        """The last step's consensus theta, solved for again in double precision."""
        targets = x.astype(float)
        targets += x
        targets -= v
        blocks = self.blocks(targets)
        z = self.shard.layout.to_shard(self._in(targets.dtype).solve(blocks), blocks[0])
        return self.shard.space.from_working(z, 1 / self._total, self.metric.rotation)

    def point(self, v: Array, x: Array) -> Point:
        inputs = self.blocks(v)
        slopes = [
            block.slope(own, out) for block, own, out in zip(self.operators, inputs, self.blocks(x), strict=False)
        ]
        return Point(self.consensus(v, x), slopes + ([self.edges.slope(inputs[-1])] if self.edges else []))

    def state(self, point: Point, dtype: Any) -> Array:
        """The state that would be a fixed point if `point` were optimal. Its theta may be one for all strata."""
        v, space = np.empty(self.size, dtype), self.shard.space
        blocks, theta = self.blocks(v), space.to_working(point.theta, 1.0, self.metric.rotation)
        for operator, own in zip(self.operators, blocks, strict=False):
            np.multiply(theta, operator.scale, out=own)
            operator.warm_start(own)
        for operator, own, slope in zip(self.operators, blocks, point.slopes, strict=False):
            own += space.to_working(slope, 1 / operator.scale, self.metric.rotation)
        if self.edges:
            pencil = self.shard.layout.to_pencil(np.broadcast_to(theta, blocks[0].shape))
            blocks[-1][...] = self.shard.graph.incidence @ pencil * self.edges.scale
            if point.slopes:
                blocks[-1] += point.slopes[-1] / np.where(self.edges.scale > 0, self.edges.scale, 1)
        return v

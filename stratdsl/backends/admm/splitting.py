"""One Douglas-Rachford step: every block's prox, then the exact consensus solve.

Each block keeps its own copy of theta, multiplied entry by entry by the square root of its penalty. That makes
every prox a unit step, and every number of order one whatever the data's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.shard import Shard
from stratdsl.linalg import chunks
from stratdsl.losses.terms import Operator
from stratdsl.regularizers import Regularizer
from stratdsl.space import Space


@dataclass(frozen=True)
class Metric:
    """The penalties on the rotated theta. The blocks are the loss, each chain, and then any edge block."""

    rotation: Array | None
    first: Array  # (blocks, size)
    entrywise: Array  # (blocks,) whether the penalty may differ between entries
    growth: Array  # (blocks, rows of theta) since the first


@dataclass(frozen=True)
class Point:
    """A primal and dual point that depends on no metric."""

    theta: Array
    slopes: list[Array]  # one for each block, or none


class ChainProx(Operator):
    """The prox of a sum of regularizers, as theirs in order."""

    def __init__(self, space: Space, rotation: Array | None, scale: Array, terms: Sequence[Regularizer]) -> None:
        super().__init__(space, rotation, scale)
        self.terms = terms
        steps = space.penalized(space.expand(scale[None] ** -2.0))[0]
        self.steps = steps if rotation is None and all(term.entrywise for term in terms) else steps.flat[0]
        self._single = all(term.single_precision for term in terms) and 1e-12 < scale.min() <= scale.max() < 1e12

    def __call__(self, v: Array, out: Array) -> None:
        inverse = (1 / self.scale).astype(v.dtype if self._single else float)
        whole = any(term.spans_strata for term in self.terms)
        for run in [slice(None)] if whole else chunks(len(v), v.shape[1] * v.dtype.itemsize, 1 << 18):
            theta = self.space.rotate(self.space.unpack(v[run], inverse), self._back)
            penalized = moved = self.space.penalized(theta)
            for term in self.terms:
                moved = term.prox(moved, self.steps)
            if self.space.bordered:
                penalized[...] = moved
            out[run] = self.lower(theta if self.space.bordered else moved)

    def stages(self, v: Array) -> tuple[Array, list[Array]]:
        """In double precision: the prox's output, and each term's subgradient on the entries that it sees."""
        theta = self.lift(v)
        moved, slopes = self.space.penalized(theta), []
        for term in self.terms:
            before, moved = moved, term.prox(moved, self.steps)
            slopes.append((before - moved) / self.steps)
        if self.terms[-1].constraint:
            # The earlier slopes belong to the points before the projection. The constraint takes up the difference.
            for place, term in enumerate(self.terms[:-1]):
                slopes[-1] += slopes[place]
                slopes[place] = term.subgradient(moved, slopes[place])
                slopes[-1] -= slopes[place]
        self.space.penalized(theta)[...] = moved
        return theta, slopes


class EdgeBlock:
    """A variable sqrt(w_ij) (theta_i - theta_j) for each edge, so that the consensus matrix stays L's."""

    def __init__(self, shard: Shard, scale: Array) -> None:
        assert shard.edge_norm is not None
        self._norm, self._total = shard.edge_norm, shard.team.sum
        self.scale = shard.own(scale * shard.coupled)
        self._stretch = shard.own(shard.space.stretch)
        self.radii = np.sqrt(shard.graph.edges[2])[:, None]
        self._steps = self.radii / (shard.own(scale) if self._norm.entrywise else scale[0])

    def __call__(self, v: Array, out: Array) -> None:
        out[...] = self._norm.prox(v, self._steps.astype(v.dtype, copy=False), self._stretch, self._total)

    def slope(self, v: Array, x: Array) -> Array:
        exact = v.astype(float)
        return (exact - self._norm.prox(exact, self._steps, self._stretch, self._total)) * self.scale


class Splitting:
    """The state is one flat vector, which holds each block's prox input."""

    def __init__(self, shard: Shard, metric: Metric) -> None:
        self.shard, self.metric = shard, metric
        space, rotation = shard.space, metric.rotation
        penalties = metric.first * space.from_rows(metric.growth)
        scales = np.sqrt(penalties)
        self.loss = shard.term.operator(rotation, scales[0])
        self.chains = [ChainProx(space, rotation, s, terms) for s, terms in zip(scales[1:], shard.chains, strict=False)]
        self.operators: list[Operator] = [self.loss, *self.chains]
        self.edges = EdgeBlock(shard, scales[-1]) if shard.edge_norm else None
        self._proxes: list[Operator | EdgeBlock] = [*self.operators, *([self.edges] if self.edges else [])]
        self._total = np.sqrt(penalties[: len(self.operators)].sum(axis=0) + shard.ridge)
        self._stiffness = shard.own(shard.coupled * (penalties[-1] if self.edges else 1) / self._total**2)
        self._shapes = [(shard.count, space.size)] * len(self.operators)
        if self.edges:
            self._shapes.append((len(self.edges.radii), len(self.edges.scale)))
        self.size = sum(rows * columns for rows, columns in self._shapes)
        self._solves: dict[Any, Any] = {}

    def blocks(self, flat: Array) -> list[Array]:
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), self._shapes, strict=True)]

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
        outputs = self.blocks(residual)
        pencil = self._consensus(outputs)
        z = self.shard.layout.to_shard(pencil)
        for operator, out in zip(self.operators, outputs, strict=False):
            np.multiply(z, (operator.scale / self._total).astype(v.dtype), out=out)
        if self.edges:
            outputs[-1][...] = self._incidence(v.dtype) @ (pencil * self._edge_share(v.dtype))
        residual -= x

    def _consensus(self, targets: list[Array]) -> Array:
        dtype = targets[0].dtype
        right = targets[0] * (self.loss.scale / self._total).astype(dtype)
        for operator, target in zip(self.chains, targets[1:], strict=False):
            right += target * (operator.scale / self._total).astype(dtype)
        right = self.shard.layout.to_pencil(right)
        if self.edges:
            right += (self._incidence(dtype).T @ targets[-1]) * self._edge_share(dtype)
        if dtype not in self._solves:
            self._solves[dtype] = self.shard.solver(np.ones(len(self._stiffness)), self._stiffness, dtype)
        return self._solves[dtype](right)

    def _incidence(self, dtype: Any) -> Any:
        return self.shard.graph.incidence.astype(dtype, copy=False)

    def _edge_share(self, dtype: Any) -> Array:
        return np.sqrt(self._stiffness).astype(dtype)

    def consensus(self, v: Array, x: Array) -> Array:
        """The last step's consensus theta, solved for again in double precision."""
        z = self.shard.layout.to_shard(self._consensus(self.blocks(2 * x.astype(float) - v)))
        rotation, space = self.metric.rotation, self.shard.space
        return space.rotate(space.unpack(z, 1 / self._total), None if rotation is None else rotation.T)

    def point(self, v: Array, x: Array) -> Point:
        blocks = zip(self._proxes, self.blocks(v), self.blocks(x), strict=True)
        return Point(self.consensus(v, x), [block.slope(own, out) for block, own, out in blocks])

    def state(self, point: Point, dtype: Any) -> Array:
        """The state that would be a fixed point if `point` were optimal. Its theta may be one for all strata."""
        v, space = np.empty(self.size, dtype), self.shard.space
        blocks, theta = self.blocks(v), space.pack(space.rotate(point.theta, self.metric.rotation))
        for operator, own in zip(self.operators, blocks, strict=False):
            own[...] = theta * operator.scale
            operator.expect(own)
        for operator, own, slope in zip(self.operators, blocks, point.slopes, strict=False):
            own += space.pack(space.rotate(slope, self.metric.rotation), 1 / operator.scale)
        if self.edges:
            pencil = self.shard.layout.to_pencil(np.broadcast_to(theta, blocks[0].shape))
            blocks[-1][...] = self._incidence(float) @ pencil * self.edges.scale
            if point.slopes:
                blocks[-1] += point.slopes[-1] / np.where(self.edges.scale > 0, self.edges.scale, 1)
        return v

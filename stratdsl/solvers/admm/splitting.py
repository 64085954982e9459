"""One step of ADMM in Douglas-Rachford form: x = prox(v), z = consensus(2 x - v), and the residual z - x.

Each block keeps its copy of theta in working coordinates: rotated, packed, and multiplied entry by entry by the
square root of its penalty. Every prox then has a unit step, and every number is of order one whatever the data's
units. See "The splitting" in docs/mathematics.md.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.linalg import chunks
from stratdsl.solvers.admm.blocks import ChainProx, EdgeBlock
from stratdsl.solvers.settings import Settings
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import Operator


@dataclass(frozen=True)
class Penalties:
    """rho = initial × row_factors. The blocks are the loss, each chain, and any edge block."""

    rotation: Array | None
    initial: Array  # (blocks, size)
    entrywise: Array  # (blocks,) whether the penalty may differ between entries
    row_factors: Array  # (blocks, rows of theta)


@dataclass(frozen=True)
class WarmStart:
    """A primal and dual point in the problem's own coordinates, for a problem with the same strata and terms."""

    theta: Array
    duals: list[Array]  # one for each block, or none
    penalties: Penalties | None  # Newton's method leaves theta alone
    theta0: Array | None = None  # that it used, which for a regression takes several passes over the rows


class Consensus:
    """z = (sum_b rho_b + ridge + L)⁻¹ sum_b rho_b target_b, solved exactly.

    z is scaled by the root of sum_b rho_b + ridge, and `shares` holds each block's own scale over that.
    """

    def __init__(
        self, shard: Shard, shares: Sequence[Array], laplacian_weights: Array, rotation: Array | None, dtype: Any
    ) -> None:
        self._layout, self._shares = shard.layout, [share.astype(dtype) for share in shares]
        self._solve = shard.coupling.solver(np.ones(len(laplacian_weights)), laplacian_weights, dtype, rotation)
        self._pencil = np.empty((shard.graph.count, len(laplacian_weights)), dtype) if shard.comm.size > 1 else None
        self._edges, self._weighted = None, any((share != 1).any() for share in self._shares)
        if shard.edge_norm:
            incidence = shard.graph.incidence.astype(dtype, copy=False)
            self._edges = incidence, incidence.T, np.sqrt(laplacian_weights).astype(dtype)

    def solve(self, targets: Sequence[Array]) -> Array:
        """z as a (K, entries) pencil, valid until the next call. The (strata, size) targets are overwritten."""
        right = targets[0]
        if self._weighted:
            right *= self._shares[0]
        for share, target in zip(self._shares[1:], targets[1:], strict=False):
            target *= share
            right += target
        pencil = self._layout.to_pencil(right, self._pencil)
        if self._edges:
            _, transpose, share = self._edges
            pencil += (transpose @ targets[-1]) * share
        return self._solve(pencil)

    def spread(self, pencil: Array, blocks: Sequence[Array]) -> None:
        """Write each block's own copy of a solution, which may be in the first block's memory."""
        if self._edges:
            incidence, _, share = self._edges
            np.multiply(incidence @ pencil, share, out=blocks[-1])
        theta = self._layout.to_shard(pencil, blocks[0])
        for share, block in reversed(list(zip(self._shares, blocks, strict=False))):
            if self._weighted or theta is not block:
                np.multiply(theta, share, out=block)


class Splitting:
    """The state v is one flat vector, which holds each block's (strata, size) prox input.

    The proxes' penalties are `ratio` times the consensus step's. Only at a ratio of 1 is convergence guaranteed.
    """

    def __init__(self, shard: Shard, penalties: Penalties, settings: Settings, ratio: float = 1.0) -> None:
        self.shard, self.penalties, self.ratio, self._settings = shard, penalties, ratio, settings
        space, rotation = shard.space, penalties.rotation
        rho = penalties.initial * space.from_rows(penalties.row_factors)
        if shard.graph.factorizes and shard.problem.basis is None:
            rho = space.coarsened(rho)
        scales = np.sqrt(rho * ratio)
        self.loss = shard.term.operator(rotation, scales[0])
        self.chains = [ChainProx(space, rotation, s, terms) for s, terms in zip(scales[1:], shard.chains, strict=False)]
        self.operators: list[Operator] = [self.loss, *self.chains]
        self.edges = EdgeBlock(shard, scales[-1]) if shard.edge_norm else None
        self._proxes: list[Operator | EdgeBlock] = [*self.operators, *([self.edges] if self.edges else [])]
        self._total = np.sqrt(rho[: len(self.operators)].sum(axis=0) + shard.ridge)
        self._laplacian_weights = shard.in_pencil(shard.coupled * (rho[-1] if self.edges else 1) / self._total**2)
        shapes = [(shard.count, space.size)] * len(self.operators)
        if self.edges:
            shapes.append((len(self.edges.radii), len(self.edges.scale)))
        ends = list(itertools.accumulate((rows * columns for rows, columns in shapes), initial=0))
        self._places = [(slice(*span), shape) for span, shape in zip(itertools.pairwise(ends), shapes, strict=True)]
        self.size = ends[-1]
        self._by_precision: dict[Any, Consensus] = {}

    def blocks(self, flat: Array) -> list[Array]:
        return [flat[span].reshape(shape) for span, shape in self._places]

    def _consensus_in(self, dtype: Any) -> Consensus:
        if dtype not in self._by_precision:
            shares = [operator.scale / self._total for operator in self.operators]
            self._by_precision[dtype] = Consensus(
                self.shard, shares, self._laplacian_weights, self.penalties.rotation, dtype
            )
        return self._by_precision[dtype]

    def sample(self, flat: Array) -> list[Array]:
        """A view of each block, or of a huge one's evenly spaced rows."""
        stride = 1 + self.shard.graph.count * self.shard.space.size // self._settings.sampled_numbers
        return [block[::stride] for block in self.blocks(flat)]

    def squares(self, blocks: Sequence[Array]) -> Array:
        """(blocks, size) this shard's sums of squares, by packed entry."""
        sums = np.zeros(self.penalties.initial.shape)
        for place, block in enumerate(blocks):
            entries = slice(None) if place < len(self.operators) else self.shard.layout.entries
            sums[place, entries] = np.einsum("kj,kj->j", block, block)
        return sums

    def step(self, v: Array, x: Array, residual: Array) -> None:
        """Write prox(v) to `x`, and consensus(x + ratio (x - v)) - x to `residual`."""
        for prox, block, out in zip(self._proxes, self.blocks(v), self.blocks(x), strict=True):
            prox(block, out)
        np.multiply(x, 1 + 1 / self.ratio, out=residual)
        residual -= v
        consensus, outputs = self._consensus_in(v.dtype), self.blocks(residual)
        consensus.spread(consensus.solve(outputs), outputs)
        residual -= x

    def consensus(self, v: Array, x: Array) -> Array:
        """The last step's consensus theta, solved for again in double precision."""
        targets = x.astype(float)
        targets *= 1 + 1 / self.ratio
        targets -= v
        blocks = self.blocks(targets)
        z = self.shard.layout.to_shard(self._consensus_in(targets.dtype).solve(blocks), blocks[0])
        if v.dtype != targets.dtype and self.shard.graph.count * self.shard.space.size > self._settings.huge_state:
            del self._by_precision[targets.dtype]
        return self.shard.space.from_working(z, 1 / self._total, self.penalties.rotation)

    def rescaled(self, new: "Splitting", v: Array, x: Array, residual: Array, dtype: Any) -> Array:
        """The last step's consensus point and subgradients, as a state of `new`. It may overwrite v."""
        state = v if v.dtype == dtype else np.empty(self.size, dtype)
        arrays = zip(*map(self.blocks, (v, x, residual, state)), strict=True)
        for before, after, (inputs, outputs, change, out) in zip(self._proxes, new._proxes, arrays, strict=True):
            factor = np.divide(after.scale, before.scale, out=np.ones(len(after.scale)), where=before.scale > 0)
            factor = factor.astype(dtype)
            for run in chunks(len(out), len(factor)):
                out[run] = (outputs[run] + change[run]) * factor + (inputs[run] - outputs[run]) / factor
                outputs[run] *= factor
            if isinstance(after, Operator):
                after.warm_start(outputs)
        return state

    def point(self, v: Array, x: Array) -> WarmStart:
        inputs = self.blocks(v)
        proxes = zip(self.operators, inputs, self.blocks(x), strict=False)
        duals = [operator.subgradient(block, out) for operator, block, out in proxes]
        if self.edges:
            duals.append(self.edges.flows(inputs[-1]))
        return WarmStart(self.consensus(v, x), duals, self.penalties)

    def state(self, point: WarmStart, dtype: Any) -> Array:
        """v = sqrt(rho) theta + dual / sqrt(rho), a fixed point if `point` is optimal. One theta may serve all."""
        v, space = np.empty(self.size, dtype), self.shard.space
        blocks, theta = self.blocks(v), space.to_working(point.theta, 1.0, self.penalties.rotation)
        for operator, block in zip(self.operators, blocks, strict=False):
            np.multiply(theta, operator.scale, out=block)
            operator.warm_start(block)
        for operator, block, dual in zip(self.operators, blocks, point.duals, strict=False):
            block += space.to_working(dual, 1 / operator.scale, self.penalties.rotation)
        if self.edges:
            pencil = self.shard.layout.to_pencil(np.broadcast_to(theta, blocks[0].shape))
            blocks[-1][...] = self.shard.graph.incidence @ pencil * self.edges.scale
            if point.duals:
                blocks[-1] += point.duals[-1] / np.where(self.edges.scale > 0, self.edges.scale, 1)
        return v

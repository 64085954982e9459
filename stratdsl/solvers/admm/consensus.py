"""The exact consensus step: the theta nearest to every block's target, less the Laplacian term and the ridge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.shard import Shard


class Consensus:
    """In one precision. Theta is scaled by the root of the total penalty, of which each block has its share.

    `stiffness` is what multiplies L for each of this member's entries.
    """

    def __init__(self, shard: Shard, shares: Sequence[Array], stiffness: Array, dtype: Any) -> None:
        self._layout, self._shares = shard.layout, [share.astype(dtype) for share in shares]
        self._solve = shard.solver(np.ones(len(stiffness)), stiffness, dtype)
        self._pencil = np.empty((shard.graph.count, len(stiffness)), dtype) if shard.comm.size > 1 else None
        self._edges = None
        if shard.edge_norm:
            incidence = shard.graph.incidence.astype(dtype, copy=False)
            self._edges = incidence, incidence.T, np.sqrt(stiffness).astype(dtype)

    def solve(self, targets: Sequence[Array]) -> Array:
        """As a pencil, which lasts until the next call. The targets are overwritten."""
        right = targets[0]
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
            np.multiply(theta, share, out=block)

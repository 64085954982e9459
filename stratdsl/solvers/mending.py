"""Moving a dual point until the strata without rows can balance it, under a norm on the edges.

Such a stratum's loss takes up little or none of a mismatch. Spread over the whole graph, the mismatch overloads edges
that are already full, and the worst one scales down every slope. Passed to the nearest strata with rows, along the
edges that have room, it costs almost nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import ConjugateTerm

_ENOUGH = 1e-14  # of the first squared mismatch


class DualPoint(NamedTuple):
    loss: Array
    regularizers: list[Array]
    flows: Array


def mended(shard: Shard, slopes: Sequence[Array], flows: Array, sweeps: int) -> DualPoint:
    """Accelerated projected gradient steps on the squared mismatch. Each edge and norm takes a share by its weight."""
    term, norm, space, layout = shard.term, shard.edge_norm, shard.space, shard.layout
    assert norm is not None
    assert isinstance(term, ConjugateTerm)
    incidence, (heads, tails, weights) = shard.graph.incidence, shard.graph.edges
    radii, stretch, coupled = np.sqrt(weights)[:, None], shard.own(space.stretch), shard.own(shard.coupled)
    degrees = np.bincount(np.r_[heads, tails], np.r_[weights, weights], shard.graph.count)[layout.strata]
    room = 2 * degrees + sum(own.lipschitz for own in shard.regularizers)
    steps = np.divide(1, room, out=np.zeros(shard.count), where=room > 0).reshape(-1, *[1] * len(space.shape))

    def balancing(point: Sequence[Array]) -> Array:
        needed = space.unpack(layout.to_shard(incidence.T @ point[0]), np.float64(-1))
        for slope in point[1:]:
            space.penalized(needed)[...] -= slope
        return needed

    point = ahead = [flows, *slopes]
    first = 0.0
    for sweep in range(sweeps):
        needed = balancing(ahead)
        mismatch = needed - term.nearest_dual(needed)
        size = shard.comm.sum(float(np.vdot(mismatch, mismatch)))
        if not size > _ENOUGH * (first := first or size):
            break
        mismatch *= steps
        pushed = ahead[0] + incidence @ layout.to_pencil(space.pack(mismatch)) * coupled
        moved = [pushed - norm.prox(pushed, radii, stretch, shard.comm.sum)]
        for own, slope in zip(shard.regularizers, ahead[1:], strict=True):
            found = own.conjugate(slope + own.lipschitz * space.penalized(mismatch)) if own.lipschitz else None
            moved.append(found[0] if found else slope)
        point, ahead = moved, [new + sweep / (sweep + 3) * (new - old) for new, old in zip(moved, point, strict=True)]
    return DualPoint(term.nearest_dual(balancing(point)), point[1:], point[0])

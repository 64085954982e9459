"""Repairing a dual point under a norm on the edges, so that strata without rows are dual feasible.

The loss of such a stratum can absorb little or no imbalance. Spread over the whole graph, the imbalance would push
flows past their bounds, and the worst edge would scale the whole dual point down. Routed to the nearest strata with
rows, along edges whose bounds are slack, it costs almost nothing. That gains little on a well-scaled problem, but
with columns 1e6 apart it spares the interior-point method, and so about half of the time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import ConjugateTerm

_TOL = 1e-14  # of the first squared mismatch


class DualPoint(NamedTuple):
    loss: Array
    regularizers: list[Array]
    flows: Array


def repair_dual(shard: Shard, duals: Sequence[Array], flows: Array, sweeps: int) -> DualPoint:
    """Minimize the squared distance of -(B' flows + sum of duals) from the domain of the loss's conjugate.

    The method is accelerated projected gradient descent, with steps in proportion to each edge's and norm's weight.
    """
    term, norm, space, layout = shard.term, shard.edge_norm, shard.space, shard.layout
    assert norm is not None
    assert isinstance(term, ConjugateTerm)
    incidence, (heads, tails, weights) = shard.graph.incidence, shard.graph.edges
    radii, stretch, coupled = np.sqrt(weights)[:, None], shard.in_pencil(space.stretch), shard.in_pencil(shard.coupled)
    degrees = np.bincount(np.r_[heads, tails], np.r_[weights, weights], shard.graph.count)[layout.strata]
    room = 2 * degrees + sum(regularizer.asymptotic_gradient for regularizer in shard.regularizers)
    steps = np.divide(1, room, out=np.zeros(shard.count), where=room > 0).reshape(-1, *[1] * len(space.shape))

    def balancing(point: Sequence[Array]) -> Array:
        needed = space.unpack(layout.to_shard(incidence.T @ point[0]), np.float64(-1))
        for dual in point[1:]:
            space.penalized(needed)[...] -= dual
        return needed

    point = ahead = [flows, *duals]
    first = 0.0
    for sweep in range(sweeps):
        needed = balancing(ahead)
        mismatch = needed - term.nearest_dual(needed)
        size = shard.comm.sum(float(np.vdot(mismatch, mismatch)))
        if not size > _TOL * (first := first or size):
            break
        mismatch *= steps
        pushed = ahead[0] + incidence @ layout.to_pencil(space.pack(mismatch)) * coupled
        moved = [pushed - norm.prox(pushed, radii, stretch, shard.comm.sum)]
        for regularizer, dual in zip(shard.regularizers, ahead[1:], strict=True):
            conjugate = (
                regularizer.conjugate(dual + regularizer.asymptotic_gradient * space.penalized(mismatch))
                if regularizer.asymptotic_gradient
                else None
            )
            moved.append(conjugate[0] if conjugate else dual)
        point, ahead = moved, [new + sweep / (sweep + 3) * (new - old) for new, old in zip(moved, point, strict=True)]
    return DualPoint(term.nearest_dual(balancing(point)), point[1:], point[0])

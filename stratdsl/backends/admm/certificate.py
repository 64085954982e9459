"""A lower bound on the optimum, by weak duality.

Give each term a slope. If the slopes sum to zero, the optimum is at least minus the sum of the terms' conjugates
there. The proxes supply slopes that nearly do; the loss takes up the excess that the coupling cannot. Everything here
is in double precision and in the problem's own coordinates, so it holds however roughly the iteration ran.
"""

import math
from collections.abc import Sequence

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.shard import Shard
from stratdsl.losses.terms import Balance


class Certificate:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        space, ridge = shard.space, shard.ridge
        # Beside a norm on the edges, the solve only routes flows, on the entries that have no ridge.
        self._solve = shard.solver(shard.own(ridge) * (shard.edge_norm is None), shard.own(shard.coupled))
        self._shared = space.expand(((ridge == 0) & (shard.coupled > 0))[None])[0]
        self._alone = space.expand(((ridge == 0) & (shard.coupled == 0))[None])[0]
        self._idle = shard.term.idle(shard.components) & self._shared.any()

    def lower_bound(
        self, x: Array, y: Array, slopes: Sequence[Array], flows: Array | None, objective: float, slack: float
    ) -> float | None:
        """From the loss's prox output and slope, each regularizer's slope, and the edge block's.

        None if some term has no conjugate. Where rounding leaves a slope just outside a conjugate's domain, all are
        scaled down by the fraction `slack`.
        """
        shard, space = self._shard, self._shard.space
        rest, admitted, conjugates = np.zeros((shard.count if slopes else 1, *space.shape)), [], 0.0
        for term, slope in zip(shard.regularizers, slopes, strict=True):
            slope[self._idle] = 0
            if (found := term.conjugate(slope)) is None:
                return None
            space.penalized(rest)[...] += found[0]
            admitted.append(found[0])
            conjugates += found[1]
        budget = (
            objective
            if shard.term.never_negative and not any(t.rewards_growth for t in shard.regularizers)
            else math.inf
        )

        def exposure(slope: Array) -> float:
            return min((term.exposure(slope, budget) for term in shard.regularizers), default=math.inf)

        rest = np.broadcast_to(rest, y.shape)
        inflow = None if flows is None else space.unpack(shard.layout.to_shard(shard.graph.incidence.T @ flows))
        balance = Balance(shard.components, rest, self._shared, self._alone, inflow, exposure, shard.problem.scale)
        minorant = shard.term.minorant(x, y, balance)
        pull = space.pack(minorant.slope + rest if slopes else minorant.slope, -1.0)
        quadratic, largest = self._quadratic(pull) if flows is None else self._edges(pull, flows)
        bound = -math.inf
        for t in (largest, largest * (1 - slack)):
            if t < 1:
                scaled = (term.conjugate(t * slope) for term, slope in zip(shard.regularizers, admitted, strict=True))
                conjugates = sum(found[1] for found in scaled if found)
            bound = float(shard.team.sum(minorant.intercept(t) - conjugates - t * t * quadratic))
            if math.isfinite(bound):
                return bound
        return -math.inf

    def _quadratic(self, pull: Array) -> tuple[float, float]:
        """This member's share of the conjugate of the Laplacian term and the ridge."""
        pencil = self._shard.layout.to_pencil(pull)
        return float(np.vdot(pencil, self._solve(pencil))) / 2, 1.0

    def _edges(self, pull: Array, flows: Array) -> tuple[float, float]:
        """The ridge's conjugate, and the scale at which flows that carry the rest of the pull fit their edges."""
        shard = self._shard
        assert shard.edge_norm is not None
        ridge, incidence = shard.own(shard.ridge), shard.graph.incidence
        unmet = shard.layout.to_pencil(pull) - incidence.T @ flows
        quadratic = float(np.square(unmet[:, ridge > 0]).sum()) / (2 * shard.term.ridge) if ridge.any() else 0.0
        flows = flows + incidence @ self._solve(unmet * (ridge == 0))
        loads = shard.edge_norm.dual_norms(flows, shard.own(shard.space.stretch), shard.team.sum)
        return quadratic, 1 / max(1.0, shard.team.max((loads / np.sqrt(shard.graph.edges[2])).max()))

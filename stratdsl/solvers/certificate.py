"""A lower bound on the optimum, by weak duality.

Give each term a slope. If the slopes sum to zero, the optimum is at least minus the sum of the terms' conjugates
there. A solver supplies slopes that nearly do; the loss takes up the excess that the coupling cannot. Everything here
is in double precision and in the problem's own coordinates, so it holds however roughly the iteration ran.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.mending import mended
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import ConjugateTerm, DualConstraint, Tangent


def resolution(objective: float, scale: float) -> float:
    """A gap so small that it may be all rounding, which no further work would be sure to close."""
    return 1e-14 * abs(objective) + 1e-11 * scale


class Certificate:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        space, ridge = shard.space, shard.ridge
        # Beside a norm on the edges, the solve only routes flows, on the entries that have no ridge.
        self._solve = shard.solver(shard.own(ridge) * (shard.edge_norm is None), shard.own(shard.coupled))
        self._shared = space.expand(((ridge == 0) & (shard.coupled > 0))[None])[0]
        self._alone = space.expand(((ridge == 0) & (shard.coupled == 0))[None])[0]
        # A ridge takes up any slope of the regularizers.
        self._inactive = shard.term.inactive(shard.components) & (self._shared.any() and not ridge.any())
        self._by_stratum = shard.edge_norm is not None
        self._any_inactive = bool(shard.comm.max(float(self._inactive.any())))

    def lower_bound(
        self,
        tangent: Tangent,
        slopes: Sequence[Array],
        flows: Array | None,
        best: tuple[Array, float],
        tol: float,
        sweeps: int = 0,
    ) -> float | None:
        """From the loss's contact, each regularizer's slope, the edges' flows, and the best theta with its objective.

        None if some term has no conjugate. The slopes' mismatch can go to the coupling, which suits a strong one, or
        each stratum's loss can take its own. The way that did better last time is tried first. If neither is enough,
        flows get this many `sweeps` of mending, each of which costs less than an iteration.
        """
        shard, (theta, objective) = self._shard, best
        if (admitted := self._admit(slopes)) is None or not (flows is None or shard.term.scalable):
            return None
        constraint, enough = self._balance(admitted, objective), objective - tol * shard.problem.scale
        choice = isinstance(shard.term, ConjugateTerm) and shard.graph.links and shard.problem.basis is None
        bound = -math.inf
        for by_stratum in (self._by_stratum, not self._by_stratum) if choice and math.isfinite(objective) else (False,):
            coupling_gradient = shard.coupling_gradient(theta, flows) if by_stratum else None
            if (
                found := self._bound(
                    tangent, replace(constraint, coupling_gradient=coupling_gradient), admitted, flows, tol / 30
                )
            ) > bound:
                bound, self._by_stratum = found, by_stratum
            if bound >= enough:
                return bound
        if sweeps and choice and flows is not None and not shard.term.ridge:
            point = mended(shard, [slope for slope, _ in admitted], flows, sweeps)
            admitted = self._admit(point.regularizers) or []
            tangent = replace(tangent, slope=point.loss.copy)
            bound = max(
                bound, self._bound(tangent, self._balance(admitted, objective), admitted, point.flows, tol / 30)
            )
        return bound

    def _balance(self, admitted: list[tuple[Array, float]], objective: float) -> DualConstraint:
        shard, space = self._shard, self._shard.space
        rest = np.zeros((shard.count if admitted else 1, *space.shape))
        for slope, _ in admitted:
            space.penalized(rest)[...] += slope
        if admitted:
            rest[self._inactive] = 0  # they cancel there but for rounding
        rest = np.broadcast_to(rest, (shard.count, *space.shape))
        bounded_below = shard.term.never_negative and not any(term.rewards_growth for term in shard.regularizers)
        support_bound = partial(self._support_bound, objective if bounded_below else math.inf)
        return DualConstraint(
            shard.components, rest, self._shared, self._alone, None, support_bound, shard.problem.scale
        )

    def _admit(self, slopes: Sequence[Array]) -> list[tuple[Array, float]] | None:
        """Each regularizer's slope, moved into its conjugate's domain, and the conjugate there."""
        terms = self._shard.regularizers
        found = [term.conjugate(slope) for term, slope in zip(terms, slopes, strict=True)]
        admitted = [pair for pair in found if pair is not None]
        if len(admitted) < len(found):
            return None
        if not (self._any_inactive and terms):
            return admitted
        # Where no stratum has rows the regularizers must cancel alone: the one with the most room does it, or all rest.
        slopes, inactive = (
            [slope for slope, _ in admitted],
            self._inactive.reshape(-1, *[1] * len(self._shard.space.shape)),
        )
        resting = [np.where(inactive, 0, slope) for slope in slopes]
        last = max(range(len(terms)), key=lambda place: (terms[place].rewards_growth, terms[place].constraint))
        slopes[last] = slopes[last] - inactive * sum(slopes)
        moved = (terms[last].conjugate(slopes[last]) or admitted[last])[0] != slopes[last]
        stuck = inactive & moved.reshape(len(inactive), -1).any(axis=1).reshape(inactive.shape)
        choices = self._scaled(resting, 1.0), self._scaled([np.where(stuck, 0, slope) for slope in slopes], 1.0)
        return min(choices, key=lambda choice: self._shard.comm.sum(sum(value for _, value in choice)))

    def _scaled(self, slopes: Sequence[Array], t: float) -> list[tuple[Array, float]]:
        pairs = zip(self._shard.regularizers, slopes, strict=True)
        return [term.conjugate(t * slope) or (slope, math.inf) for term, slope in pairs]

    def _support_bound(self, budget: float, slope: Array) -> float:
        return min((term.support_bound(slope, budget) for term in self._shard.regularizers), default=math.inf)

    @np.errstate(all="ignore")  # far from the optimum it can overflow, and is then no bound
    def _bound(
        self,
        tangent: Tangent,
        constraint: DualConstraint,
        admitted: list[tuple[Array, float]],
        flows: Array | None,
        slack: float,
    ) -> float:
        """Where rounding leaves a slope just outside a conjugate's domain, all are scaled down by `slack`."""
        minorant = self._shard.term.minorant(tangent, constraint)
        pull = self._shard.space.pack(minorant.slope + constraint.rest if admitted else minorant.slope, -1.0)
        quadratic, largest = self._quadratic(pull) if flows is None else self._edges(pull, flows)
        for t in (largest, largest * (1 - slack)):
            scaled = admitted if t == 1 else self._scaled([slope for slope, _ in admitted], t)
            bound = self._shard.comm.sum(minorant.intercept(t) - sum(value for _, value in scaled) - t * t * quadratic)
            if math.isfinite(bound):
                return float(bound)
        return -math.inf

    def _quadratic(self, pull: Array) -> tuple[float, float]:
        """This member's share of the conjugate of the Laplacian term and the ridge."""
        pencil = self._shard.layout.to_pencil(pull)
        return float(np.vdot(pencil, self._solve(pencil.copy()))) / 2, 1.0

    def _edges(self, pull: Array, flows: Array) -> tuple[float, float]:
        """The ridge's conjugate, and the scale at which flows that carry the rest of the pull fit their edges."""
        shard = self._shard
        assert shard.edge_norm is not None
        ridge, incidence = shard.own(shard.ridge), shard.graph.incidence
        unmet = shard.layout.to_pencil(pull) - incidence.T @ flows
        quadratic = float(np.square(unmet[:, ridge > 0]).sum()) / (2 * shard.term.ridge) if ridge.any() else 0.0
        flows = flows + incidence @ self._solve(unmet * (ridge == 0))
        loads = shard.edge_norm.dual_norms(flows, shard.own(shard.space.stretch), shard.comm.sum)
        return quadratic, 1 / max(1.0, shard.comm.max((loads / np.sqrt(shard.graph.edges[2])).max()))

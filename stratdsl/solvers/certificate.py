"""A lower bound on the optimum, by weak duality: -sum_t f_t*(y_t), for dual variables y_t that sum to zero.

A solver supplies subgradients that nearly sum to zero, and this module makes them exactly dual feasible. It works in
double precision and in the problem's own coordinates, so the bound holds however roughly the solver ran. See "The
dual and the lower bound" in docs/mathematics.md.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.graphs.null_space import only_constants
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.dual_repair import repair_dual
from stratdsl.solvers.shard import Shard
from stratdsl.terms.losses.terms import ConjugateTerm, DualConstraint, Tangent

WITHIN = 0.99  # the share of the tolerance that an answer may use, which leaves room for rounding
_SLACK = 1 / 30  # of the tolerance: the share by which dual variables may be shrunk into their domains
_UNBALANCED = 1e-9  # of the scale: the most that an imbalance in the null space may cost, and count as rounding


def resolution(objective: float, scale: float) -> float:
    """A gap so small that it may be all rounding, which no further work would be sure to close."""
    return 1e-14 * abs(objective) + 1e-11 * scale


class Certificate:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        space, ridge = shard.space, shard.ridge
        # Beside a norm on the edges, the solve only routes flows, on the entries that have no ridge.
        self._solves = [
            part.solver(
                *(part.diagonal(weights)[layout.entries] for weights in (ridge * (not shard.edge_norm), shard.coupled))
            )
            for part, layout in shard.coupling.parts
        ]
        self._shared = space.expand(((ridge == 0) & (shard.coupled > 0))[None])[0]
        self._alone = space.expand(((ridge == 0) & (shard.coupled == 0))[None])[0]
        # Under a ridge, whose conjugate is finite everywhere, no stratum is inactive.
        self._inactive = shard.term.inactive(shard.components) & (self._shared.any() and not ridge.any())
        self._by_stratum = shard.edge_norm is not None
        self._any_inactive = bool(shard.comm.max(float(self._inactive.any())))

    def lower_bound(
        self,
        tangent: Tangent,
        duals: Sequence[Array],
        flows: Array | None,
        best: tuple[Array, float],
        tol: float,
        sweeps: int = 0,
    ) -> float | None:
        """The bound, or None if some term has no conjugate. `best` is the best theta, with its objective.

        `tangent` gives the loss's subgradient, `duals` has each regularizer's as (strata, ...), and `flows` has an edge
        norm's as (edges, entries). Their imbalance goes either to the coupling's dual variable, which suits a strong
        coupling, or to each stratum's loss. The way that did better last time is tried first. If neither closes the
        gap, the flows are repaired for up to `sweeps` steps, each cheaper than an iteration.
        """
        shard, (theta, objective) = self._shard, best
        if (projected := self._project(duals)) is None or not (flows is None or shard.term.scalable):
            return None
        constraint, enough = self._constraint(projected, objective), objective - tol * shard.problem.scale
        has_choice = isinstance(shard.term, ConjugateTerm) and shard.graph.links and shard.problem.basis is None
        ways = (self._by_stratum, not self._by_stratum) if has_choice and math.isfinite(objective) else (False,)
        bound, slack = -math.inf, _SLACK * tol
        for by_stratum in ways:
            gradient = partial(shard.coupling_gradient, theta, flows) if by_stratum else None
            candidate = self._bound(tangent, replace(constraint, coupling_gradient=gradient), projected, flows, slack)
            if candidate > bound:
                bound, self._by_stratum = candidate, by_stratum
            if bound >= enough:
                return bound
        if not (sweeps and has_choice) or flows is None or shard.term.ridge:
            return bound
        point = repair_dual(shard, [dual for dual, _ in projected], flows, sweeps)
        projected, tangent = self._project(point.regularizers) or [], replace(tangent, subgradient=point.loss.copy)
        return max(bound, self._bound(tangent, self._constraint(projected, objective), projected, point.flows, slack))

    def _constraint(self, projected: list[tuple[Array, float]], objective: float) -> DualConstraint:
        shard, space = self._shard, self._shard.space
        rest = np.zeros((shard.count if projected else 1, *space.shape))
        for dual, _ in projected:
            space.penalized(rest)[...] += dual
        if projected:
            rest[self._inactive] = 0  # they cancel there but for rounding
        rest = np.broadcast_to(rest, (shard.count, *space.shape))
        bounded_below = shard.term.never_negative and not any(term.rewards_growth for term in shard.regularizers)
        budget = objective - shard.comm.sum(shard.term.floor) if bounded_below else math.inf
        support_bound, scale = partial(self._support_bound, budget), shard.problem.scale
        return DualConstraint(
            shard.components, rest, self._shared, self._alone, None, support_bound, scale, shard.null_space
        )

    def _project(self, duals: Sequence[Array]) -> list[tuple[Array, float]] | None:
        """Each regularizer's dual variable, projected into its conjugate's domain, with the conjugate there."""
        terms = self._shard.regularizers
        conjugates = [term.conjugate(dual) for term, dual in zip(terms, duals, strict=True)]
        projected = [pair for pair in conjugates if pair is not None]
        if len(projected) < len(conjugates):
            return None
        if not (self._any_inactive and terms):
            return projected
        # In a component without rows these must sum to zero: the least constrained cancels the rest, or all are zero.
        duals = [dual for dual, _ in projected]
        inactive = self._inactive.reshape(-1, *[1] * len(self._shard.space.shape))
        zeroed = [np.where(inactive, 0, dual) for dual in duals]
        last = max(range(len(terms)), key=lambda place: (terms[place].rewards_growth, terms[place].constraint))
        duals[last] = duals[last] - inactive * sum(duals)
        moved = (terms[last].conjugate(duals[last]) or projected[last])[0] != duals[last]
        stuck = inactive & moved.reshape(len(inactive), -1).any(axis=1).reshape(inactive.shape)
        choices = self._scaled(zeroed, 1.0), self._scaled([np.where(stuck, 0, dual) for dual in duals], 1.0)
        return min(choices, key=lambda choice: self._shard.comm.sum(sum(value for _, value in choice)))

    def _scaled(self, duals: Sequence[Array], t: float) -> list[tuple[Array, float]]:
        pairs = zip(self._shard.regularizers, duals, strict=True)
        return [term.conjugate(t * dual) or (dual, math.inf) for term, dual in pairs]

    def _support_bound(self, budget: float, dual: Array) -> float:
        return min((term.support_bound(dual, budget) for term in self._shard.regularizers), default=math.inf)

    @np.errstate(all="ignore")  # far from the optimum it can overflow, and is then no bound
    def _bound(
        self,
        tangent: Tangent,
        constraint: DualConstraint,
        projected: list[tuple[Array, float]],
        flows: Array | None,
        slack: float,
    ) -> float:
        """The dual objective. If rounding leaves a point outside a conjugate's domain, all shrink by `slack`."""
        minorant = self._shard.term.minorant(tangent, constraint)
        imbalance = self._shard.space.pack(
            minorant.gradient + constraint.rest if projected else minorant.gradient, -1.0
        )
        quadratic, largest = self._quadratic(imbalance) if flows is None else self._edges(imbalance, flows)
        if not only_constants(self._shard.problem.parts):  # a sparse solve may have left more than rounding
            quadratic += self._unbalanced(imbalance, tangent.theta())
        for t in (largest, largest * (1 - slack)):
            scaled = projected if t == 1 else self._scaled([dual for dual, _ in projected], t)
            bound = self._shard.comm.sum(minorant.intercept(t) - sum(value for _, value in scaled) - t * t * quadratic)
            if math.isfinite(bound):
                return float(bound)
        return -math.inf

    def _quadratic(self, imbalance: Array) -> tuple[float, float]:
        """This shard's part of <y, (L + ridge)⁺ y> / 2, the conjugate of the quadratic terms, and a scale of 1."""
        total = 0.0
        for (part, layout), solve in zip(self._shard.coupling.parts, self._solves, strict=True):
            pencil = layout.to_pencil(part.coordinates(imbalance))
            total += float(np.vdot(pencil, solve(pencil.copy()))) / 2
        return total, 1.0

    def _unbalanced(self, imbalance: Array, theta: Array) -> float:
        """What the pseudo-inverse ignores, y's part in the null space, times theta. Infinite unless it is rounding."""
        shard, space = self._shard, self._shard.space
        left = shard.null_space.fitted(space.unpack(imbalance) * self._shared, np.ones(shard.count))
        cost = float(np.vdot(np.abs(left), np.abs(theta) + shard.problem.loss.typical()))
        return cost if cost <= _UNBALANCED * shard.problem.scale else math.inf

    def _edges(self, imbalance: Array, flows: Array) -> tuple[float, float]:
        """The ridge's conjugate, and the scale t at which flows that carry the remaining imbalance are feasible."""
        shard = self._shard
        assert shard.edge_norm is not None
        ridge, incidence = shard.in_pencil(shard.ridge), shard.graph.incidence
        unmet = shard.layout.to_pencil(imbalance) - incidence.T @ flows
        quadratic = float(np.square(unmet[:, ridge > 0]).sum()) / (2 * shard.term.ridge) if ridge.any() else 0.0
        flows = flows + incidence @ self._solves[0](unmet * (ridge == 0))
        loads = shard.edge_norm.dual_norms(flows, shard.in_pencil(shard.space.stretch), shard.comm.sum)
        return quadratic, 1 / max(1.0, shard.comm.max((loads / np.sqrt(shard.graph.edges[2])).max()))

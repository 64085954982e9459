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

from stratdsl.arrays import Array
from stratdsl.backends.mending import mended
from stratdsl.backends.shard import Shard
from stratdsl.losses.terms import Balance, ConjugateTerm, Contact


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
        self._idle = shard.term.idle(shard.components) & (self._shared.any() and not ridge.any())
        self._by_stratum = shard.edge_norm is not None
        self._any_idle = bool(shard.team.max(float(self._idle.any())))

    def lower_bound(
        self,
        contact: Contact,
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
        balance, enough = self._balance(admitted, objective), objective - tol * shard.problem.scale
        choice = isinstance(shard.term, ConjugateTerm) and shard.graph.links and shard.problem.basis is None
        bound = -math.inf
        for by_stratum in (self._by_stratum, not self._by_stratum) if choice and math.isfinite(objective) else (False,):
            inflow = shard.coupling_gradient(theta, flows) if by_stratum else None
            if (found := self._bound(contact, replace(balance, inflow=inflow), admitted, flows, tol / 30)) > bound:
                bound, self._by_stratum = found, by_stratum
            if bound >= enough:
                return bound
        if sweeps and choice and flows is not None and not shard.term.ridge:
            point = mended(shard, [slope for slope, _ in admitted], flows, sweeps)
            admitted = self._admit(point.regularizers) or []
            contact = replace(contact, slope=point.loss.copy)
            bound = max(
                bound, self._bound(contact, self._balance(admitted, objective), admitted, point.flows, tol / 30)
            )
        return bound

    def _balance(self, admitted: list[tuple[Array, float]], objective: float) -> Balance:
        shard, space = self._shard, self._shard.space
        rest = np.zeros((shard.count if admitted else 1, *space.shape))
        for slope, _ in admitted:
            space.penalized(rest)[...] += slope
        if admitted:
            rest[self._idle] = 0  # they cancel there but for rounding
        rest = np.broadcast_to(rest, (shard.count, *space.shape))
        bounded_below = shard.term.never_negative and not any(term.rewards_growth for term in shard.regularizers)
        exposure = partial(self._exposure, objective if bounded_below else math.inf)
        return Balance(shard.components, rest, self._shared, self._alone, None, exposure, shard.problem.scale)

    def _admit(self, slopes: Sequence[Array]) -> list[tuple[Array, float]] | None:
        """Each regularizer's slope, moved into its conjugate's domain, and the conjugate there."""
        terms = self._shard.regularizers
        found = [term.conjugate(slope) for term, slope in zip(terms, slopes, strict=True)]
        admitted = [pair for pair in found if pair is not None]
        if len(admitted) < len(found):
            return None
        if not (self._any_idle and terms):
            return admitted
        # Where no stratum has rows the regularizers must cancel alone: the one with the most room does it, or all rest.
        slopes, idle = [slope for slope, _ in admitted], self._idle.reshape(-1, *[1] * len(self._shard.space.shape))
        resting = [np.where(idle, 0, slope) for slope in slopes]
        last = max(range(len(terms)), key=lambda place: (terms[place].rewards_growth, terms[place].constraint))
        slopes[last] = slopes[last] - idle * sum(slopes)
        moved = (terms[last].conjugate(slopes[last]) or admitted[last])[0] != slopes[last]
        stuck = idle & moved.reshape(len(idle), -1).any(axis=1).reshape(idle.shape)
        choices = self._scaled(resting, 1.0), self._scaled([np.where(stuck, 0, slope) for slope in slopes], 1.0)
        return min(choices, key=lambda choice: self._shard.team.sum(sum(value for _, value in choice)))

    def _scaled(self, slopes: Sequence[Array], t: float) -> list[tuple[Array, float]]:
        pairs = zip(self._shard.regularizers, slopes, strict=True)
        return [term.conjugate(t * slope) or (slope, math.inf) for term, slope in pairs]

    def _exposure(self, budget: float, slope: Array) -> float:
        return min((term.exposure(slope, budget) for term in self._shard.regularizers), default=math.inf)

    @np.errstate(all="ignore")  # far from the optimum it can overflow, and is then no bound
    def _bound(
        self, contact: Contact, balance: Balance, admitted: list[tuple[Array, float]], flows: Array | None, slack: float
    ) -> float:
        """Where rounding leaves a slope just outside a conjugate's domain, all are scaled down by `slack`."""
        minorant = self._shard.term.minorant(contact, balance)
        pull = self._shard.space.pack(minorant.slope + balance.rest if admitted else minorant.slope, -1.0)
        quadratic, largest = self._quadratic(pull) if flows is None else self._edges(pull, flows)
        for t in (largest, largest * (1 - slack)):
            scaled = admitted if t == 1 else self._scaled([slope for slope, _ in admitted], t)
            bound = self._shard.team.sum(minorant.intercept(t) - sum(value for _, value in scaled) - t * t * quadratic)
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
        loads = shard.edge_norm.dual_norms(flows, shard.own(shard.space.stretch), shard.team.sum)
        return quadratic, 1 / max(1.0, shard.team.max((loads / np.sqrt(shard.graph.edges[2])).max()))

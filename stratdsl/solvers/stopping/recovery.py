"""Primal recovery: from the blocks' copies of theta to a feasible one, with exact zeros and equal neighbours."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.feasible import fuse, fused_groups, restore, tidy
from stratdsl.solvers.shard import Shard


class Candidates:
    """One step's copies of theta, and its active set: the entries on a kink, and the neighbours that are equal."""

    def __init__(
        self,
        shard: Shard,
        copies: dict[str, Callable[[], Array]],
        chained: Sequence[Array] = (),
        fused: Array | None = None,
        on_boundary: Array | None = None,
    ) -> None:
        """`chained` holds each chain's prox output, and `fused` marks the edges' entries that their prox zeroed."""
        self._shard, space = shard, shard.space
        self.copies, self.on_boundary = copies, on_boundary
        self.taken = False  # whether one of them has become the incumbent
        self.pinned = [
            (np.logical_or.reduce([term.kinks(space.penalized(x)) for term in terms]), space.penalized(x))
            for terms, x in zip(shard.chains, chained, strict=False)
            if shard.problem.basis is None
        ]
        self.groups = None if fused is None else fused_groups(shard, fused)

    def imposed(self, theta: Array, fusing: bool = True) -> Array:
        """Theta with the active set imposed on it. The argument may be overwritten."""
        if self.groups is not None and fusing:
            theta = fuse(self._shard, theta, self.groups)
        for kinks, values in self.pinned:
            np.copyto(self._shard.space.penalized(theta), values, where=kinks)
        return theta


class Incumbent:
    """The best feasible theta so far. Which block's copy is best depends on which term has the most curvature."""

    def __init__(self, shard: Shard, theta0: Array) -> None:
        self._shard, self._theta0 = shard, theta0
        self.theta, self.objective = theta0, math.inf
        # Within the tolerance the objective cannot see the light strata, so a later theta is preferred to a lower one.
        self.acceptable = -math.inf
        self._values: dict[tuple[str, bool], float] = {}

    @property
    def prefers_later(self) -> bool:
        return self.acceptable > -math.inf

    def offer(self, candidates: Candidates, enough: float) -> None:
        """Try the copies, the last time's best first, until one's objective is at most `enough`."""
        fusible = candidates.groups is not None
        # Fusing is preferred, but is no good beside a loss much stiffer than the edges.
        tries = [(name, fusible) for name in candidates.copies]
        if fusible:
            tries.append(("loss", False))
        for name, fusing in sorted(tries, key=lambda key: (not key[1], self._values.get(key, math.inf))):
            value = self._consider(candidates.imposed(candidates.copies[name](), fusing), candidates)
            self._values[name, fusing] = value
            if (value if self.prefers_later else self.objective) <= enough:
                return

    def offer_compensated(self, candidates: Candidates, harm: float) -> None:
        """After `offer`: if imposing the active set cost over `harm`, move the free entries to compensate.

        In a nearly singular precision, a zero in place of a tiny entry is enough to leave the domain.
        """
        shard, fusible = self._shard, candidates.groups is not None
        if "loss" not in candidates.copies or not (candidates.pinned or fusible):
            return
        theta = candidates.copies["loss"]()
        plain = restore(shard, theta.copy(), self._theta0, candidates.on_boundary)[1]
        if not self._values["loss", fusible] > plain + harm:
            return
        wanted = candidates.imposed(theta.copy())
        held = wanted != theta
        for kinks, _ in candidates.pinned:
            shard.space.penalized(held)[...] |= kinks
        stiffness = shard.term.ridge + (0 if shard.edge_norm else shard.graph.mean_degree)
        self._consider(shard.term.compensate(theta, wanted, held, stiffness), candidates)

    def _consider(self, theta: Array, candidates: Candidates) -> float:
        theta, value = restore(self._shard, theta, self._theta0, candidates.on_boundary)
        # Among the copies of one step, none is later than another.
        if value <= max(self.objective, -math.inf if candidates.taken else self.acceptable) and math.isfinite(value):
            self.theta, self.objective, candidates.taken = theta, value, True
        return value

    def best(self, limit: float) -> tuple[Array, float]:
        """Theta and its objective, which stays within `limit`. If none was feasible, the starting point."""
        if not math.isfinite(self.objective):
            return restore(self._shard, np.repeat(self._theta0, self._shard.count, axis=0), self._theta0)
        return tidy(self._shard, self.theta, self.objective, limit)

"""Turning the iteration's copies of theta into an answer: feasible, with exact zeros and exactly equal neighbours."""

import math
from collections.abc import Callable

import numpy as np

from stratdsl.arrays import Array
from stratdsl.backends.feasible import fuse, fused_groups, restore, tidy
from stratdsl.backends.shard import Shard


class Answers:
    """Keeps the best theta so far. Which copy makes the best one depends on which term is the stiffest."""

    def __init__(self, shard: Shard, anchor: Array) -> None:
        self._shard, self._anchor = shard, anchor
        self.theta, self.objective = anchor, math.inf
        self._values: dict[tuple[str, bool], float] = {}

    def offer(
        self,
        copies: dict[str, Callable[[], Array]],
        chained: list[Array],
        fused: Array | None,
        on_boundary: Array | None,
        enough: float,
    ) -> None:
        """Try the copies, the last time's best first, until one's objective is at most `enough`.

        `chained` holds each chain's prox output, and `fused` marks the edges' entries that their prox set to zero.
        """
        shard, space = self._shard, self._shard.space
        pinned = [
            (np.logical_or.reduce([term.kinks(space.penalized(x)) for term in terms]), space.penalized(x))
            for terms, x in zip(shard.chains, chained, strict=True)
        ]
        groups = None if fused is None else fused_groups(shard, fused)
        # Fusing is preferred, but is no good beside a loss much stiffer than the edges.
        tries = [(name, groups is not None) for name in copies] + [("loss", False)] * (groups is not None)
        for name, fusing in sorted(tries, key=lambda key: (not key[1], self._values.get(key, math.inf))):
            theta = copies[name]()
            if groups is not None and fusing:
                theta = fuse(shard, theta, groups)
            for kinks, values in pinned if shard.problem.basis is None else ():
                np.copyto(space.penalized(theta), values, where=kinks)
            theta, value = restore(shard, theta, self._anchor, on_boundary)
            self._values[name, fusing] = value
            if value <= self.objective and math.isfinite(value):
                self.theta, self.objective = theta, value
            if self.objective <= enough:
                return

    def best(self, limit: float) -> tuple[Array, float]:
        """The start stands in if nothing feasible was found."""
        if not math.isfinite(self.objective):
            return restore(self._shard, np.repeat(self._anchor, self._shard.count, axis=0), self._anchor)
        return tidy(self._shard, self.theta, self.objective, limit)

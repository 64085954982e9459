"""Directions along which a vector of parameters can run off for ever, found by linear programs.

Any coupling grows along a direction that differs between neighbours, so only directions that are constant on a
connected component matter.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Recession
from stratdsl.terms.regularizers import Regularizer
from stratdsl.terms.space import Space


class Freedom:
    """The directions that the regularizers do not resist."""

    def __init__(self, space: Space, terms: Sequence[Regularizer]) -> None:
        self._penalized = space.is_penalized
        blocks = np.concatenate([np.zeros((0, self._penalized.sum())), *(term.blocks for term in terms)])
        self.blocks = np.zeros((len(blocks), space.size))
        self.blocks[:, self._penalized] = blocks
        self.lo = np.where(self._penalized & any(term.limits[0] > -math.inf for term in terms), 0.0, -1.0)
        self.hi = np.where(self._penalized & any(term.limits[1] < math.inf for term in terms), 0.0, 1.0)
        self.confined = not self._penalized.any() or any(term.confines.all() for term in terms)

    def best(self, gain: Array, rising: Array | None = None, level: Array | None = None) -> Array | None:
        """A free direction d with gain' d > 0, rising d >= 0 and level d = 0, if there is one."""
        import scipy.sparse
        from scipy.optimize import linprog

        equal = self.blocks if level is None else np.concatenate([self.blocks, level])
        stacked = np.abs(equal if rising is None else rising)
        sizes = np.where(stacked.any(axis=0), stacked.max(axis=0, initial=0), 1)
        equal = equal / sizes
        equal = equal[equal.any(axis=1)]
        found = linprog(
            -gain / sizes / max(np.abs(gain / sizes).max(), 1e-300),
            A_ub=None if rising is None else scipy.sparse.csr_array(-rising / sizes),
            b_ub=None if rising is None else np.zeros(len(rising)),
            A_eq=equal / np.abs(equal).max(axis=1, keepdims=True),
            b_eq=np.zeros(len(equal)),
            bounds=np.column_stack([self.lo, self.hi]),
        )
        return found.x if found.status == 0 and found.fun < -1e-6 else None


def reward_recession(
    space: Space, terms: Sequence[Regularizer], count: int, level: Callable[[int], Array]
) -> Recession | None:
    """Where a term rewards growth along a direction d that the loss does not feel: `level(component)` d = 0."""
    if not any(term.rewards_growth for term in terms) or (freedom := Freedom(space, terms)).confined:
        return None
    for group in range(count):
        if freedom.best(space.is_penalized * 1.0, level=level(group)) is not None:
            return growth_recession(np.array([group]))
    return None


def growth_recession(groups: Array) -> Recession:
    cause = "`neg_log` rewards a growth of theta that no training row resists"
    return Recession(groups, cause, "add `sum_squares(...)` or a `box` with an upper end")

"""Recession directions of a problem with a vector parameter, found by linear programs.

Any coupling grows along a direction that differs between neighbours, so only directions that are constant on a
connected component matter. The exception is a coupling with a larger null space, which `falling_direction` searches.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stratdsl.errors import StratError
from stratdsl.graphs.null_space import semidefinite_solver
from stratdsl.numerics.arrays import Array
from stratdsl.terms.losses.base import Recession
from stratdsl.terms.regularizers import Regularizer
from stratdsl.terms.space import Space


class RecessionCone:
    """The directions d along which no regularizer grows: `equations` d = 0 and lo <= d <= hi."""

    def __init__(self, space: Space, terms: Sequence[Regularizer]) -> None:
        self._penalized = space.is_penalized
        blocks = np.concatenate([np.zeros((0, self._penalized.sum())), *(term.recession_equations for term in terms)])
        self.equations = np.zeros((len(blocks), space.size))
        self.equations[:, self._penalized] = blocks
        self.lo = np.where(self._penalized & any(term.limits[0] > -math.inf for term in terms), 0.0, -1.0)
        self.hi = np.where(self._penalized & any(term.limits[1] < math.inf for term in terms), 0.0, 1.0)
        self.trivial = not self._penalized.any() or any(term.confines.all() for term in terms)

    def find(self, gain: Array, nonnegative: Array | None = None, zero: Array | None = None) -> Array | None:
        """A (size,) direction d in the cone with gain' d > 0, nonnegative d >= 0 and zero d = 0, if there is one."""
        import scipy.sparse

        equal = self.equations if zero is None else np.concatenate([self.equations, zero])
        stacked = np.abs(equal if nonnegative is None else nonnegative)
        sizes = np.where(stacked.any(axis=0), stacked.max(axis=0, initial=0), 1)
        equal = equal / sizes
        equal = equal[equal.any(axis=1)]
        return _descent(
            -gain / sizes / max(np.abs(gain / sizes).max(), 1e-300),
            A_ub=None if nonnegative is None else scipy.sparse.csr_array(-nonnegative / sizes),
            b_ub=None if nonnegative is None else np.zeros(len(nonnegative)),
            A_eq=equal / np.abs(equal).max(axis=1, keepdims=True),
            b_eq=np.zeros(len(equal)),
            bounds=np.column_stack([self.lo, self.hi]),
        )


def falling_direction(
    space: Space, terms: Sequence[Regularizer], basis: Any, strata: Array, margins: Array
) -> Array | None:
    """A (K, size) recession direction in the span of `basis`, from the result of `Datafit.margins`, if there is one.

    `basis` is sparse, (K × size, dimension). Each column is nonnegative, moves one entry of theta, and is the only one
    to move it in some stratum. So limits on the signs of the direction are limits on those of its coefficients.
    """
    import scipy.sparse

    cone, count, basis = RecessionCone(space, terms), basis.shape[0] // space.size, basis.tocsc()
    entries = basis.indices[basis.indptr[:-1]] % space.size
    free = np.flatnonzero(~(space.is_penalized[entries] & cone.trivial))
    if not len(free):
        return None
    basis, entries = basis[:, free], entries[free]
    places = (strata[:, None] * space.size + np.arange(space.size)).ravel()
    layout = margins.ravel(), places, space.size * np.arange(len(strata) + 1)
    rows = scipy.sparse.csr_array(layout, (len(strata), basis.shape[0])) @ basis
    sizes = abs(rows).max(axis=0).toarray().ravel()
    units = scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1))
    rows, basis = rows @ units, basis @ units
    rewarded = any(term.rewards_growth for term in terms) and not cone.trivial
    gain = rows.sum(axis=0) + rewarded * space.is_penalized[entries]
    if not rewarded and _has_minimum(rows):
        return None
    equations = scipy.sparse.kron(scipy.sparse.eye_array(count), cone.equations[: 0 if cone.trivial else None]) @ basis
    bounds = np.column_stack([cone.lo[entries], cone.hi[entries]])
    limits = {"A_ub": -rows, "b_ub": np.zeros(rows.shape[0]), "A_eq": equations, "b_eq": np.zeros(equations.shape[0])}
    coefficients = _descent(-gain, bounds=bounds, **limits)
    return None if coefficients is None else (basis @ coefficients).reshape(count, -1)


def _descent(cost: Array, **constraints: Any) -> Array | None:
    """A point with a negative cost under `linprog`'s constraints, or None if there is proved to be none.

    The constraints allow zero and are bounded, so any status but success is a failure of the arithmetic.
    """
    from scipy.optimize import linprog

    for method in ("highs", "highs-ipm"):
        result = linprog(cost, method=method, **constraints)
        if result.status == 0:
            return result.x if result.fun < -1e-6 else None
    raise StratError(
        "the test of whether the problem is bounded failed in the arithmetic; rescale the features with "
        "`prepare standardize(...)`, or add `regularize sum_squares(...)`"
    )


def _has_minimum(rows: Any) -> bool:
    """Whether Newton's method minimizes sum log(1 + exp(-rows c)), which is far quicker than a linear program."""
    margins = np.zeros(rows.shape[0])
    for _ in range(15):
        wrong = np.exp(-np.logaddexp(0, margins))
        solve = semidefinite_solver(rows.T @ rows.multiply((wrong * (1 - wrong))[:, None]))
        step = rows @ solve((rows.T @ wrong)[:, None])[:, 0]
        margins += step
        if not (largest := np.abs(step).max(initial=0)) > 1e-4:
            return bool(largest <= 1e-4 and margins.max(initial=0) < 25)
    return False


def reward_recession(
    space: Space, terms: Sequence[Regularizer], count: int, zero: Callable[[int], Array]
) -> Recession | None:
    """A direction d along which a regularizer falls and the loss is constant: `zero(component)` d = 0."""
    if not any(term.rewards_growth for term in terms) or (cone := RecessionCone(space, terms)).trivial:
        return None
    for group in range(count):
        if cone.find(space.is_penalized * 1.0, zero=zero(group)) is not None:
            return growth_recession(np.array([group]))
    return None


def growth_recession(groups: Array) -> Recession:
    cause = "`neg_log` rewards a growth of theta that no training row resists"
    return Recession(groups, cause, "add `sum_squares(...)` or a `box` with an upper end")

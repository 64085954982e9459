"""Recession directions of a problem with a vector parameter, found by one linear program.

The coupling grows along any direction outside its null space. The loss stays bounded along d just when its margins
M d are nonnegative, and the regularizers when d is in their cone. The objective then falls for ever if a margin grows,
or if `neg_log` rewards the growth of d.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from stratdsl.errors import StratError
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.semidefinite import semidefinite_solver
from stratdsl.terms.losses.base import Datafit, Recession
from stratdsl.terms.losses.summary import Summary
from stratdsl.terms.regularizers import Regularizer
from stratdsl.terms.space import Space

GROWTH = (
    "`neg_log` rewards a growth of theta that no training row resists",
    "add `sum_squares(...)` or a `box` with an upper end",
)


class RecessionCone:
    """The directions d along which no regularizer grows: `equations` d = 0 and lo <= d <= hi."""

    def __init__(self, space: Space, terms: Sequence[Regularizer]) -> None:
        penalized = self.penalized = space.is_penalized
        self.trivial = not penalized.any() or any(term.confines.all() for term in terms)  # no penalized entry moves
        self.rewarded = not self.trivial and any(term.rewards_growth for term in terms)
        blocks = [] if self.trivial else [term.recession_equations for term in terms]
        self.equations = np.zeros((sum(map(len, blocks)), space.size))
        self.equations[:, penalized] = np.concatenate([np.zeros((0, penalized.sum())), *blocks])
        self.lo = np.where(penalized & any(term.limits[0] > -math.inf for term in terms), 0.0, -1.0)
        self.hi = np.where(penalized & any(term.limits[1] < math.inf for term in terms), 0.0, 1.0)

    def falling_direction(self, basis: Any, strata: Array, margins: Array) -> Array | None:
        """A (K, size) recession direction in the span of `basis`, for the result of `Datafit.margins`, if there is one.

        `basis` is sparse, (K × size, dimension). Each column is nonnegative, moves one entry of theta, and is the only
        one to move it in some stratum. So limits on the signs of the direction are limits on those of its coefficients.
        Each entry of the result is in the units in which its largest margin is one.
        """
        import scipy.sparse as sparse

        size, basis = len(self.penalized), basis.tocsc()
        count, entries = basis.shape[0] // size, basis.indices[basis.indptr[:-1]] % size
        if self.trivial:
            basis, entries = basis[:, ~self.penalized[entries]], entries[~self.penalized[entries]]
        if not len(entries):
            return None
        layout = margins.ravel(), (strata[:, None] * size + np.arange(size)).ravel(), size * np.arange(len(strata) + 1)
        rows = sparse.csr_array(layout, (len(strata), count * size)) @ basis
        units = _inverse_sizes(rows)
        rows = rows @ units
        if not self.rewarded and _has_minimum(rows):
            return None
        gain = rows.sum(axis=0) + np.where(self.rewarded, self.penalized[entries], 0)
        equations = sparse.kron(sparse.eye_array(count), self.equations, format="csr") @ basis @ units
        coefficients = _descent(
            -gain / max(np.abs(gain).max(), 1),
            A_ub=-rows,
            b_ub=np.zeros(len(strata)),
            A_eq=_inverse_sizes(equations.T) @ equations,
            b_eq=np.zeros(equations.shape[0]),
            bounds=np.column_stack([self.lo[entries], self.hi[entries]]),
        )
        return None if coefficients is None else (basis @ coefficients).reshape(count, size)


class VectorFit(Datafit):
    """A datafit that finds its recession directions from its `margins`."""

    @abstractmethod
    def margins(self, data: Summary) -> tuple[Array, Array]: ...

    def suspect_groups(self, grouped: Summary, count: int) -> Iterable[int]:
        """The groups in which some margin might grow while none falls. Only they are worth a linear program."""
        return ()

    def explain_recession(self, group: Summary, moving: Array) -> tuple[str, str]:
        """The cause and the cure, where a suspect group's margins grow as the marked rows of theta do."""
        raise NotImplementedError

    def recession(self, grouped: Summary, count: int, terms: Sequence[Regularizer], diagonal: bool) -> Recession | None:
        if (cone := RecessionCone(self.space, terms)).trivial:
            return None
        for group in range(count) if cone.rewarded else self.suspect_groups(grouped, count):
            import scipy.sparse

            rows = grouped.part(group, group + 1)
            direction = cone.falling_direction(scipy.sparse.eye_array(self.space.size), *self.margins(rows))
            if direction is not None:
                moving = np.abs(direction).reshape(self.space.rows, -1).max(axis=1) > 1e-6
                cause, cure = GROWTH if cone.rewarded else self.explain_recession(rows, moving)
                return Recession(np.array([group]), cause, cure)
        return None


def _inverse_sizes(matrix: Any) -> Any:
    """The sparse diagonal matrix that brings the largest entry of each column to one."""
    import scipy.sparse

    sizes = abs(matrix).max(axis=0).toarray().ravel() if min(matrix.shape) else np.zeros(matrix.shape[1])
    return scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1), shape=(len(sizes), len(sizes)))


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
    """Say whether Newton's method minimizes sum log(1 + exp(-rows c)), which is far quicker than a linear program."""
    margins = np.zeros(rows.shape[0])
    for _ in range(15):
        wrong = np.exp(-np.logaddexp(0, margins))
        solve = semidefinite_solver(rows.T @ rows.multiply((wrong * (1 - wrong))[:, None]))
        step = rows @ solve((rows.T @ wrong)[:, None])[:, 0]
        margins += step
        if not (largest := np.abs(step).max(initial=0)) > 1e-4:
            return bool(largest <= 1e-4 and margins.max(initial=0) < 25)
    return False

"""Norms, which set entries or groups of them to zero. Each one's conjugate is zero on its dual ball."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.hermitian import moduli, modulus_expression
from stratdsl.terms.atoms import Atom, Norms, Over
from stratdsl.terms.regularizers.base import REGULARIZERS, Regularizer, Weighted
from stratdsl.terms.space import PRECISION


@dataclass(frozen=True)
class Norm(Weighted):
    sparsifies = True
    single_precision = True
    takes_complex = True
    over: ClassVar[Over]

    def project_dual_ball(self, y: Array, radius: Array) -> Array:
        """y projected onto the dual norm's ball. `radius` has theta_k's shape, and is 0 on unpenalized entries."""
        return y * _ratio(radius, np.maximum(self.dual_norms(y), radius)).astype(y.dtype, copy=False)

    @abstractmethod
    def dual_norms(self, y: Array) -> Array:
        """The dual norm of each group of entries in this shard."""

    @property
    def asymptotic_gradient(self) -> float:
        return self.g

    def prox(self, v: Array, step: Array) -> Array:
        return v - self.project_dual_ball(v, (self.g * step * self.confines).astype(v.dtype))

    def conjugate(self, y: Array) -> tuple[Array, float]:
        return self.project_dual_ball(y, self.g * self.confines), 0.0

    def as_atoms(self) -> list[Atom]:
        return [Norms(self.g, self.confines, self.over)] if self.confines.any() else []

    def support_bound(self, y: Array, budget: float) -> float:
        return budget / self.g * float(self.dual_norms(y).max()) if self.confines.all() else math.inf


@REGULARIZERS.register("l1")
@dataclass(frozen=True)
class L1(Norm):
    """g times the sum of the absolute entries."""

    entrywise = True
    separable = True
    over = Over.NONE

    def value(self, theta: Array) -> float:
        return self.g * float((self.dual_norms(theta).sum(axis=0) * self.confines).sum())

    def project_dual_ball(self, y: Array, radius: Array) -> Array:
        if self.setting.hermitian:
            return super().project_dual_ball(y, radius)
        return np.minimum(np.maximum(y, -radius), radius)

    def dual_norms(self, y: Array) -> Array:
        return moduli(y) if self.setting.hermitian else np.abs(y)

    def subgradient(self, x: Array, near: Array) -> Array:
        return np.where(x == 0, near, self.g * self.confines * _ratio(x, self.dual_norms(x)))

    def follows(self, earlier: Regularizer) -> bool:
        return isinstance(earlier, L1)

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        if not self.confines.any():
            return 0
        entries = theta[:, np.flatnonzero(self.confines)]
        return self.g * cp.sum(
            modulus_expression(entries, self.confines) if self.setting.hermitian else cp.abs(entries)
        )


@REGULARIZERS.register("offdiag_l1")
@dataclass(frozen=True)
class OffDiagonalL1(L1):
    """g times the sum of the absolute entries off the diagonal, in both triangles."""

    kinds = frozenset({PRECISION})

    @property
    def confines(self) -> Array:
        return self.setting.off_diagonal


@REGULARIZERS.register("group_l1")
@dataclass(frozen=True)
class GroupL1(Norm):
    """Across strata: g times the sum over entries (off the diagonal, for a precision) of the entry's Euclidean norm."""

    entrywise = True
    spans_strata = True
    stage = 2
    over = Over.STRATA

    @property
    def confines(self) -> Array:
        return self.setting.off_diagonal

    @property
    def asymptotic_gradient(self) -> float:
        return 0.0

    def _tied(self, squares: Array) -> Array:
        """Turn sums of squared entries into sums of squared moduli."""
        return (squares + squares.T) / 2 if self.setting.hermitian else squares

    def value(self, theta: Array) -> float:
        # Each shard reports its share of the sum.
        squares = self._tied(np.square(theta).sum(axis=0))
        return self.g * float((self.confines * _ratio(squares, np.sqrt(self.setting.total(squares)))).sum())

    def project_dual_ball(self, y: Array, radius: Array) -> Array:
        norms = np.sqrt(self.setting.total(self._tied(np.einsum("k...,k...->...", y, y).astype(float))))
        return y * _ratio(radius, np.maximum(norms, radius)).astype(y.dtype)

    def dual_norms(self, y: Array) -> Array:
        return np.sqrt(self._tied(np.square(y).sum(axis=0)))

    def follows(self, earlier: Regularizer) -> bool:
        return isinstance(earlier, L1 | GroupL1)

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        entries = np.flatnonzero(self.confines)
        if self.setting.hermitian and len(entries):
            return self.g * cp.sum(modulus_expression(theta[:, entries], self.confines, across=True))
        return self.g * cp.sum(cp.norm(theta[:, entries], 2, axis=0)) if len(entries) else 0


@REGULARIZERS.register("norm2")
@dataclass(frozen=True)
class Norm2(Norm):
    """g ‖theta‖, not squared."""

    rotation_invariant = True
    stage = 3
    over = Over.STRATUM

    def dual_norms(self, y: Array) -> Array:
        return np.sqrt(np.square(y, dtype=float).sum(axis=tuple(range(1, y.ndim)), keepdims=True))

    def value(self, theta: Array) -> float:
        return self.g * float(self.dual_norms(theta).sum())

    def follows(self, earlier: Regularizer) -> bool:
        return isinstance(earlier, L1 | Norm2)

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        return self.g * cp.sum(cp.norm(theta, 2, axis=1))


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, 1)

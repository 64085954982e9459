"""Pairs of columns that are known to be conditionally independent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.support.registry import FilePath
from stratdsl.terms.atoms import Atom, Squares
from stratdsl.terms.regularizers.base import REGULARIZERS, Regularizer
from stratdsl.terms.space import PRECISION


@REGULARIZERS.register("zeros")
@dataclass(frozen=True)
class Zeros(Regularizer):
    """Every precision has a zero for each pair of columns in the file, which names one pair a line."""

    kinds = frozenset({PRECISION})
    constraint = entrywise = single_precision = takes_complex = True
    stage = 6
    file: FilePath
    marks: Array = field(init=False, compare=False, repr=False)

    def load_pairs(self, read_pairs: Callable[[str], Array]) -> None:
        object.__setattr__(self, "marks", read_pairs(self.file))

    @property
    def confines(self) -> Array:
        return self.marks

    def value(self, theta: Array) -> float:
        return math.inf if theta[:, self.marks].any() else 0.0

    def prox(self, v: Array, step: Array) -> Array:
        return self.project_affine(v)

    def project_affine(self, theta: Array) -> Array:
        return np.where(self.marks, 0, theta)

    def conjugate(self, y: Array) -> tuple[Array, float]:
        return y * self.marks, 0.0

    def follows(self, earlier: Regularizer) -> bool:
        return earlier.separable

    def merge(self, earlier: Regularizer) -> Regularizer | None:
        if not earlier.limits[0] <= 0 <= earlier.limits[1]:
            raise StratError(f"no value meets both {quote(earlier.name)} and `zeros`; widen or drop one")
        if not isinstance(earlier, Zeros):
            return None
        merged = self.bind(self.setting)
        object.__setattr__(merged, "marks", self.marks | earlier.marks)
        return merged

    def interior(self, theta: Array) -> Array:
        """Without its entries off the diagonal, a precision stays positive definite."""
        return theta * ~self.setting.off_diagonal

    @property
    def _distinct(self) -> Array:
        """The flat places of the zeros, without those that symmetry implies."""
        return np.flatnonzero(self.marks if self.setting.hermitian else np.triu(self.marks))

    def as_atoms(self) -> list[Atom]:
        return [Squares(math.inf, np.eye(self.marks.size)[self._distinct])]

    def expression(self, theta: Expression) -> Expression:
        return [theta[:, self._distinct] == 0]

"""Terms with a logarithm, which keep theta away from the edge of its domain."""

import math
from dataclasses import dataclass

import numpy as np

from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.hermitian import complex_form, log_det_expression, real_form
from stratdsl.numerics.linalg import log_determinants, positive_root, recompose
from stratdsl.support.registry import Weight
from stratdsl.terms.atoms import Atom, Logarithm
from stratdsl.terms.regularizers.base import REGULARIZERS, Regularizer, Weighted
from stratdsl.terms.space import PRECISION, SCALARS, VECTORS


@REGULARIZERS.register("shrink")
@dataclass(frozen=True)
class Shrink(Regularizer):
    """Imaginary rows in each stratum, with the pooled second moment S: rows (tr(S theta) - log det theta)."""

    kinds = frozenset({PRECISION})
    folds_as = "rows"
    rotation_invariant = True
    sees_border = True  # under `mean = true`, its rows have the pooled mean too
    takes_complex = True
    rows: Weight

    @property
    def strength(self) -> float:
        return self.rows

    @property
    def confines(self) -> Array:
        return np.zeros(self.setting.shape, bool)

    def _matrices(self, theta: Array) -> Array:
        return complex_form(theta) if self.setting.hermitian else theta

    def value(self, theta: Array) -> float:
        if (logs := log_determinants(self._matrices(theta))) is None:
            return math.inf
        linear = (theta * np.asarray(self.setting.pooled)).sum()
        return self.rows * float(linear - logs.sum() - len(theta) * self.setting.offset)

    def prox(self, v: Array, step: Array) -> Array:
        values, vectors = np.linalg.eigh(self._matrices(v - step * self.rows * np.asarray(self.setting.pooled)))
        return real_form(recompose(positive_root(values, step * self.rows), vectors))

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        pooled, strata = np.asarray(self.setting.pooled), theta.shape[0]
        matrices = [cp.reshape(theta[k], pooled.shape, order="C") for k in range(strata)]
        logs = sum(log_det_expression(matrix, self.setting.hermitian) for matrix in matrices)
        return self.rows * (cp.sum(theta @ pooled.ravel()) - logs - strata * self.setting.offset)


@REGULARIZERS.register("neg_log")
@dataclass(frozen=True)
class NegativeLog(Weighted):
    """-g sum log theta_i."""

    kinds = VECTORS | SCALARS
    entrywise = True
    separable = True
    folds_as = "log"
    rewards_growth = True

    @property
    def confines(self) -> Array:
        return np.zeros(self.setting.shape, bool)

    @property
    def limits(self) -> tuple[float, float]:
        return math.ulp(0), math.inf

    def value(self, theta: Array) -> float:
        return -self.g * float(np.log(theta).sum()) if (theta > 0).all() else math.inf

    def prox(self, v: Array, step: Array) -> Array:
        return positive_root(v, step * self.g)

    def subgradient(self, x: Array, near: Array) -> Array:
        return -self.g / x

    def conjugate(self, y: Array) -> tuple[Array, float]:
        return y, self.g * float((np.log(self.g / -y) - 1).sum()) if (y < 0).all() else math.inf

    def as_atoms(self) -> list[Atom]:
        return [Logarithm(1, 0, self.g)]

    def expression(self, theta: Expression) -> Expression:
        import cvxpy as cp

        return -self.g * cp.sum(cp.log(theta))

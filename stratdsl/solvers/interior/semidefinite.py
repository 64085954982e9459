"""-weight log det S, for S a leading block of theta. On the path, S Z = (weight + mu) I."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint, inverse_cholesky
from stratdsl.solvers.interior import settings
from stratdsl.solvers.interior.system import JacobianRows
from stratdsl.solvers.interior.terms import Iterate, PathTerm
from stratdsl.terms.atoms import LogDeterminant
from stratdsl.terms.space import Space


class SemidefiniteCone(PathTerm):
    """S and Z are held only as a scaling Q in which both are one diagonal matrix: Q S Q' = D, and Z = Q' D Q.

    Steps update the scaling, so neither is ever factorized, however ill conditioned it is. The multiplier is -D.
    """

    def __init__(self, atom: LogDeterminant, space: Space, iterate: Iterate, mu: float) -> None:
        self._strata, self._weights, self._space = atom.strata, atom.weights[:, None], space
        self._count, self._inner = len(iterate.x), type(space)(space.kind, (atom.size, atom.size))
        self.degree = len(atom.strata) * atom.size
        start = space.matrices(space.unpack(iterate.x[atom.strata]))[:, : atom.size, : atom.size]
        self._values = np.sqrt(self._weights + mu) * np.ones(atom.size)
        scaling = np.sqrt(self._values)[:, :, None] * inverse_cholesky(start)
        self._scaling = scaling @ np.eye(atom.size, space.shape[0])
        self.y = -self._diagonal(self._values)
        self._ds = self.dy = np.zeros_like(self.y)

    def _diagonal(self, values: Array) -> Array:
        return values[:, :, None] * np.eye(values.shape[1])

    def linearize(self, iterate: Iterate) -> list[JacobianRows]:
        self._residual = self.dual_response(iterate.x) + self.y
        (a, b), (i, j) = self._inner.triangle, self._space.triangle
        first, second = self._scaling[:, a], self._scaling[:, b]
        if self._space.hermitian:
            straight, crossed = (first[:, :, m] * second[:, :, n].conj() for m, n in ((i, j), (j, i)))
            return [JacobianRows(self._strata, straight.real + crossed.imag)]
        blocks = first[:, :, i] * second[:, :, j] + first[:, :, j] * second[:, :, i]
        return [JacobianRows(self._strata, blocks * np.outer(self._inner.stretch, self._space.stretch / 2))]

    def dual_response(self, dx: Array) -> Array:
        scaled = self._scaling @ self._space.matrices(self._space.unpack(dx[self._strata])) @ adjoint(self._scaling)
        return (scaled + adjoint(scaled)) / 2

    def gradient(self, y: Array) -> Array:
        gradient = np.zeros((self._count, self._space.size))
        gradient[self._strata] = self._space.pack(real_form(adjoint(self._scaling) @ y @ self._scaling))
        return gradient

    def dual_offset(self, mu: float, correction: float) -> Array:
        self._shift = self._diagonal((self._weights + mu) / self._values - self._values)
        if correction:
            product = correction * self._ds @ self.dy
            self._shift = self._shift + (product + adjoint(product)) / (
                self._values[:, :, None] + self._values[:, None]
            )
        return self._residual - self._shift

    def max_step(self, dx: Array) -> float:
        self._ds = self._shift + self.dy
        roots = np.sqrt(self._values)
        lowest = min(
            np.linalg.eigvalsh(step / roots[:, :, None] / roots[:, None])[:, 0].min() for step in (self._ds, -self.dy)
        )
        return -1 / float(lowest) if lowest < 0 else math.inf

    def _moved(self, length: float) -> tuple[Array, Array]:
        return length * self._ds - self.y, -self.y - length * self.dy

    def complementarity(self, length: float) -> float:
        traces = np.einsum("kij,kij->k", *map(real_form, self._moved(length)))
        return float(
            np.maximum(traces - (1 + settings.PRODUCT_ROUNDING) * self._weights[:, 0] * self._values.shape[1], 0).sum()
        )

    def centrality(self, length: float, mu: float) -> float:
        primal, dual = self._moved(length)
        root = np.linalg.cholesky(primal)
        return float((np.linalg.eigvalsh(adjoint(root) @ dual @ root)[:, :1] / (self._weights + mu)).min())

    def move(self, length: float) -> None:
        primal, dual = map(np.linalg.cholesky, self._moved(length))
        left, self._values, _ = np.linalg.svd(adjoint(dual) @ primal)
        self._scaling = adjoint(dual @ left) @ self._scaling / np.sqrt(self._values)[:, :, None]
        self.y = -self._diagonal(self._values)

"""-weight log det S, for S a leading block of theta. On the path, S Z = (weight + mu) I."""

import math

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.solvers.interior.pieces import ROUNDING, Piece, Place
from stratdsl.solvers.interior.system import Rows
from stratdsl.terms.atoms import LogDeterminant
from stratdsl.terms.space import Space


class Semidefinite(Piece):
    """S and Z are held only as a frame Q in which both are one diagonal matrix: Q S Q' = D, and Z = Q' D Q.

    Steps update the frame, so neither is ever factorized, however ill conditioned it is. The multiplier is -D.
    """

    def __init__(self, atom: LogDeterminant, space: Space, place: Place, mu: float) -> None:
        self._strata, self._weights, self._space = atom.strata, atom.weights[:, None], space
        self._count, self._inner = len(place.x), Space(space.kind, (atom.size, atom.size))
        self.degree = len(atom.strata) * atom.size
        start = space.unpack(place.x[atom.strata])[:, : atom.size, : atom.size]
        self._values = np.sqrt(self._weights + mu) * np.ones(atom.size)
        frame = np.sqrt(self._values)[:, :, None] * np.linalg.inv(np.linalg.cholesky(start))
        self._frame = frame @ np.eye(atom.size, space.shape[0])
        self.y = -self._diagonal(self._values)
        self._ds = self.change = np.zeros_like(self.y)

    def _diagonal(self, values: Array) -> Array:
        return values[:, :, None] * np.eye(values.shape[1])

    def linearize(self, place: Place) -> list[Rows]:
        self._residual = self.respond(place.x) + self.y
        (a, b), (i, j) = self._inner.triangle, self._space.triangle
        first, second = self._frame[:, a], self._frame[:, b]
        blocks = first[:, :, i] * second[:, :, j] + first[:, :, j] * second[:, :, i]
        return [Rows(self._strata, blocks * np.outer(self._inner.stretch, self._space.stretch / 2))]

    def respond(self, dx: Array) -> Array:
        framed = self._frame @ self._space.unpack(dx[self._strata]) @ self._frame.transpose(0, 2, 1)
        return (framed + framed.transpose(0, 2, 1)) / 2

    def slope(self, y: Array) -> Array:
        slope = np.zeros((self._count, self._space.size))
        slope[self._strata] = self._space.pack(self._frame.transpose(0, 2, 1) @ y @ self._frame)
        return slope

    def aim(self, mu: float, correction: float) -> Array:
        self._shift = self._diagonal((self._weights + mu) / self._values - self._values)
        if correction:
            product = correction * self._ds @ self.change
            self._shift += (product + product.transpose(0, 2, 1)) / (self._values[:, :, None] + self._values[:, None])
        return self._residual - self._shift

    def reach(self, dx: Array) -> float:
        self._ds = self._shift + self.change
        roots = np.sqrt(self._values)
        lowest = min(
            np.linalg.eigvalsh(step / roots[:, :, None] / roots[:, None])[:, 0].min()
            for step in (self._ds, -self.change)
        )
        return -1 / float(lowest) if lowest < 0 else math.inf

    def _moved(self, length: float) -> tuple[Array, Array]:
        return length * self._ds - self.y, -self.y - length * self.change

    def products(self, length: float) -> float:
        traces = np.einsum("kij,kij->k", *self._moved(length))
        return float(np.maximum(traces - (1 + ROUNDING) * self._weights[:, 0] * self._values.shape[1], 0).sum())

    def centrality(self, length: float, mu: float) -> float:
        primal, dual = self._moved(length)
        root = np.linalg.cholesky(primal)
        return float((np.linalg.eigvalsh(root.transpose(0, 2, 1) @ dual @ root)[:, :1] / (self._weights + mu)).min())

    def move(self, length: float) -> None:
        primal, dual = map(np.linalg.cholesky, self._moved(length))
        left, self._values, _ = np.linalg.svd(dual.transpose(0, 2, 1) @ primal)
        self._frame = (dual @ left).transpose(0, 2, 1) @ self._frame / np.sqrt(self._values)[:, :, None]
        self.y = -self._diagonal(self._values)

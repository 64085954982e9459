"""A positive semidefinite matrix H_k for each stratum. Methods take and return packed (strata, draws, size) arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint, diagonals, graded_eigh, unit_diagonal
from stratdsl.terms.losses.terms import Preconditioner
from stratdsl.terms.space import Space


class Curvature(ABC):
    @abstractmethod
    def times(self, x: Array) -> Array:
        """H x."""

    @abstractmethod
    def root(self, z: Array) -> Array:
        """F z, for some F with F F' = H."""

    @abstractmethod
    def plus(self, other: "Curvature") -> "Curvature":
        """The sum with another of its kind, at the same theta."""

    @abstractmethod
    def typical(self, rotate: bool) -> tuple[Preconditioner, Array]:
        """The mean of H_k as a diagonal in rotated coordinates, and (strata,) each H_k's size relative to it."""


def _root(blocks: Array) -> Array:
    """F' for (strata, size, size) blocks, accurate however their rows are scaled."""
    scaled, units = unit_diagonal(blocks)
    values, vectors = np.linalg.eigh(scaled)
    values[values < 1e-13] = 0
    return (vectors * np.sqrt(values)[:, None, :]) @ vectors.mT * units[:, None, :]


def _spectrum(matrix: Array, rotated: int) -> tuple[Array, Array | None]:
    """A matrix's diagonal, after a rotation that makes its leading block diagonal."""
    sizes, rotation = np.diag(matrix).real.copy(), np.eye(len(matrix), dtype=matrix.dtype)
    sizes[sizes <= 0] = sizes.max() or 1
    if rotated < 2 or not matrix[:rotated, :rotated].any():
        return sizes, None
    sizes[:rotated], rotation[:rotated, :rotated] = graded_eigh(matrix[:rotated, :rotated], 1e-9)
    return sizes, rotation


@dataclass(frozen=True)
class Blocks(Curvature):
    space: Space
    blocks: Array  # (strata, size, size)

    @cached_property
    def _roots(self) -> Array:
        return _root(self.blocks)

    def times(self, x: Array) -> Array:
        return x @ self.blocks

    def root(self, z: Array) -> Array:
        return z @ self._roots

    def plus(self, other: Curvature) -> "Blocks":
        assert isinstance(other, Blocks)
        return Blocks(self.space, self.blocks + other.blocks)

    def typical(self, rotate: bool) -> tuple[Preconditioner, Array]:
        rows, mean = self.space.rows, self.blocks.mean(axis=0)
        across = self.space.size // rows
        block = np.einsum("iaja->ij", mean.reshape(rows, across, rows, across)) / across
        sizes, rotation = _spectrum(block, rows * rotate)
        shares = diagonals(self.blocks) / np.where(np.diag(mean) > 0, np.diag(mean), 1)
        return Preconditioner(rotation, np.repeat(sizes, across)), shares.mean(axis=1)


def congruence(space: Space, matrices: Array, x: Array) -> Array:
    """A X A*, for a (strata, p, p) stack A and packed (strata, draws, size) X."""
    full = space.matrices(space.unpack(x.reshape(-1, space.size))).reshape(*x.shape[:2], *space.shape)
    product = matrices[:, None] @ full @ np.ascontiguousarray(adjoint(matrices))[:, None]
    return space.pack(real_form(product.reshape(-1, *space.shape))).reshape(x.shape)


@dataclass(frozen=True)
class Whitened(Curvature):
    """For a precision R R*: the form a ‖E‖² - b (tr E)² in the whitened change E = R⁻¹ D R⁻*, or else E' M E.

    The trace leaves out any border.
    """

    space: Space
    whiteners: Array  # (strata, p, p) R⁻¹
    a: Array  # (strata,)
    b: Array  # (strata,)
    matrices: Array | None = None  # (strata with a > 0, size, size) M, which then stands for a and b

    @cached_property
    def _curved(self) -> Array:
        return np.flatnonzero(self.a)

    @cached_property
    def _identity(self) -> Array:
        """(size,) the packed identity matrix, scaled to a unit norm."""
        return self.space.scale_directions[:, 0]

    @cached_property
    def _along(self) -> Array:
        """(strata,) the curvature along the identity."""
        return self.a - self.b * np.count_nonzero(self._identity)

    @cached_property
    def _covariances(self) -> Array:
        return adjoint(self.whiteners[self._curved]) @ self.whiteners[self._curved]

    @cached_property
    def _roots(self) -> Array | None:
        return None if self.matrices is None else _root(self.matrices)

    def _inner(self, e: Array, power: float) -> Array:
        if self.matrices is not None:
            return e @ (self.matrices if power == 1 else self._roots)
        a, along = (own[self._curved, None, None] ** power for own in (self.a, self._along))
        return a * e + (along - a) * (e @ self._identity)[:, :, None] * self._identity if self.b.any() else a * e

    def times(self, x: Array) -> Array:
        own, result = self._curved, np.zeros(x.shape)
        if self.matrices is None and not self.b.any():
            result[own] = self.a[own, None, None] * congruence(self.space, self._covariances, x[own])
        else:
            inner = self._inner(congruence(self.space, self.whiteners[own], x[own]), 1)
            result[own] = congruence(self.space, adjoint(self.whiteners[own]), inner)
        return result

    def root(self, z: Array) -> Array:
        own, result = self._curved, np.zeros(z.shape)
        result[own] = congruence(self.space, adjoint(self.whiteners[own]), self._inner(z[own], 0.5))
        return result

    def plus(self, other: Curvature) -> "Whitened":
        assert isinstance(other, Whitened) and other.matrices is None
        a, matrices = self.a + other.a, None
        if self.matrices is not None:
            matrices = other.a[a > 0, None, None] * np.eye(self.space.size)
            matrices[self.a[a > 0] > 0] += self.matrices
        return Whitened(self.space, self.whiteners, a, self.b + other.b, matrices)

    def typical(self, rotate: bool) -> tuple[Preconditioner, Array]:
        variances, rows = diagonals(self._covariances).real, self.a[self._curved]
        sizes = (variances / np.median(variances, axis=0)).mean(axis=1)
        mean = np.einsum("k,kij->ij", rows / sizes, self._covariances) / rows.sum()
        values, rotation = _spectrum(mean, (len(mean) - self.space.bordered) * rotate)
        shares, (i, j) = np.bincount(self._curved, rows * sizes**2, len(self.a)), self.space.triangle
        return Preconditioner(rotation, shares.mean() * values[i] * values[j]), shares / shares.mean()

"""The curvature that a term supplies to the Hessian: a symmetric matrix H_k for each stratum.

Methods take and return packed (strata, draws, size) arrays.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint, diagonals, graded_eigh, unit_diagonal
from stratdsl.parallel.communicator import Communicator
from stratdsl.terms.space import Space


class Typical(NamedTuple):
    """H_k is about shares[k] diag(entries), once theta is rotated."""

    rotation: Array | None
    entries: Array  # (size,)
    shares: Array  # (strata,) with a mean of one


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
    def typical(self, rotate: bool, comm: Communicator) -> Typical:
        """A model of all shards' H_k, for a preconditioner."""


def _root(blocks: Array) -> Array:
    """F' for (strata, size, size) blocks, accurate however their rows are scaled."""
    scaled, units = unit_diagonal(blocks)
    values, vectors = np.linalg.eigh(scaled)
    values[values < 1e-13] = 0
    return (vectors * np.sqrt(values)[:, None, :]) @ vectors.mT * units[:, None, :]


def _spectrum(matrix: Array, rotated: int) -> tuple[Array, Array | None]:
    """A matrix's diagonal, after a rotation that makes its first `rotated` rows and columns diagonal."""
    sizes, rotation = np.diag(matrix).real.copy(), np.eye(len(matrix), dtype=matrix.dtype)
    sizes[sizes <= 0] = sizes.max() or 1
    if rotated < 2 or not matrix[:rotated, :rotated].any():
        return sizes, None
    sizes[:rotated], rotation[:rotated, :rotated] = graded_eigh(matrix[:rotated, :rotated], 1e-9)
    return sizes, rotation


@dataclass(frozen=True)
class Blocks(Curvature):
    """Each H_k in full."""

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

    def typical(self, rotate: bool, comm: Communicator) -> Typical:
        rows, across = self.space.rows, self.space.size // self.space.rows
        mean = comm.sum(self.blocks.sum(axis=0)) / comm.sum(len(self.blocks))
        between_rows = np.einsum("iaja->ij", mean.reshape(rows, across, rows, across)) / across
        sizes, rotation = _spectrum(between_rows, rows if rotate else 0)
        shares = diagonals(self.blocks) / np.where(np.diag(mean) > 0, np.diag(mean), 1)
        return Typical(rotation, np.repeat(sizes, across), shares.mean(axis=1))


def congruence(space: Space, matrices: Array, x: Array) -> Array:
    """A X A*, for a (strata, p, p) stack A and packed (strata, draws, size) X."""
    full = space.matrices(space.unpack(x.reshape(-1, space.size))).reshape(*x.shape[:2], *space.shape)
    product = matrices[:, None] @ full @ np.ascontiguousarray(adjoint(matrices))[:, None]
    return space.pack(real_form(product.reshape(-1, *space.shape))).reshape(x.shape)


@dataclass(frozen=True)
class Whitened(Curvature):
    """A precision R R* has the form a ‖E‖² - b (tr E)² in the whitened change E = R⁻¹ D R⁻*, or else E' M E.

    The trace leaves out any border.
    """

    space: Space
    whiteners: Array  # (strata, p, p) R⁻¹, which is read only where a > 0
    a: Array  # (strata,)
    b: Array  # (strata,)
    matrices: Array | None = None  # (strata with a > 0, size, size) M, which then stands for a and b

    @cached_property
    def _curved(self) -> Array:
        return np.flatnonzero(self.a)

    @cached_property
    def _covariances(self) -> Array:
        return adjoint(self.whiteners[self._curved]) @ self.whiteners[self._curved]

    @cached_property
    def _roots(self) -> Array | None:
        return None if self.matrices is None else _root(self.matrices)

    def _form(self, e: Array, power: float) -> Array:
        """The form's matrix, or with a power of one half its root, times whitened changes."""
        if self.matrices is not None:
            return e @ (self.matrices if power == 1 else self._roots)
        a, b = self.a[self._curved, None, None], self.b[self._curved, None, None]
        if not b.any():
            return a**power * e
        identity = self.space.scale_directions[:, 0]  # packed, with a norm of one
        along_identity = a - b * np.count_nonzero(identity)
        return a**power * e + (along_identity**power - a**power) * (e @ identity)[:, :, None] * identity

    def times(self, x: Array) -> Array:
        curved, result = self._curved, np.zeros(x.shape)
        if self.matrices is None and not self.b.any():
            result[curved] = self.a[curved, None, None] * congruence(self.space, self._covariances, x[curved])
        else:
            whitened = self._form(congruence(self.space, self.whiteners[curved], x[curved]), 1)
            result[curved] = congruence(self.space, adjoint(self.whiteners[curved]), whitened)
        return result

    def root(self, z: Array) -> Array:
        curved, result = self._curved, np.zeros(z.shape)
        result[curved] = congruence(self.space, adjoint(self.whiteners[curved]), self._form(z[curved], 0.5))
        return result

    def plus(self, other: Curvature) -> "Whitened":
        assert isinstance(other, Whitened) and other.matrices is None
        total = replace(self, a=self.a + other.a, b=self.b + other.b)
        if self.matrices is None:
            return total
        matrices = other.a[total._curved, None, None] * np.eye(self.space.size)
        matrices[self.a[total._curved] > 0] += self.matrices
        return replace(total, matrices=matrices)

    def typical(self, rotate: bool, comm: Communicator) -> Typical:
        space, rows, variances = self.space, self.a[self._curved], diagonals(self._covariances).real
        sizes = (variances / np.median(np.concatenate(comm.gather(variances)), axis=0)).mean(axis=1)
        covariance = comm.sum(np.einsum("k,kij->ij", rows / sizes, self._covariances)) / comm.sum(rows.sum())
        values, rotation = _spectrum(covariance, space.rows - space.bordered if rotate else 0)
        shares, (i, j) = np.bincount(self._curved, rows * sizes**2, len(self.a)), space.triangle
        mean = comm.sum(shares.sum()) / comm.sum(len(shares))
        return Typical(rotation, mean * values[i] * values[j], shares / mean)

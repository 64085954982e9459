"""The curvature that a term supplies to the Hessian: a symmetric matrix H_k for each stratum.

Methods take and return packed (strata, draws, size) arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.conjugate_gradients import Product
from stratdsl.numerics.hermitian import real_form
from stratdsl.numerics.linalg import adjoint, chunks, diagonals, graded_eigh, inverse_cholesky, unit_diagonal
from stratdsl.parallel.communicator import Communicator
from stratdsl.terms.space import Space

# A product on some entries of a precision is sparse from this many columns, and up to this share of the entries.
SPARSE_COLUMNS, SPARSE_SHARE = 100, 0.15
_HOLD, _LEAST_HOLD = 2.0, 1e-6  # as multiples of √(degree C) and of C, for the typical curvature C


class Typical(NamedTuple):
    """Coordinates in which the loss is well conditioned: after the rotation, the mean H_k is about diag(curvature)."""

    rotation: Array | None
    curvature: Array  # (size,)

    @staticmethod
    def of(hessian: Array, rows: int, rotates: Callable[[Array], bool]) -> "Typical":
        """Diagonalize the part of a (size, size) Hessian that acts between the `rows` of theta, if it `rotates`."""
        across = len(hessian) // rows
        between_rows = np.einsum("iaja->ij", hessian.reshape(rows, across, rows, across)) / across
        sizes = diagonals(between_rows[None])[0]
        sizes[sizes <= 0] = sizes.max() or 1
        rotation = None
        if rows > 1 and rotates(between_rows):
            sizes, rotation = graded_eigh(between_rows, 1e-9)
        return Typical(rotation, np.repeat(sizes, across))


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

    @abstractmethod
    def equalizer(self, typical: Typical, degrees: Array, ridge: Array | float) -> tuple[Product, Product]:
        """T and T', from and to rotated (strata, size) arrays, where T_k' (H_k + S) T_k is about diag(curvature) + S.

        The diagonal S is the `ridge` and the graph's hold on a stratum, which is at most its (size,) `degrees`.
        """

    def within(self, free: Array) -> "Curvature":
        """One whose `times` need only be right from and to these (strata, size) entries."""
        return self

    def inverse(self, is_coupled: bool) -> Product | None:
        """About H⁻¹ on (strata, size), if that is so much cheaper than the `equalizer` as to be worth more steps."""
        return None


def _root(blocks: Array) -> Array:
    """F' for (strata, size, size) blocks, accurate however their rows are scaled."""
    scaled, units = unit_diagonal(blocks)
    values, vectors = np.linalg.eigh(scaled)
    values[values < 1e-13] = 0
    return (vectors * np.sqrt(values)[:, None, :]) @ vectors.mT * units[:, None, :]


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
        mean = comm.sum(self.blocks.sum(axis=0)) / comm.sum(len(self.blocks))
        return Typical.of(mean, self.space.rows, lambda _: rotate)

    def equalizer(self, typical: Typical, degrees: Array, ridge: Array | float) -> tuple[Product, Product]:
        """T differs between neighbours, and so makes a smooth change rough. A hold of √(degree C) keeps that cheap."""
        hold = np.minimum(degrees, _HOLD * np.sqrt(degrees * (typical.curvature + ridge)))
        across = np.eye(self.space.size // self.space.rows)
        rotation = None if typical.rotation is None else np.kron(typical.rotation, across)
        factors = _equalizing(self.blocks, rotation, typical.curvature, hold + ridge + _LEAST_HOLD * typical.curvature)
        if self.space.size == 1:
            return (lambda x: x * factors[:, 0],) * 2
        return lambda x: (factors @ x[:, :, None])[:, :, 0], lambda x: (x[:, None] @ factors)[:, 0]


def _equalizing(matrices: Array, rotation: Array | None, typical: Array, shift: Array) -> Array:
    """T = Q inv(R)* √(typical + shift), where R R* = Q* A Q + diag(shift), for (strata, n, n) A and the rotation Q."""
    shifted = matrices.copy() if rotation is None else adjoint(rotation) @ matrices @ rotation
    diagonals(shifted)[...] += shift
    try:
        whiteners = inverse_cholesky(shifted)
    except np.linalg.LinAlgError:  # by rounding, or because some A is indefinite
        whiteners = np.eye(len(shift)) / np.sqrt(np.abs(diagonals(shifted)) + shift)[:, None]
    factors = adjoint(whiteners) * np.sqrt(typical + shift)
    return np.ascontiguousarray(factors) if rotation is None else rotation @ factors


def congruence(space: Space, matrices: Array, x: Array, adjoints: Array | None = None) -> Array:
    """A X A*, for a (strata, p, p) stack A, whose `adjoints` may be given, and packed (strata, draws, size) X."""
    full = space.matrices(space.unpack(x.reshape(-1, space.size))).reshape(*x.shape[:2], *space.shape)
    adjoints = np.ascontiguousarray(adjoint(matrices)) if adjoints is None else adjoints
    product = matrices[:, None] @ full @ adjoints[:, None]
    return space.pack(real_form(product.reshape(-1, *space.shape))).reshape(x.shape)


class SparseCongruence:
    """A X A on a few entries of wide real matrices, at a cost in proportion to their number.

    The strata's X make one block-diagonal sparse matrix, whose pattern is that of the packed (strata, size) `free`.
    """

    def __init__(self, space: Space, free: Array) -> None:
        import scipy.sparse

        self._places = np.flatnonzero(free)
        strata, entries = np.divmod(self._places, space.size)
        self._rows, self._columns = (strata * space.rows + index[entries] for index in space.triangle)
        self._stretch, off = space.stretch[entries], np.flatnonzero(self._rows != self._columns)
        both = np.r_[self._rows, self._columns[off]], np.r_[self._columns, self._rows[off]]
        sources = np.r_[np.arange(len(entries)), off]
        self._pattern = scipy.sparse.csr_array((sources, both), (len(free) * space.rows,) * 2)

    def __call__(self, matrices: Array, x: Array) -> Array:
        """The time goes to reading memory, so it works in single precision, on numbers scaled to at most one."""
        values, sparse = x.take(self._places) / self._stretch, self._pattern.astype(np.float32)
        unit, size = np.abs(values).max(initial=1e-300), diagonals(matrices).max()
        sparse.data = (values / unit).astype(np.float32)[self._pattern.data]
        stacked = np.multiply(matrices, 1 / size, out=np.empty(matrices.shape, np.float32)).reshape(
            -1, len(matrices[0])
        )
        half = np.ascontiguousarray((sparse @ stacked).reshape(matrices.shape).mT).reshape(stacked.shape)
        result = np.zeros(x.shape)
        for run in chunks(len(self._places), len(stacked[0]) // 2):
            products = np.vecdot(half.take(self._rows[run], axis=0), stacked.take(self._columns[run], axis=0))
            result.flat[self._places[run]] = products * (self._stretch[run] * unit * size * size)
        return result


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
    precisions: Array | None = None  # (strata, p, p) R R*, if they are at hand
    sparse: SparseCongruence | None = None  # see `within`

    @cached_property
    def _curved(self) -> Array:
        return np.flatnonzero(self.a)

    @cached_property
    def covariances(self) -> Array:
        whiteners = self.whiteners if self.a.all() else self.whiteners[self._curved]
        return adjoint(whiteners) @ whiteners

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
            result[curved] = self.a[curved, None, None] * self._congruence(self.covariances, x[curved])
        else:
            whitened = self._form(congruence(self.space, self.whiteners[curved], x[curved]), 1)
            result[curved] = congruence(self.space, adjoint(self.whiteners[curved]), whitened)
        return result

    def within(self, free: Array) -> "Whitened":
        if self.space.hermitian or self.space.rows < SPARSE_COLUMNS or free.mean() > SPARSE_SHARE:
            return self
        restricted = replace(self, sparse=SparseCongruence(self.space, free[self._curved]))
        vars(restricted)["covariances"] = self.covariances
        return restricted

    def _congruence(self, matrices: Array, x: Array) -> Array:
        if self.sparse is None or x.shape[1] > 1:
            return congruence(self.space, matrices, x, matrices)
        return self.sparse(matrices, x)

    def inverse(self, is_coupled: bool) -> Product | None:
        if (precisions := self.precisions) is None or not self.a.all() or (is_coupled and self.sparse is None):
            return None
        return lambda x: self._congruence(precisions, x[:, None])[:, 0] / self.a[:, None]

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
        space, rows, variances = self.space, self.a[self._curved], diagonals(self.covariances).real
        sizes = (variances / np.median(np.concatenate(comm.gather(variances)), axis=0)).mean(axis=1)
        covariance = comm.sum(np.einsum("k,kij->ij", rows / sizes, self.covariances)) / comm.sum(rows.sum())
        values, rotation, inner = np.diag(covariance).real.copy(), None, space.rows - space.bordered
        if rotate and inner > 1:
            rotation = np.eye(space.rows, dtype=covariance.dtype)
            values[:inner], rotation[:inner, :inner] = graded_eigh(covariance[:inner, :inner], 1e-9)
        mean, (i, j) = comm.sum(rows @ sizes**2) / comm.sum(len(self.a)), space.triangle
        return Typical(rotation, mean * values[i] * values[j])

    def equalizer(self, typical: Typical, degrees: Array, ridge: Array | float) -> tuple[Product, Product]:
        """H + S is about A ⊗ A, for A = √a covariance + √S, so T is a congruence.

        That makes T differ more between neighbours than the exact one would, so the hold is the whole degree.
        """
        shift = degrees + ridge + _LEAST_HOLD * typical.curvature
        space, roots = self.space, np.zeros_like(self.whiteners)
        roots[self._curved] = np.sqrt(self.a[self._curved, None, None]) * self.covariances
        sizes = space.to_rows(typical.curvature)
        shifts = space.to_rows(shift).copy()
        if space.bordered:  # the corner is not coupled, and so says nothing of its row
            shifts[-1] = np.median(shift[np.maximum(*space.triangle) == space.rows - 1])
        factors = _equalizing(roots, typical.rotation, np.sqrt(sizes), np.sqrt(shifts))
        adjoints = np.ascontiguousarray(adjoint(factors))
        return (
            lambda x: congruence(space, factors, x[:, None], adjoints)[:, 0],
            lambda x: congruence(space, adjoints, x[:, None], factors)[:, 0],
        )

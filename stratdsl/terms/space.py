"""The shape of one stratum's parameter, and its packed form."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stratdsl.numerics import small
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.numerics.hermitian import complex_form, real_form
from stratdsl.numerics.linalg import adjoint, by_chunks, unit_diagonal

PRECISION = "a precision matrix"
COEFFICIENTS = "coefficients"
LOGITS = "logits"
RATE = "a rate"
PROBABILITY = "a probability"
VECTORS = frozenset({COEFFICIENTS, LOGITS})
SCALARS = frozenset({RATE, PROBABILITY})
ANY = VECTORS | SCALARS | {PRECISION}
# Where the entries lie; for a precision, those on its diagonal.
DOMAINS = {PRECISION: (0.0, math.inf), RATE: (0.0, math.inf), PROBABILITY: (0.0, 1.0)}


def nearest_power_of_four(values: Array) -> Array:
    return np.exp2(2 * np.round(np.log2(values) / 2))


@dataclass(frozen=True)
class Space:
    """A space is where theta_k lives. With `bordered`, its last row (and column, if symmetric) is not regularized.

    The packed form is a vector with the same Euclidean norm: a symmetric matrix keeps its upper triangle,
    with the off-diagonal entries times sqrt(2).
    """

    kind: str
    shape: tuple[int, ...]
    bordered: bool = False
    hermitian: ClassVar[bool] = False

    @property
    def symmetric(self) -> bool:
        return self.kind == PRECISION

    @property
    def is_unconstrained(self) -> bool:
        """Say whether theta may be any vector, so that every direction and its opposite are open to it."""
        return self.kind in VECTORS

    @property
    def size(self) -> int:
        return self.shape[0] * (self.shape[0] + 1) // 2 if self.symmetric else math.prod(self.shape)

    @property
    def is_small_matrix(self) -> bool:
        """Say whether theta's linear algebra can run along the stack, as `numerics/small.py` does it."""
        return self.symmetric and self.shape[0] <= small.WIDEST

    @property
    def cone_order(self) -> int:
        """Return the order of the real semidefinite cone that holds theta, or zero if there is none."""
        if not self.symmetric:
            return 0
        return 2 * self.shape[0] if self.hermitian else self.shape[0]

    @cached_property
    def triangle(self) -> tuple[Array, Array]:
        """The row and column of each packed entry of a symmetric matrix."""
        rows, columns = np.triu_indices(self.shape[0])
        return rows, columns

    @cached_property
    def stretch(self) -> Array:
        """Packing multiplies each of the (size,) entries by this: sqrt(2) off the diagonal of a matrix, else 1."""
        if not self.symmetric:
            return np.ones(self.size)
        return np.where(self.triangle[0] == self.triangle[1], 1.0, math.sqrt(2))

    @cached_property
    def groups(self) -> Array:
        """Give each packed entry the first of the adjacent ones that make up one number with it."""
        return np.arange(self.size)

    def tied(self, values: Array) -> Array:
        """Replace each of the (..., size) values by the mean over its group."""
        return values

    def matrices(self, theta: Array) -> Array:
        """The matrices that a stack of precisions, or of their leading blocks, stands for. `real_form` undoes it."""
        return theta

    @cached_property
    def _gathers(self) -> tuple[Array, Array]:
        rows, columns = self.triangle
        position = np.empty(self.shape, np.intp)
        position[columns, rows] = position[rows, columns] = np.arange(self.size)
        return rows * self.shape[0] + columns, position.ravel()

    def entries(self, theta: Array) -> Array:
        """Copy the distinct entries of a (K, *shape) theta, not stretched, into a (K, size) array."""
        flat = theta.reshape(len(theta), math.prod(self.shape))
        return flat.take(self._gathers[0], axis=1, mode="clip") if self.symmetric else flat.copy()

    def expand(self, entries: Array) -> Array:
        """The inverse of `entries`. The result may share memory with its argument."""
        flat = entries.take(self._gathers[1], axis=1, mode="clip") if self.symmetric else entries
        return flat.reshape(len(entries), *self.shape)

    def pack(self, theta: Array, scale: Array | float = 1.0) -> Array:
        """Pack a (K, *shape) theta into (K, size), with each entry times `scale`."""
        packed = self.entries(theta)
        packed *= (self.stretch * scale).astype(packed.dtype)
        return packed

    def unpack(self, packed: Array, scale: Array | float = 1.0) -> Array:
        """Unpack (K, size) times `scale` into (K, *shape), in double precision unless `scale` is single."""
        return self.expand(packed * (scale / self.stretch).astype(np.asarray(scale).dtype))

    def symmetrized(self, theta: Array) -> Array:
        """theta with its upper triangle mirrored, which removes the asymmetry from a rotation's rounding."""
        return self.expand(self.entries(theta)) if self.symmetric else theta

    def penalized(self, theta: Array) -> Array:
        """A view of the part of (K, *shape) that regularizers see."""
        if not self.bordered:
            return theta
        return theta[:, :-1, :-1] if self.symmetric else theta[:, :-1]

    def is_ill_conditioned(self, theta: Array, limit: float) -> Array:
        """Mark the strata whose theta, whatever its units, has a condition number above the limit."""
        if not self.symmetric:
            return np.zeros(len(theta), bool)
        values = np.linalg.eigvalsh(unit_diagonal(self.matrices(self.penalized(theta)))[0])
        return values[:, 0] * limit < values[:, -1]

    @cached_property
    def is_penalized(self) -> Array:
        """Mark the packed entries that regularizers see."""
        marks = np.zeros((1, *self.shape), bool)
        self.penalized(marks)[...] = True
        return self.entries(marks)[0]

    @cached_property
    def is_coupled(self) -> Array:
        """Mark all packed entries but the corner of a bordered precision, which is a slack variable."""
        coupled = np.ones(self.size, bool)
        coupled[-1] = not (self.symmetric and self.bordered)
        return coupled

    @cached_property
    def scale_directions(self) -> Array:
        """A graph's `scale` weights these (size, r) orthonormal columns: a precision's identity, or each intercept."""
        if self.symmetric:
            identity = (self.triangle[0] == self.triangle[1]) & self.is_penalized
            return identity[:, None] / math.sqrt(identity.sum())
        return (np.arange(self.size)[:, None] == np.flatnonzero(~self.is_penalized)) * 1.0

    @cached_property
    def size_direction(self) -> Array:
        """The (size,) unit vector along which theta grows as a whole: a precision's identity, or else zero."""
        return self.scale_directions[:, 0] if self.symmetric else np.zeros(self.size)

    @cached_property
    def families(self) -> Array:
        """Label the packed entries that vary alike: a precision's diagonal, its others, and its border. Else none."""
        return self.is_penalized * (1 + np.not_equal(*self.triangle)) if self.symmetric else np.arange(self.size)

    def in_general_position(self, theta: Array, errors: Array) -> Array:
        """Move a (1, *shape) theta off its zeros and ties: a precision by its own size, else by its packed errors."""
        if self.symmetric:
            roots = np.sqrt(np.diag(theta[0]))
            return theta + np.outer(roots, roots) / 2
        return np.abs(theta) + self.unpack(errors[None]) * np.random.default_rng(0).uniform(0.5, 1.5, theta.shape)

    @property
    def scale_entries(self) -> slice:
        """A graph's `scale` meets the curvature of these packed entries: all of a precision, or else the last."""
        return slice(None) if self.symmetric else slice(-1, None)

    @property
    def rows(self) -> int:
        return self.shape[0] if self.shape else 1

    def row_sums(self, squares: Array) -> Array:
        """Sum (..., size) squared packed entries into the (..., rows) squared norms of theta's rows."""
        entries = self.expand(squares.reshape(-1, self.size) / self.stretch**2)
        return entries.reshape(*squares.shape[:-1], self.rows, -1).sum(axis=-1)

    def from_rows(self, factors: Array) -> Array:
        """Give each packed entry its row's factor, or its geometric mean with the column's."""
        if not self.symmetric:
            return np.repeat(factors, self.size // self.rows, axis=-1)
        return np.sqrt(factors[..., self.triangle[0]] * factors[..., self.triangle[1]])

    def to_rows(self, factors: Array) -> Array:
        """The inverse of `from_rows`: the factor of each row's diagonal entry, or of its first."""
        if self.symmetric:
            return factors[..., self.triangle[0] == self.triangle[1]]
        return factors[..., :: self.size // self.rows]

    def coarsened(self, factors: Array) -> Array:
        """Round each row's factor in a result of `from_rows` to a power of four, so that few entries differ."""
        return self.from_rows(nearest_power_of_four(self.to_rows(factors)))

    def from_working(self, packed: Array, scale: Array, rotation: Array | None) -> Array:
        """`unpack` in double precision, and then undo a rotation, leaving a symmetric matrix exactly so."""
        if rotation is not None and self._rotates_packed(len(packed)):
            matrix = self.entries(self.from_working(np.eye(self.size), scale, rotation))
            return by_chunks(lambda run: self.expand(packed[run] @ matrix), len(packed), self.shape)

        def unpacked(run: slice) -> Array:
            theta = self.unpack(packed[run], scale)
            return theta if rotation is None else self.symmetrized(self.rotate(theta, adjoint(rotation)))

        return by_chunks(unpacked, len(packed), self.shape)

    def to_working(self, theta: Array, scale: Array | float, rotation: Array | None, dtype: Any = np.float64) -> Array:
        """Rotate, and then `pack`."""
        matrix = None
        if rotation is not None and self._rotates_packed(len(theta)):
            matrix = self.to_working(self.expand(np.eye(self.size)), scale, rotation)

        def packed(run: slice) -> Array:
            if matrix is None:
                return self.pack(self.rotate(theta[run], rotation), scale).astype(dtype, copy=False)
            return (self.entries(theta[run]) @ matrix).astype(dtype, copy=False)

        return by_chunks(packed, len(theta), (self.size,), dtype)

    def published_expression(self, flat: Expression) -> Expression:
        """Shape one stratum's entries for cvxpy, without the border of a precision."""
        theta = flat.reshape(self.shape, order="C")
        if self.hermitian:
            theta = (theta + theta.T) / 2 + 1j * (theta - theta.T) / 2
        return theta[:-1, :-1] if self.symmetric and self.bordered else theta

    def _rotates_packed(self, count: int) -> bool:
        """Say whether one product with a (size, size) matrix is quicker than two for each of `count` matrices."""
        return self.is_small_matrix and count > 4 * self.size

    def rotate(self, theta: Array, rotation: Array | None) -> Array:
        """Q' theta Q for a symmetric matrix, else Q' theta, for each of (K, *shape)."""
        if rotation is None:
            return theta
        q = np.ascontiguousarray(rotation, theta.dtype)
        if theta.ndim == 2:
            return theta @ q
        rotated = np.ascontiguousarray(q.T) @ theta
        return (rotated.reshape(-1, len(q)) @ q).reshape(theta.shape) if self.symmetric else rotated


class HermitianSpace(Space):
    """A complex precision H, held as the real square matrix Re H + Im H: see `numerics/hermitian.py`.

    It is packed in the order of the upper triangle, with each entry off the diagonal followed by its mirror image.
    """

    hermitian = True

    @property
    def size(self) -> int:
        return self.shape[0] ** 2

    @cached_property
    def triangle(self) -> tuple[Array, Array]:
        rows, columns = np.triu_indices(self.shape[0])
        kept = np.column_stack([rows >= 0, rows != columns])
        return np.column_stack([rows, columns])[kept], np.column_stack([columns, rows])[kept]

    @cached_property
    def stretch(self) -> Array:
        return np.ones(self.size)

    @cached_property
    def groups(self) -> Array:
        return np.arange(self.size) - (self.triangle[0] > self.triangle[1])

    @cached_property
    def mirrors(self) -> Array:
        """Return the place of each packed entry's mirror image."""
        return np.arange(self.size) + np.sign(self.triangle[1] - self.triangle[0])

    def tied(self, values: Array) -> Array:
        return (values + values[..., self.mirrors]) / 2

    def matrices(self, theta: Array) -> Array:
        return complex_form(theta)

    def rotate(self, theta: Array, rotation: Array | None) -> Array:
        if rotation is None:
            return theta
        matrices = complex_form(theta)
        q = rotation.astype(matrices.dtype)
        return real_form(adjoint(q) @ matrices @ q)

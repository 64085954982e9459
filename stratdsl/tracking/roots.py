"""Roots A of rows' covariance forecasts A A', held as factors, so that applying one costs n² and none is inverted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import run_starts
from stratdsl.numerics.linalg import inverse_cholesky

WIDEST_DENSE = 40  # columns. Up to here each row has its own eigenvectors


def as_objects(matrices: Sequence[Array] | Array) -> Array:
    """Return an array of references, so that rows can be selected from it, and can share a matrix, without a copy."""
    return np.fromiter(matrices, object, len(matrices))


def each_times(x: Array, matrices: Array, transposed: bool = False) -> Array:
    """Return each row's (m, n) part of x times its own (n, n) matrix, from `as_objects`."""
    if x.shape[2] <= WIDEST_DENSE:
        stack = np.array(matrices.tolist()).reshape(len(x), x.shape[2], x.shape[2])
        return x @ (stack.mT if transposed else stack)
    starts = run_starts(np.array([*map(id, matrices)], np.int64))
    parts = zip(np.split(x, starts[1:]), matrices[starts], strict=False)
    return np.concatenate([x[:0], *(np.tensordot(part, matrix, (2, int(transposed))) for part, matrix in parts)])


@dataclass(frozen=True)
class Spectra:
    """Each row's correlation V diag(values²) V'."""

    values: Array  # (rows, n)
    vectors: Array  # (rows,) objects: the matrices V

    def power(self, x: Array, exponent: int) -> Array:
        """V diag(values ** exponent) V' times each of a row's m vectors, for x of shape (rows, m, n)."""
        return each_times(each_times(x, self.vectors) * self.values[:, None] ** exponent, self.vectors, True)

    def fill(self, rows: Array, random: np.random.Generator | None = None) -> tuple[Array, Array]:
        """Return the rows x with the conditional mean in their holes, or a draw, and the conditional variances of V'x.

        With the precision P, the holes h have the mean -inv(P_hh) (P x)_h and the covariance inv(P_hh).
        """
        holes, filled, variances = np.isnan(rows), np.nan_to_num(rows), np.zeros(rows.shape)
        counts = holes.sum(axis=1) % rows.shape[1]  # an empty row is left at zero
        scaled = each_times(filled[:, None], self.vectors)[:, 0] / self.values if holes.any() else filled
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            columns = np.nonzero(holes[alike])[1].reshape(-1, count)
            parts = np.array([matrix[among] for matrix, among in zip(self.vectors[alike], columns, strict=True)])
            parts /= self.values[alike, None]
            factors = inverse_cholesky(parts @ parts.mT)
            bases = factors @ parts
            noise = 0 if random is None else random.standard_normal((*columns.shape, 1))
            filled[alike[:, None], columns] = (factors.mT @ (noise - bases @ scaled[alike, :, None]))[:, :, 0]
            variances[alike] = (bases**2).sum(axis=1) * self.values[alike] ** 2
        return filled, variances


@dataclass(frozen=True)
class Roots:
    """A = diag(first) V diag(values) V' diag(last) (I + U' (G - I) U), over the tracked columns.

    It is the identity over any others. After earlier steps that multiply a row by M, it is inv(M)' times that.
    """

    first: Array  # (rows, n)
    values: Array  # (rows, n)
    vectors: Array  # (rows,) objects: the matrices V
    last: Array  # (rows, n)
    plane: Array  # (rows, 2, n): U, whose rows are orthonormal or zero
    stretch: Array  # (rows, 2, 2): G
    chosen: Array | None = None  # which of the loss's columns are tracked, unless all are
    earlier: tuple[Array, Array] | None = None  # M and its inverse

    def __getitem__(self, rows: Array | slice) -> "Roots":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    @staticmethod
    def joined(parts: Sequence["Roots"]) -> "Roots":
        by_row: dict[str, Any] = {name: np.concatenate([vars(part)[name] for part in parts]) for name in _BY_ROW}
        return replace(parts[0], **by_row)

    @property
    def log_det(self) -> Array:
        tracked = np.log(self.first * self.values * self.last).sum(axis=1) + np.linalg.slogdet(self.stretch)[1]
        return tracked if self.earlier is None else tracked - np.linalg.slogdet(self.earlier[0])[1]

    def matrices(self) -> Array:
        """A, as (rows, n, n)."""
        size = self.first.shape[1] if self.chosen is None else len(self.chosen)
        return self.times(np.tile(np.eye(size), (len(self.first), 1, 1)), transposed=True)

    def times(self, x: Array, inverse: bool = False, transposed: bool = False) -> Array:
        """A, its inverse, or the transpose of either, times each of a row's m vectors, for x of shape (rows, m, n)."""
        exponent, from_the_left = -1 if inverse else 1, inverse != transposed
        stretch = (np.linalg.inv(self.stretch) if inverse else self.stretch) - np.eye(2)
        factors = [
            lambda x: x * self.first[:, None] ** exponent,
            lambda x: Spectra(self.values, self.vectors).power(x, exponent),
            lambda x: x * self.last[:, None] ** exponent,
            lambda x: x + x @ self.plane.mT @ stretch @ self.plane,
        ]
        if self.earlier is not None:
            units = self.earlier[0 if inverse else 1]
            units = units.T if transposed else units
            x = x @ units if from_the_left else x
        tracked = x if self.chosen is None else x[:, :, self.chosen]
        for factor in factors if from_the_left else reversed(factors):
            tracked = factor(tracked)
        if self.chosen is not None:
            tracked, part = x.copy(), tracked
            tracked[:, :, self.chosen] = part
        return tracked if self.earlier is None or from_the_left else tracked @ units


_BY_ROW = "first", "values", "vectors", "last", "plane", "stretch"

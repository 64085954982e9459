"""Conditioning rows on the cells that they have. See "Missing cells and heavy tails" in docs/mathematics.md."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import group_products
from stratdsl.numerics.linalg import chunks, diagonals, inverse_cholesky

_NUMBERS = 1 << 20  # in a work array


@dataclass(frozen=True)
class Completion:
    """Rows of n cells, each conditioned on those that it has."""

    residuals: Array  # (rows, n), with every hole at its conditional mean
    squares: Array  # (rows,) the squared Mahalanobis distance of the cells given
    logs: Array  # (rows,) the log determinant of their covariance
    counts: Array  # (rows,) how many they are
    moves: Array  # (rows, n) what was added to each empty cell, in the cells' own units
    variances: Array  # (rows, n) each cell's conditional variance, in the same units
    scatter: Array | None  # (strata, n, n) the weighted sum of the residuals' conditional covariances


def complete(
    precisions: Array,
    strata: Array,
    residuals: Array,
    holes: Array | None = None,
    matrix: Array | None = None,
    weights: Array | None = None,
) -> Completion:
    """Integrate the empty cells out of N(0, inv(P)), for (strata, n, n) precisions P and (rows, n) residuals r.

    r = cells @ `matrix`, which is (n, n), (rows, n, n) or the identity, with any finite number in a cell that is one
    of the `holes`. With D the rows of `matrix` at a row's holes and A = D P D', those cells move by -inv(A) D P r and
    have the covariance inv(A). The cells given have the log determinant log det A - log det P, up to that of `matrix`.
    With a matrix for each row, it and `holes` may leave out cells that are no holes.
    The scatter is summed only if there are `weights`.
    """
    size, factors = residuals.shape[1], np.linalg.cholesky(precisions)
    logs, counts = -2 * np.log(diagonals(factors)).sum(axis=1)[strata], np.full(len(strata), size)
    moves, variances = np.zeros((2, *(residuals if holes is None else holes).shape))
    scatter = None
    if holes is not None and holes.any():
        counts -= holes.sum(axis=1)
        by_row, shared = (matrix, None) if matrix is not None and matrix.ndim == 3 else (None, matrix)
        of_cells = precisions if shared is None else shared @ precisions @ shared.T
        gradients = _product(group_products(residuals, precisions, strata), None if matrix is None else matrix.mT)
        scatter = None if weights is None else np.zeros(precisions.shape)
        for rows, first, which, columns in _patterns(strata, holes, by_row is not None):
            entries = strata[first, None, None], columns[:, :, None], columns[:, None, :]
            if by_row is None:
                blocks = of_cells[entries]
            else:
                directions = by_row[first[:, None], columns]
                alike = precisions[0] if len(precisions) == 1 else precisions[strata[first]]
                blocks = directions @ alike @ directions.transpose(0, 2, 1)
            whiteners = inverse_cholesky(blocks)
            covariances = whiteners.mT @ whiteners
            cells = rows[:, None], columns[which]
            moves[cells] = -(covariances[which] @ gradients[cells][:, :, None])[:, :, 0]
            variances[cells] = diagonals(covariances)[which]
            logs[rows] -= 2 * np.log(diagonals(whiteners)).sum(axis=1)[which]
            if scatter is not None and weights is not None:
                covariances *= np.bincount(which, weights[rows])[:, None, None]
                if by_row is None:
                    flat = (entries[0] * size + entries[1]) * size + entries[2]
                    np.add.at(scatter.reshape(-1), flat.ravel(), covariances.ravel())
                else:
                    np.add.at(scatter, strata[first], directions.transpose(0, 2, 1) @ covariances @ directions)
        residuals = residuals + _product(moves, matrix)
        if scatter is not None:
            scatter = scatter if shared is None else shared.T @ scatter @ shared
            scatter = (scatter + scatter.transpose(0, 2, 1)) / 2
    whitened = group_products(residuals, factors, strata)
    squares = np.einsum("ri,ri->r", whitened, whitened)
    return Completion(residuals, squares, logs, counts, moves, variances, scatter)


def _product(rows: Array, matrix: Array | None) -> Array:
    if matrix is None:
        return rows
    return rows @ matrix if matrix.ndim == 2 else (rows[:, None, :] @ matrix)[:, 0]


def _patterns(strata: Array, holes: Array, alone: bool) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Chunks of rows with equally many holes, grouped by stratum and pattern unless each row must stand `alone`.

    Yields the rows, each group's first row, each row's group, and the (groups, holes) columns that are empty.
    """
    counts = holes.sum(axis=1)
    rows = np.flatnonzero(counts)
    packed = np.packbits(holes[rows], axis=1)
    order = np.lexsort((*packed.T, strata[rows], counts[rows]))
    rows, packed = rows[order], packed[order]
    new = np.r_[True, (packed[1:] != packed[:-1]).any(axis=1) | (np.diff(strata[rows]) != 0)] | alone
    for count, start, length in zip(*np.unique(counts[rows], return_index=True, return_counts=True), strict=True):
        for run in chunks(length, (holes.shape[1] if alone else count) ** 2, _NUMBERS):
            chunk, starts = rows[start:][run], new[start:][run].copy()
            starts[0] = True
            yield chunk, chunk[starts], np.cumsum(starts) - 1, np.nonzero(holes[chunk[starts]])[1].reshape(-1, count)

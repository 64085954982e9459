"""A covariance matrix as rows that have it for their second moment, which is all that a Gaussian's loss sees."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import FileOptions, Source, label_text, open_frame
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.marks import notes
from stratdsl.data.readers.names import fold
from stratdsl.data.readers.numbers import is_number
from stratdsl.data.readers.table import RawRows, RawTable, RowSpan
from stratdsl.errors import StratError, plural, quote
from stratdsl.numerics.arrays import Array


class NotSquare(StratError):
    """A table is no matrix, and so may hold rows."""


class MatrixTable(RawTable):
    """X = sqrt(rows) Q R, where R'R = S, and Q has orthonormal columns of cosines. So X'X / rows = S."""

    unit = "imaginary row"

    def __init__(self, name: str, labels: Sequence[str], matrix: Array, rows: int) -> None:
        self.name, self.header, self.size = name, list(labels), rows
        spreads = np.sqrt(np.diag(matrix))
        spectrum, vectors = np.linalg.eigh(matrix / np.outer(spreads, spreads))
        # Rounding each entry by u moves an eigenvalue by about u sqrt(n).
        slack = max(min(_unit(matrix) / spreads.min() ** 2, 0.01) * np.sqrt(len(matrix)), 1e-12 * len(matrix))
        if spectrum[0] < -slack:
            raise StratError(
                f"{name} is no covariance matrix, as its correlations have the eigenvalue {spectrum[0]:.3g}; if they "
                "were computed pair by pair, compute them from complete rows"
            )
        if (rank := int((spectrum > slack).sum())) > rows:
            raise StratError(f"{name} has rank {rank}, so it cannot stand for {plural(rows, 'row')}; raise `rows`")
        kept = np.flatnonzero(spectrum > 1e-14 * len(matrix))[-rows:]
        if (dropped := np.abs(np.delete(spectrum, kept)).max(initial=0)) > 1e-9:
            self.notes = [f"{name} is singular up to its rounding: eigenvalues within {dropped:.2g} of 0 count as 0"]
        self._root = (vectors[:, kept] * np.sqrt(spectrum[kept])).T * spreads

    def _read(self, span: RowSpan, columns: list[int], numbers: Collection[int], glance: bool) -> Iterator[RawRows]:
        # The constant comes last, so that the columns have mean zero wherever there is room for it.
        waves, step = np.arange(1, len(self._root) + 1) % self.size, self.batch_rows(glance)
        for start in range(0, self.size, step):
            rows = np.arange(start, min(start + step, self.size))
            cosines = np.cos(np.outer(rows + 0.5, waves * np.pi / self.size)) * np.where(waves, np.sqrt(2), 1)
            yield RawRows(dict(zip(columns, (cosines @ self._root[:, list(columns)]).T, strict=True)), rows + 1)


def _unit(matrix: Array) -> float:
    """Give the place value of the last digit that the entries were written with."""
    return next((10.0**-d for d in range(16) if np.allclose(matrix.round(d), matrix, rtol=1e-14, atol=0)), 0.0)


def from_table(table: RawTable, options: FileOptions, rows: int) -> MatrixTable:
    """The table must be square, apart from a first column of labels. One triangle may be blank."""
    source, name = Source(table.name, [table], options), table.name
    side = [cell for batch in table.batches(RowSpan(table.size), [0]) for cell in batch.cells[0]]
    count = len(side)
    labelled = len(table.header) == count + 1 or not all(is_number(cell) or is_missing(cell) for cell in side)
    labels = table.header[1:] if labelled else table.header
    if count != len(labels) or not count:
        raise NotSquare(
            f"{name} has {plural(count, 'row')} and {plural(len(labels), 'column')} of numbers, so it is no matrix; "
            "rows of observations go in `data file(...)`"
        )
    blocks = list(source.read([Column(label, Kind.NUMBER) for label in labels]))
    matrix = np.concatenate([block.numbers(labels) for block in blocks])
    if labelled:
        heads = [fold(label_text(cell)) for cell in side]
        wanted = [fold(label_text(label)) for label in labels]
        if sorted(heads) == sorted(wanted):
            matrix = matrix[pd.Index(heads).get_indexer(wanted)]
        elif not all(map(str.isdecimal, heads)):  # row numbers say nothing
            odd = next(label for label, folded in zip(labels, wanted, strict=True) if folded not in heads)
            raise StratError(f"{name} has the column {quote(odd)} but no such row; label the rows as the columns")
    imagined = MatrixTable(name, labels, _symmetric(name, labels, matrix), rows)
    imagined.notes = [*imagined.notes, *notes([mark for block in blocks for mark in block.marks])]
    return imagined


def _symmetric(name: str, labels: Sequence[str], matrix: Array) -> Array:
    def refuse(wrong: Array, problem: str) -> None:
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            raise StratError(f"{name}: the entry of {quote(labels[i])} and {quote(labels[j])} {problem}")

    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    refuse(np.isnan(matrix), "is missing; fill it in")
    refuse(np.diag(np.diag(matrix) <= 0), "must be above 0, as a variance is, and is 1 in a correlation matrix")
    sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    refuse(np.abs(matrix - matrix.T) > 1e-5 * sizes, "differs between the two triangles; a covariance is symmetric")
    return (matrix + matrix.T) / 2


def frame_tables(data: Any, options: FileOptions) -> list[tuple[str, RawTable]]:
    """Open a frame such as `DataFrame.cov()` gives, or a dict of them by label."""
    several = isinstance(data, Mapping) and all(isinstance(value, pd.DataFrame) for value in data.values())
    tables = []
    for label, frame in data.items() if several and data else [("the data frame", data)]:
        if isinstance(frame, pd.DataFrame) and not isinstance(frame.index, pd.RangeIndex) and frame.index.nlevels == 1:
            frame = frame.rename_axis("(row)")
        (table,) = open_frame(frame, options).tables
        table.name = f"the matrix {quote(label)}" if several else table.name
        tables.append((label_text(label), table))
    return tables

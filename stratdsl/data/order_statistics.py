"""Exact order statistics of a column that is never in memory all at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array

T = TypeVar("T")
Getter: TypeAlias = Callable[[Block], Array]

ROW_WEIGHTS = Column("weights ...", Kind.NUMBER)  # the loss's, in the rows that a factor learns from
_MARKS_A_BLOCK = 256
_MOST_COPIES = 1e10  # that sums of weights can tell apart


@dataclass
class Sample:
    """The values that `getter` extracts from every block of a table, taken as one sample.

    A row whose value is NaN is left out. The column of `weights`, which must be above zero, counts in `quantiles`.
    """

    table: Table
    getter: Getter
    weights: str | None = None

    @cached_property
    def _survey(self) -> tuple[int, Array]:
        """Give the count, and some of the values, evenly spread by rank and including the smallest and the largest."""

        def spread(values: Array, _: Array) -> tuple[int, Array]:
            ranks = np.linspace(0, len(values) - 1, min(len(values), _MARKS_A_BLOCK)).round().astype(int)
            return len(values), np.sort(values)[ranks]

        counts, marks = zip(*self._scan(spread), strict=True)
        return sum(counts), np.unique(np.concatenate(marks))

    def __len__(self) -> int:
        return self._survey[0]

    def _scan(self, function: Callable[[Array, Array], T]) -> list[T]:
        """Give function(values, weights) of each block, for the values that are not NaN."""
        getter, weights = self.getter, self.weights  # so that the table is not sent with the function

        def of_block(block: Block) -> T:
            present = ~np.isnan(values := getter(block))
            return function(values[present], block.weights(weights)[present])

        return list(self.table.scan(of_block))

    def ranked(self, ranks: Array) -> Array:
        """Find these order statistics. One pass brackets each between two marks, and a second selects it."""
        marks = self._survey[1]

        def up_to_marks(values: Array, weights: Array) -> Array:
            values, repeats = _distinct(values, weights)
            return np.cumsum(np.r_[0, repeats])[np.searchsorted(values, marks, side="right")]

        counts = sum(np.diff(part, prepend=0) for part in self._scan(up_to_marks))
        cells = np.searchsorted(np.cumsum(counts), ranks, side="right")
        wanted = np.isin(np.arange(len(marks)), cells)

        def within(values: Array, weights: Array) -> Array:
            distinct = np.array(_distinct(values, weights))
            return distinct[:, wanted[np.searchsorted(marks, distinct[0])]]

        values, repeats = np.hstack(self._scan(within))
        order = np.argsort(values)
        skipped = np.cumsum(counts * ~wanted)[cells]
        return values[order][np.searchsorted(np.cumsum(repeats[order]), ranks - skipped, side="right")]

    def quantiles(self, fractions: Array) -> Array:
        """Give the quantiles at these fractions, as `numpy.quantile` interpolates them among the copies of the rows."""
        total, unit = self._copies()
        last, marks = total / unit - 1, self._survey[1]
        places = fractions * last
        below = np.floor(places)
        # Each copy is sought at its middle, where the rounding of the weights' sums cannot reach.
        low, high = self.ranked(unit * (np.stack([below, np.minimum(below + 1, last)]) + 0.5))
        share = places - below
        inner = np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))
        return np.select([fractions == 0, fractions == 1], [marks[0], marks[-1]], inner)

    def _copies(self) -> tuple[float, float]:
        """Give the total weight, and that of one copy of a row: 1 if all weights are whole, and else the smallest."""
        if self.weights is None:
            return len(self), 1
        parts = self._scan(lambda _, weights: (weights.sum(), weights.min(initial=np.inf), not (weights % 1).any()))
        totals, smallest, whole = zip(*parts, strict=True)
        return sum(totals), max(1 if all(whole) else min(smallest), sum(totals) / _MOST_COPIES)

    def smallest_distinct(self, count: int) -> Array:
        return np.unique(np.concatenate(self._scan(lambda values, _: np.unique(values)[:count].copy())))[:count]

    def next_from(self, floors: Array) -> Array:
        """Give for each floor the smallest value that is not below it, or infinity."""

        def following(values: Array, _: Array) -> Array:
            values = np.append(np.sort(values), np.inf)
            return values[np.searchsorted(values, floors)]

        return np.min(self._scan(following), axis=0)


def _distinct(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give the distinct values in order, and the weight of each."""
    if (weights == 1).all():  # a plain sort is several times quicker
        return np.unique(values, return_counts=True)
    values, places = np.unique(values, return_inverse=True)
    return values, np.bincount(places, weights)

"""Exact order statistics of a column that is never in memory all at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array

ROW_WEIGHTS = Column("weights ...", Kind.NUMBER)  # the loss's, in the rows that a factor learns from
_MARKS_A_BLOCK = 256
_MOST_COPIES = 1e10  # that sums of weights can tell apart


@dataclass
class Sample:
    """The values that `getter` extracts from every block of a table, taken as one sample.

    A row whose value is NaN is left out. The column of `weights`, which must be above zero, counts in `quantiles`.
    """

    table: Table
    getter: Callable[[Block], Array]
    weights: str | None = None

    @cached_property
    def _survey(self) -> tuple[int, Array]:
        """The count, and some of the values, evenly spread by rank and including the smallest and the largest."""
        counts, marks = zip(*self.table.scan(partial(_marks, self.getter)), strict=True)
        return sum(counts), np.unique(np.concatenate(marks))

    def __len__(self) -> int:
        return self._survey[0]

    def ranked(self, ranks: Array) -> Array:
        """The order statistics of these ranks. One pass brackets each between two marks, and a second selects it."""
        marks = self._survey[1]
        counts = sum(self.table.scan(partial(_tally, self.getter, self.weights, marks)))
        ends = np.cumsum(counts)
        cells = np.searchsorted(ends, ranks, side="right")
        wanted = np.isin(np.arange(len(marks)), cells)
        parts = list(self.table.scan(partial(_within, self.getter, self.weights, marks, wanted)))
        values, repeats = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(values)
        skipped = np.cumsum(counts * ~wanted)[cells]
        return values[order][np.searchsorted(np.cumsum(repeats[order]), ranks - skipped, side="right")]

    def quantiles(self, fractions: Array) -> Array:
        """The quantiles at these fractions, as `numpy.quantile` interpolates them among the copies of the rows."""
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
        """The total weight, and that of one copy of a row: 1 if all weights are whole, and else the smallest."""
        if self.weights is None:
            return len(self), 1
        totals, smallest, whole = zip(*self.table.scan(partial(_weigh, self.getter, self.weights)), strict=True)
        return sum(totals), max(1 if all(whole) else min(smallest), sum(totals) / _MOST_COPIES)

    def smallest_distinct(self, count: int) -> Array:
        return np.unique(np.concatenate(list(self.table.scan(partial(_smallest, self.getter, count)))))[:count]

    def next_from(self, floors: Array) -> Array:
        """For each floor, the smallest value that is not below it; infinite if there is none."""
        return np.min(list(self.table.scan(partial(_next_from, self.getter, floors))), axis=0)


def _present(getter: Callable[[Block], Array], weights: str | None, block: Block) -> tuple[Array, Array]:
    """The values that are not NaN, and their weights."""
    values = getter(block)
    present = ~np.isnan(values)
    return values[present], block.weights(weights)[present]


def _weigh(getter: Callable[[Block], Array], name: str, block: Block) -> tuple[float, float, bool]:
    weights = _present(getter, name, block)[1]
    return weights.sum(), weights.min(initial=np.inf), not (weights % 1).any()


def _marks(getter: Callable[[Block], Array], block: Block) -> tuple[int, Array]:
    values = np.sort(_present(getter, None, block)[0])
    return len(values), values[np.linspace(0, len(values) - 1, min(len(values), _MARKS_A_BLOCK)).round().astype(int)]


def _distinct(getter: Callable[[Block], Array], name: str | None, block: Block) -> tuple[Array, Array]:
    """The distinct values in order, and the weight of each."""
    values, weights = _present(getter, name, block)
    if (weights == 1).all():  # a plain sort is several times quicker
        return np.unique(values, return_counts=True)
    values, places = np.unique(values, return_inverse=True)
    return values, np.bincount(places, weights)


def _tally(getter: Callable[[Block], Array], weights: str | None, marks: Array, block: Block) -> Array:
    values, repeats = _distinct(getter, weights, block)
    return np.diff(np.cumsum(np.r_[0, repeats])[np.searchsorted(values, marks, side="right")], prepend=0)


def _within(
    getter: Callable[[Block], Array], weights: str | None, marks: Array, wanted: Array, block: Block
) -> tuple[Array, Array]:
    values, repeats = _distinct(getter, weights, block)
    kept = wanted[np.searchsorted(marks, values)]
    return values[kept], repeats[kept]


def _smallest(getter: Callable[[Block], Array], count: int, block: Block) -> Array:
    return np.unique(getter(block))[:count].copy()


def _next_from(getter: Callable[[Block], Array], floors: Array, block: Block) -> Array:
    values = np.append(np.sort(getter(block)), np.inf)
    return values[np.searchsorted(values, floors)]

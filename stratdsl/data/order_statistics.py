"""Exact order statistics of a column that is never in memory all at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeVar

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
        counts, marks = zip(*self._scan(_marks), strict=True)
        return sum(counts), np.unique(np.concatenate(marks))

    def __len__(self) -> int:
        return self._survey[0]

    def _scan(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """Give function(values, weights, *arguments) of each block, for the values that are not NaN."""
        return list(self.table.scan(partial(_on_values, self.getter, self.weights, function, arguments)))

    def ranked(self, ranks: Array) -> Array:
        """Find these order statistics. One pass brackets each between two marks, and a second selects it."""
        marks = self._survey[1]
        counts = sum(self._scan(_tally, marks))
        ends = np.cumsum(counts)
        cells = np.searchsorted(ends, ranks, side="right")
        wanted = np.isin(np.arange(len(marks)), cells)
        values, repeats = map(np.concatenate, zip(*self._scan(_within, marks, wanted), strict=True))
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
        totals, smallest, whole = zip(*self._scan(_weigh), strict=True)
        return sum(totals), max(1 if all(whole) else min(smallest), sum(totals) / _MOST_COPIES)

    def smallest_distinct(self, count: int) -> Array:
        return np.unique(np.concatenate(self._scan(lambda values, _: np.unique(values)[:count].copy())))[:count]

    def next_from(self, floors: Array) -> Array:
        """Give for each floor the smallest value that is not below it, or infinity."""
        return np.min(self._scan(_next_from, floors), axis=0)


def _on_values(getter: Getter, weights: str | None, function: Callable[..., T], arguments: Any, block: Block) -> T:
    values = getter(block)
    present = ~np.isnan(values)
    return function(values[present], block.weights(weights)[present], *arguments)


def _weigh(values: Array, weights: Array) -> tuple[float, float, bool]:
    return weights.sum(), weights.min(initial=np.inf), not (weights % 1).any()


def _marks(values: Array, weights: Array) -> tuple[int, Array]:
    ranks = np.linspace(0, len(values) - 1, min(len(values), _MARKS_A_BLOCK)).round().astype(int)
    return len(values), np.sort(values)[ranks]


def _distinct(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give the distinct values in order, and the weight of each."""
    if (weights == 1).all():  # a plain sort is several times quicker
        return np.unique(values, return_counts=True)
    values, places = np.unique(values, return_inverse=True)
    return values, np.bincount(places, weights)


def _tally(values: Array, weights: Array, marks: Array) -> Array:
    values, repeats = _distinct(values, weights)
    return np.diff(np.cumsum(np.r_[0, repeats])[np.searchsorted(values, marks, side="right")], prepend=0)


def _within(values: Array, weights: Array, marks: Array, wanted: Array) -> tuple[Array, Array]:
    values, repeats = _distinct(values, weights)
    kept = wanted[np.searchsorted(marks, values)]
    return values[kept], repeats[kept]


def _next_from(values: Array, weights: Array, floors: Array) -> Array:
    values = np.append(np.sort(values), np.inf)
    return values[np.searchsorted(values, floors)]

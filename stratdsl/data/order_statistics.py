"""Exact order statistics of a column that is never in memory all at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stratdsl.data.columns import Block
from stratdsl.data.table import Table
from stratdsl.numerics.arrays import Array

_MARKS_A_BLOCK = 256


@dataclass
class Sample:
    """The values that `getter` extracts from every block of a table, taken as one sample."""

    table: Table
    getter: Callable[[Block], Array]

    @cached_property
    def _survey(self) -> tuple[int, Array]:
        """The count, and some of the values, evenly spread by rank and including the largest."""
        counts, marks = zip(*self.table.scan(partial(_marks, self.getter)), strict=True)
        return sum(counts), np.unique(np.concatenate(marks))

    def __len__(self) -> int:
        return self._survey[0]

    def ranked(self, ranks: Array) -> Array:
        """The order statistics of these ranks. One pass brackets each between two marks, and a second selects it."""
        marks = self._survey[1]
        counts = sum(self.table.scan(partial(_tally, self.getter, marks)))
        ends = np.cumsum(counts)
        cells = np.searchsorted(ends, ranks, side="right")
        wanted = np.isin(np.arange(len(marks)), cells)
        found = list(self.table.scan(partial(_within, self.getter, marks, wanted)))
        values, repeats = (np.concatenate(column) for column in zip(*found, strict=True))
        order = np.argsort(values)
        skipped = np.cumsum(counts * ~wanted)[cells]
        return values[order][np.searchsorted(np.cumsum(repeats[order]), ranks - skipped, side="right")]

    def quantiles(self, fractions: Array) -> Array:
        """The quantiles at these fractions, interpolated linearly as by `numpy.quantile`."""
        places = fractions * (len(self) - 1)
        below = np.floor(places).astype(np.int64)
        low, high = self.ranked(np.stack([below, np.minimum(below + 1, len(self) - 1)]))
        share = places - below
        return np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))

    def smallest_distinct(self, count: int) -> Array:
        return np.unique(np.concatenate(list(self.table.scan(partial(_smallest, self.getter, count)))))[:count]

    def next_from(self, floors: Array) -> Array:
        """For each floor, the smallest value that is not below it; infinite if there is none."""
        return np.min(list(self.table.scan(partial(_next_from, self.getter, floors))), axis=0)


def _marks(getter: Callable[[Block], Array], block: Block) -> tuple[int, Array]:
    values = np.sort(getter(block))
    return len(values), values[np.linspace(0, len(values) - 1, min(len(values), _MARKS_A_BLOCK)).round().astype(int)]


def _tally(getter: Callable[[Block], Array], marks: Array, block: Block) -> Array:
    return np.diff(np.searchsorted(np.sort(getter(block)), marks, side="right"), prepend=0)


def _within(getter: Callable[[Block], Array], marks: Array, wanted: Array, block: Block) -> tuple[Array, Array]:
    values, repeats = np.unique(getter(block), return_counts=True)
    kept = wanted[np.searchsorted(marks, values)]
    return values[kept], repeats[kept]


def _smallest(getter: Callable[[Block], Array], count: int, block: Block) -> Array:
    return np.unique(getter(block))[:count].copy()


def _next_from(getter: Callable[[Block], Array], floors: Array, block: Block) -> Array:
    values = np.append(np.sort(getter(block)), np.inf)
    return values[np.searchsorted(values, floors)]

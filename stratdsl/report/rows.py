"""The report's rows of numbers, which are strata and main effects: their values, their bands, and which differ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stratdsl.fit.parameters import intervals
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.report import scales
from stratdsl.report.quantities import Quantity, grid
from stratdsl.terms.losses.base import Parameters

LEVEL = 0.9
Pick = Callable[[Array], Array]  # from a quantity's (strata, ...) values to the (strata, entries) that are shown


@dataclass(frozen=True)
class ShownRows:
    """The strata at the levels that are `shown`, and then, with several factors, the main effect at each such level."""

    record: Record
    shown: Sequence[slice]

    @cached_property
    def levels(self) -> list[Array]:
        return [np.arange(size)[shown] for size, shown in zip(self.record.recipe.shape, self.shown, strict=True)]

    @cached_property
    def strata(self) -> Array:
        return grid(self.record.recipe.shape, [levels.tolist() for levels in self.levels]).ravel()

    @cached_property
    def starts(self) -> list[int]:
        """The row of each factor's first main effect. Those of a single factor are its strata."""
        sizes = [len(levels) for levels in self.levels]
        return [0] if len(sizes) == 1 else np.cumsum([len(self.strata), *sizes])[:-1].tolist()

    def _by_level(self, values: Array) -> list[Array]:
        """Arrange (K, entries) values for each factor with main effects, as (its levels, other levels, entries)."""
        shape, width = self.record.recipe.shape, values.shape[1]
        factors = range(len(shape) if len(shape) > 1 else 0)
        return [np.moveaxis(values.reshape(*shape, width), f, 0).reshape(shape[f], -1, width) for f in factors]

    def counts(self) -> Array:
        """Return the training rows behind each row."""
        rows = self.record.rows.astype(float)
        totals = [part.sum(axis=(1, 2))[self.shown[f]] for f, part in enumerate(self._by_level(rows[:, None]))]
        return np.concatenate([rows[self.strata], *totals])

    @np.errstate(divide="ignore", invalid="ignore")
    def of(self, values: Array, geometric: bool = False) -> Array:
        """Return the rows, from every stratum's (K, entries) values.

        A main effect is the mean over the other factors' levels, which have the same weights at each of its own: their
        training rows. So a level is not credited with the company that it keeps. Strata without a value are left out.
        """
        rows, counts = [values[self.strata]], self._by_level(self.record.rows[:, None])
        parts = self._by_level(np.log(values) if geometric else values)
        for part, count, kept in zip(parts, counts, self.shown, strict=False):
            weights, known = count.sum(axis=(0, 2)).astype(float), np.isfinite(part[kept])
            means = (weights @ np.where(known, part[kept], 0)) / (weights @ known)
            rows.append(np.exp(means) if geometric else means)
        return np.concatenate(rows)

    def edges(self, factor: int) -> Array:
        """Return the edges of a factor's graph between levels that are shown, by their places among those."""
        edges = scales.edges(self.record, self.record.recipe.axes[factor])
        return np.searchsorted(self.levels[factor], edges[np.isin(edges, self.levels[factor]).all(axis=1)])

    def neighbours(self, most: int) -> tuple[Array, bool]:
        """Return up to `most` (pairs, 2) rows that an edge joins, main effects first, and whether that is all."""
        shape = [len(levels) for levels in self.levels]
        strata = np.arange(len(self.strata)).reshape(shape)
        lines = [(f, start + np.arange(shape[f])[None]) for f, start in enumerate(self.starts)]
        if len(shape) > 1:
            lines += [(f, np.moveaxis(strata, f, -1).reshape(-1, size)) for f, size in enumerate(shape)]
        pairs, complete = np.zeros((0, 2), np.intp), True
        for factor, rows in lines:
            if len(pairs) + len(rows) * len(edges := self.edges(factor)) <= most:
                pairs = np.vstack([pairs, rows[:, edges].reshape(-1, 2)])
            else:
                complete = False
        return pairs, complete

    def values(self, quantity: Quantity, pick: Pick, fitted: Parameters) -> Array:
        everywhere = quantity.over(replace(self.record, fitted=fitted), np.arange(self.record.recipe.count), pick)
        return self.of(everywhere, is_geometric(self.record, quantity))

    @cached_property
    def _unknown(self) -> Array:
        return self.of(intervals.draws_of(self.record).unknown[:, None].astype(float))[:, 0] > 0

    def band(self, quantity: Quantity, pick: Pick) -> Array:
        """Return the (2, rows, entries) ends. Those of a stratum's entries are `export`'s."""
        record, kind = self.record, intervals.range_of(self.record, quantity.name)
        each = intervals.REAL if kind is intervals.DEFINITE else kind
        ends = np.array(
            intervals.band(record, lambda at: self.values(quantity, pick, at), LEVEL, kind=each, unknown=self._unknown)
        )
        if quantity.name in ("theta", "covariance") and quantity.name in record.recipe.loss.predictive.views:
            ends[:, : len(self.strata)] = [*map(pick, intervals.view_band(record, quantity.name, LEVEL, self.strata))]
        return ends

    def differing(self, quantity: Quantity, pick: Pick, pairs: Array) -> Array:
        """Return which of the (pairs, entries) differences have a band that leaves out zero."""

        def differences(fitted: Parameters) -> Array:
            values = self.values(quantity, pick, fitted)
            return values[pairs[:, 0]] - values[pairs[:, 1]]

        unknown = self._unknown[pairs[:, 0]] | self._unknown[pairs[:, 1]]
        lower, upper = intervals.band(self.record, differences, LEVEL, unknown=unknown)
        return (lower > 0) | (upper < 0)


def is_geometric(record: Record, quantity: Quantity) -> bool:
    """A volatility, or a rate that is fitted by its logarithm, is averaged in the logarithm."""
    return intervals.range_of(record, quantity.name) is intervals.POSITIVE

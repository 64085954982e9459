"""When times are compared as instants, and when by their clocks as written.

A block has a column's clock times, and beside them its `Instants` if some cell has a zone. Times are instants only
where all of them have a zone. Times that are all at midnight are days, whatever their zones.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers.times import Instants, to_days
from stratdsl.data.table import RowCounts, Table
from stratdsl.errors import quote
from stratdsl.numerics.arrays import Array


def clocks(block: Block, column: Column) -> Array:
    """Give the times as written, in days since 1970. Numbers that order the rows stay as they are."""
    values = block.values[column]
    return to_days(values) if column.kind is Kind.TIME else values


def has_zone(block: Block, column: Column) -> Array:
    """Tell which rows are instants. Unix times that order the rows are not, since they stay numbers."""
    return np.abs(block.values.get(Instants(column.name), np.inf) - clocks(block, column)) < 1


def instants(block: Block, column: Column) -> Array:
    """Give the same as `clocks`, but in UTC where a time has a zone."""
    if Instants(column.name) not in block.values:
        return clocks(block, column)
    return np.where(has_zone(block, column), block.values[Instants(column.name)], clocks(block, column))


@dataclass(frozen=True)
class Zones:
    """The place of a first time that has a zone, and of a first that has none. Each is empty if there is none."""

    zoned: str = ""
    unzoned: str = ""
    daily: bool = True  # whether every time is at midnight

    @staticmethod
    def of(block: Block, column: Column) -> "Zones":
        times, zoned = clocks(block, column), has_zone(block, column)
        places = RowCounts.in_block(block, {"zoned": zoned, "unzoned": ~zoned & ~np.isnan(times)}).places
        return Zones(**places, daily=not (np.floor(times) < times).any())

    @staticmethod
    def among(parts: Iterable["Zones"]) -> "Zones":
        whole = Zones()
        for part in parts:
            whole = Zones(whole.zoned or part.zoned, whole.unzoned or part.unzoned, whole.daily and part.daily)
        return whole

    @property
    def are_instants(self) -> bool:
        return not self.unzoned and not self.daily

    def doubts(self, name: str) -> list[str]:
        if self.daily or not (self.zoned and self.unzoned):
            return []
        return [
            f"{quote(name)} has a time zone in {self.zoned}, and none in {self.unzoned}, so its times are compared as "
            "they are written; unless they are all on one clock, give every time its zone, as in 2024-03-01 14:30+01:00"
        ]


def settle_zones(
    table: Table, columns: Sequence[Column], fitted: Mapping[str, bool] | None = None
) -> tuple[Table, dict[str, bool], list[str]]:
    """Give the table with only the `Instants` that count, whether each column of times of day has zones, and warnings.

    For new rows, `fitted` is what this gave for the fitted ones.
    """
    # A column that is read both ways is judged as `TIME`, which comes last.
    times = {c.name: c for kind in (Kind.ORDER, Kind.TIME) for c in columns if c.kind is kind}
    by_block = list(table.scan(lambda block: [Zones.of(block, column) for column in times.values()])) if times else []
    zoned, by_clock, notes = dict[str, bool](), set[Instants](), list[str]()
    for name, parts in zip(times, zip(*by_block, strict=True), strict=False):
        zones = Zones.among(parts)
        if fitted and name in fitted:  # then even a lone row at midnight is no day
            fit = Zones("the fitted rows", "", False) if fitted[name] else Zones("", "the fitted rows", False)
            zones = Zones.among([zones, fit])
        notes += zones.doubts(name)
        if not zones.daily:
            zoned[name] = zones.are_instants
        if zones.zoned and not zones.are_instants:
            by_clock.add(Instants(name))
    return table.map(lambda block: block.without(by_clock)) if by_clock else table, zoned, notes

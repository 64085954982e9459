"""Which rows belong together. Folds, a gain's standard error, `matters` and the intervals all follow this account."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.splits import BlockSplit, Groups, Random
from stratdsl.data.table import Table
from stratdsl.data.time.zones import clocks
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key

FEWEST_GROUPS = 5  # the series of `order ... by` that are a sample. Fewer are taken to be all that there are
_RUNS = 50  # of rows in time, which are dealt to the folds

Keys: TypeAlias = dict[str, Array]
"""Each row's "time" and a hash of its "group", or as many of these as apply."""


@dataclass(frozen=True)
class Dependence:
    """Rows may be alike if they are near in the time column `name`, or share their labels in the columns `groups`.

    `among` is what the model chiefly speaks of. Time without a column is the file's order. The rows that stand for
    "matrices" are made up, so only their sums by matrix mean anything.
    """

    among: Literal["rows", "time", "groups", "matrices"] = "rows"
    name: str | None = None
    kind: str = Kind.ORDER.value
    groups: tuple[str, ...] = ()
    frequency: bool = False  # whether a weight counts rows

    @staticmethod
    def restore(saved: Mapping[str, Any]) -> "Dependence":
        """Formats 1 and 2 have the one column of groups under `name`."""
        values = {field.name: saved[field.name] for field in fields(Dependence) if field.name in saved}
        if values.get("kind") == Kind.LABEL:
            return Dependence(values["among"], groups=(values["name"],) if values["name"] else ())
        return replace(Dependence(**values), groups=tuple(values.get("groups", ())))

    @property
    def columns(self) -> list[Column]:
        times = [] if self.name is None else [Column(self.name, Kind(self.kind))]
        return times + [Column(name, Kind.LABEL) for name in self.groups]

    def samples(self, groups: int) -> bool:
        """Say whether so many groups stand for others that were not seen."""
        return self.among != "time" or groups >= FEWEST_GROUPS

    def keys(self, block: Block, start: int = 0) -> Keys:
        """Dates are days since 1970, and a missing time is NaN. `start` counts the rows of earlier blocks."""
        hashes = np.zeros(len(block), np.uint64)
        for labels in (block.values[Column(name, Kind.LABEL)] for name in self.groups):
            of_labels = pd.util.hash_array(np.array([*map(label_key, labels.categories), ""], object))
            hashes = hashes * np.uint64(31) + of_labels[labels.codes]
        keys = {"group": (hashes >> np.uint64(11)).astype(float)} if self.groups else {}
        if self.name is not None:
            keys["time"] = clocks(block, self.columns[0])
        elif self.among == "time":
            keys["time"] = start + np.arange(len(block), dtype=float)
        return keys


@dataclass(frozen=True)
class Folds(Random):
    """Cross-validation that holds out whole groups if there are enough, or else runs in time, or else rows."""

    groups: tuple[str, ...] = ()
    time: str | None = None

    def folds(self, table: Table, count: int) -> tuple[Table, list[tuple[list[int], int]]]:
        labels, column = max(((Groups(name, 1).sets(table)[0], name) for name in self.groups), default=(0, ""))
        if labels >= FEWEST_GROUPS:
            return Groups(column, 1).folds(table, count)
        runs = BlockSplit(self.time, math.ceil(sum(table.scan(len)) / _RUNS), 1) if self.time else None
        return runs.folds(table, count) if runs and runs.sets(table)[0] >= count else super().folds(table, count)

"""Factors with a level for each value."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stratdsl.data.columns import Column, Kind
from stratdsl.data.levels.matching import Levels, all_numbers, learn_levels, positions
from stratdsl.data.levels.misspellings import near_labels
from stratdsl.data.levels.ordinal import along_path
from stratdsl.data.readers.cells import MISSING
from stratdsl.data.strata.base import STRATA, Axis, Stratifier
from stratdsl.data.table import Table
from stratdsl.errors import StratError, listing, plural, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Labels


@STRATA.register("integers")
@dataclass(frozen=True)
class Integers(Stratifier):
    """Every whole number from `lo` to `hi`, both included. An open-ended top class, as in `110+`, counts as 110."""

    loose = True
    lo: int
    hi: int

    def __post_init__(self) -> None:
        if self.lo > self.hi:
            raise StratError(f"lo = {self.lo} is above hi = {self.hi}; give the lower end first")

    @property
    def size(self) -> int:
        return self.hi - self.lo + 1

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        return Axis(name, self, tuple(map(str, range(self.lo, self.hi + 1))))

    def locate(self, values: Array, axis: Axis) -> Array:
        valid = (values >= self.lo) & (values <= self.hi) & (values == np.floor(values))
        return np.where(valid, values - self.lo, -1).astype(np.intp)

    def refusal(self, value: float, axis: Axis) -> str:
        cure = "widen `integers`" if value == round(value) else "use `bins` for fractions"
        return f"{value:.15g} is not one of the whole numbers {self.lo} to {self.hi} of {quote(axis.name)}; {cure}"


@STRATA.register("categories")
@dataclass(frozen=True)
class Categories(Stratifier):
    """The given `levels`, in their order, or else the training rows' labels, in order."""

    kind = Kind.LABEL
    ordered = False
    levels: Labels | None = None

    @property
    def size(self) -> int:
        return len(self.levels) if self.levels else 1

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        if self.levels:
            return Axis(name, self, self.levels, origin="the list of levels")
        return Axis(name, self, learn_labels(training, self.column, notes).labels)

    def learn_path(self, name: str, training: Table, closed: bool, notes: list[str]) -> Axis:
        """Learn the levels in their meaningful order, for a path or, if `closed`, a cycle."""
        learned = learn_labels(training, self.column, notes)
        return Axis(name, self, along_path(name, self.c, learned.labels, learned.ranks, closed, notes))

    def locate(self, values: pd.Categorical, axis: Axis) -> Array:
        return positions(values, axis.levels)

    def refusal(self, value: str, axis: Axis) -> str:
        hint = suggest(value, axis.levels, "levels")
        return f"{quote(value)} is not a level of {quote(axis.name)}, as it is not in {axis.origin}{hint}"


def learn_labels(training: Table, column: Column, notes: list[str]) -> Levels:
    learned = learn_levels(training, column)
    levels = learned.labels
    if learned.merged:
        pairs = listing([f"{quote(other)} as {quote(level)}" for other, level in learned.merged], 3)
        notes.append(
            f"labels of {quote(column.name)} that differ only in case, spacing or width are one level: read {pairs}"
        )
    marks = [level for level in levels if level.lower() in MISSING]
    if marks and len(others := set(levels) - set(marks)) > 1 and all_numbers(others):
        notes.append(
            f"{quote(marks[0])} is a label of {quote(column.name)} like any other, though the rest are numbers; "
            "if it means that a value is missing, empty those cells, or use `integers`"
        )
    if near := near_labels(learned.counts):
        pairs = listing([f"{quote(a)} ({plural(learned.counts[a], 'row')}) is nearly {quote(b)}" for a, b in near], 3)
        notes.append(
            f"in {quote(column.name)}, {pairs}, but each is a level of its own; if they are one, correct the data"
        )
    return learned

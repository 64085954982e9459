"""Columns derived from earlier rows of the file, never the current one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.arrays import Array
from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.table import Table
from stratdsl.registry import Argument, Count, Registry

Series: TypeAlias = Annotated[Any, Argument("series")]
"""A column's name, or a `Derived`."""


@dataclass(frozen=True)
class Derived(ABC):
    name: ClassVar[str]
    c: Series
    rows: Count

    @abstractmethod
    def _of(self, values: Array) -> Array:
        """The value at each row from `rows` on."""

    @property
    def column(self) -> Column:
        return self.c.column if isinstance(self.c, Derived) else Column(self.c, Kind.NUMBER)

    @property
    def history(self) -> int:
        return self.rows + (self.c.history if isinstance(self.c, Derived) else 0)

    def evaluate(self, values: Array) -> Array:
        """NaN where the history is missing."""
        result = np.full(len(values), np.nan)
        if self.rows < len(values):
            result[self.rows :] = self._of(self.c.evaluate(values) if isinstance(self.c, Derived) else values)
        return result

    def __str__(self) -> str:
        return f"{self.name}({self.c}, {self.rows})"


SERIES: Registry[Derived] = Registry("derived column")


@SERIES.register("lag")
@dataclass(frozen=True)
class Lag(Derived):
    """The value that many rows earlier."""

    rows: Count = 1

    def _of(self, values: Array) -> Array:
        return values[: -self.rows]


@SERIES.register("trailing_mean")
@dataclass(frozen=True)
class TrailingMean(Derived):
    """The mean of that many rows before this one."""

    def _of(self, values: Array) -> Array:
        if self.rows > 500:
            return pd.Series(values[:-1]).rolling(self.rows).mean().to_numpy()[self.rows - 1 :]
        # Unlike a running sum, this gives equal windows equal means, which then share a bin.
        return np.lib.stride_tricks.sliding_window_view(values[:-1], self.rows).mean(axis=1)


def derive(table: Table, wanted: Sequence[Derived]) -> Table:
    """With each derived column added under itself as the key."""
    for series in wanted:
        carries = [np.zeros(0)]
        for tail in table.scan(partial(_tail, series)):
            carries.append(np.concatenate([carries[-1], tail])[-series.history :])
        table = table.map(partial(_extend, series), carries[:-1])
    return table


def _tail(series: Derived, block: Block) -> Array:
    return block.values[series.column][-series.history :].copy()


def _extend(series: Derived, block: Block, carry: Array) -> Block:
    return block.adding({series: series.evaluate(np.concatenate([carry, block.values[series.column]]))[len(carry) :]})

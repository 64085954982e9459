"""Columns derived from earlier rows, never the current one, and the warnings where "earlier" is in doubt."""

import contextlib
import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.order import BACKWARD, FORWARD, REPEATED, Order, Recursion, Steps, Timeline, survey
from stratdsl.data.readers import Source
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.frames import FrameTable
from stratdsl.data.readers.numbers import is_number
from stratdsl.data.readers.times import is_time
from stratdsl.data.table import Table
from stratdsl.errors import StratError, plural, quote
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Argument, Count, Registry

Series: TypeAlias = Annotated[Any, Argument("series")]
"""A column's name, or a `Derived`."""


@dataclass(frozen=True)
class Derived(Recursion):
    """A function of a window of earlier rows. Its state is that window."""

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
        """The derived values, with NaN where there are too few earlier rows."""
        result = np.full(len(values), np.nan)
        if self.rows < len(values):
            result[self.rows :] = self._of(self.c.evaluate(values) if isinstance(self.c, Derived) else values)
        return result

    def inputs(self, block: Block) -> Array:
        return block.values[self.column]

    def advance(self, state: Array | None, inputs: Array) -> tuple[Array, Array]:
        values = inputs if state is None else np.concatenate([state, inputs])
        return self.evaluate(values)[len(values) - len(inputs) :], values[-self.history :].copy()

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


def derive(table: Table, wanted: Sequence[Derived], order: Order) -> tuple[Table, list[str]]:
    """The table with the derived columns added, each keyed by its `Derived` call, and any warnings."""
    if not wanted:
        return table, []
    timeline = Timeline.of(table, order)
    for series in wanted:
        table = timeline.walk(table, series, series)[0]
    return table, _repeats(timeline.steps, order, wanted[0])


def _repeats(steps: Steps, order: Order, series: Derived) -> list[str]:
    if not steps.counts[REPEATED]:
        return []
    return [
        f"{steps.places[REPEATED]}: {quote(order.time)} repeats{' within a group' * bool(order.by)} "
        f"({plural(steps.counts[REPEATED], 'row')} in all), so {quote(series)} reads rows of the same time, in the "
        f"file's order; if the rows are of several series, name them with `order time({_written(order)}, by = ...)`"
    ]


def _written(order: Order) -> str:
    """The time column as a model would name it."""
    return order.time if order.time and order.time.isidentifier() else f'"{order.time}"'


def doubt_file_order(source: Source, wanted: Sequence[Derived], read: Callable[[list[Column]], Table]) -> list[str]:
    """For a model that names no time: a warning if the source has times, and none of them runs forwards.

    The model does not ask for these columns, so they are read apart, and a cell that is no time is no error.
    """
    if not wanted:
        return []
    doubts = []
    frames = (part.table.unnamed_times for part in source.partitions() if isinstance(part.table, FrameTable))
    if (index := next(frames, None)) is not None:
        if index.is_monotonic_increasing and index.is_unique:
            return []
        doubts.append(
            f"the times in the index of {source.name} run backwards or repeat, but {quote(wanted[0])} follows the "
            'rows\' order; name the index with `rename_axis("date")`, and write `order time(date)`'
        )
    for name, certain in _time_columns(source).items():
        order = Order(name)
        with contextlib.suppress(StratError):
            steps = survey(read(order.columns), order)
            counts = steps.counts
            if counts[FORWARD] and not counts[BACKWARD] + counts[REPEATED]:
                return []
            if counts[BACKWARD] and (certain or not counts[FORWARD]):
                doubts.append(
                    f"{steps.places[BACKWARD]}: {quote(name)} runs backwards ({plural(counts[BACKWARD], 'row')} in "
                    f"all), but {quote(wanted[0])} follows the file's order, so it may read later rows; write "
                    f"`order time({_written(order)})`, with `by = ...` if the rows are of several series"
                )
            elif certain and counts[FORWARD]:
                doubts += _repeats(steps, order, wanted[0])
    return doubts[:1]


def _time_columns(source: Source, most: int = 4) -> dict[str, bool]:
    """The columns that look like times, each with whether it is certain: numbers under `day` may wrap round."""
    found = {}
    for partition in source.partitions()[:1]:
        table = partition.table
        batch = next(table.batches(partition.span, range(len(table.header)), glance=True), None)
        for place, cells in batch.cells.items() if batch else ():
            name, sample = table.header[place], [cell for cell in cells[:20] if not is_missing(cell)]
            dates = bool(sample) and all(not is_number(cell) and is_time(cell) for cell in sample)
            if dates or re.fullmatch(r"(?i)(.*[ _])?(date|datetime|timestamp)", name):
                found[name] = True
            elif re.fullmatch(r"(?i)t|time|year|month|week|day|period", name):
                found[name] = False
    return dict(sorted(found.items(), key=lambda item: not item[1])[:most])

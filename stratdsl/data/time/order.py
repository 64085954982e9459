"""The `order` statement: what "earlier" means, and how a recursion walks the rows in that order.

Rows never move, so messages and outputs keep the file's order. Where each group's times never fall, a walk streams,
and carries each group's state from block to block. Otherwise only the columns that it reads are gathered and sorted.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind, place_among
from stratdsl.data.expressions.functions import Earlier
from stratdsl.data.readers.times import MOST_DAYS, from_days
from stratdsl.data.table import RowCounts, Table
from stratdsl.data.time.zones import clocks, has_zone, instants
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key, run_starts, sorting
from stratdsl.parallel.resources import require_memory
from stratdsl.support.registry import ColumnName, ColumnNames, Registry

Group: TypeAlias = tuple[str, ...]
States: TypeAlias = dict[Group, Any]

BACKWARD, REPEATED, FORWARD = -1, 0, 1

# Times, groups, lines, the permutation and the sort's work space, and then a walk's inputs and outputs.
_SORT_BYTES_A_ROW = 80

_WALK_COPIES = 4  # of a walk's inputs after a sort: by block, joined and in order, and then its values

_NO_SORT = "save the rows oldest first, and they need no sort"

_FIRST_SUNDAY = 3  # in days since 1970
# The weeks in which clocks go back, as 100 * month + day: in Australia, in Europe until 1995, and in the north now.
_CLOCKS_GO_BACK = (325, 407), (924, 930), (1025, 1107)

ORDERS: "Registry[Time]" = Registry("order")


@ORDERS.register("time")
@dataclass(frozen=True)
class Time:
    """By a column of times or numbers, within each group of rows that share their labels in the columns `by`."""

    name: ClassVar[str]
    c: ColumnName
    by: ColumnNames = ()

    def __post_init__(self) -> None:
        if self.c in self.by:
            raise StratError(f"{quote(self.c)} is the time, so it cannot also name the groups; take it out of `by`")


@dataclass(frozen=True)
class Order:
    """An order without a `time` is the file's."""

    time: str | None = None
    by: tuple[str, ...] = ()
    stated: bool = False  # by an `order` statement, rather than taken from the split

    @property
    def columns(self) -> list[Column]:
        times = [] if self.time is None else [Column(self.time, Kind.ORDER)]
        return times + [Column(name, Kind.LABEL) for name in self.by]

    def times(self, block: Block) -> Array:
        """Give numbers, or days since 1970. Those are in UTC if the times have zones."""
        return instants(block, self.columns[0])

    def written(self, block: Block) -> Array:
        """Give the times by the clock, whatever the zone."""
        return clocks(block, self.columns[0])

    def groups(self, block: Block, timed: bool) -> dict[Group, Array]:
        """Give each group's rows, in the file's order. A row that lacks a label, or a time if `timed`, is in none."""
        placed = ~np.isnan(self.times(block)) if timed else np.ones(len(block), bool)
        codes, keys = np.zeros(len(block), np.intp), []
        for labels in (block.values[column] for column in self.columns[1:]):
            keys.append(np.array([*map(label_key, labels.categories), ""], object)[labels.codes])
            levels, distinct = pd.factorize(keys[-1])
            codes = pd.factorize(codes * len(distinct) + levels)[0]
            placed &= labels.codes >= 0
        rows = np.flatnonzero(placed)
        rows = rows[sorting(codes[rows])]
        runs = np.split(rows, run_starts(codes[rows])[1:])
        return {tuple(key[run[0]] for key in keys): run for run in runs if len(run)}


class Period(NamedTuple):
    """A group's first and last time as written, and the longest step between two of its rows."""

    first: float
    last: float
    step: float
    instants: tuple[float, float] | None = None  # the first and the last in UTC, if they have zones

    @staticmethod
    def of(times: Array, written: Array, zoned: bool) -> "Period":
        ends = (float(times[0]), float(times[-1])) if zoned else None
        return Period(float(written[0]), float(written[-1]), float(np.diff(times).max(initial=0)), ends)

    def ends(self, other: "Period") -> tuple[float, float]:
        """Give the first and last time, in the form that can be compared with those of the other period."""
        return self.instants if self.instants and other.instants else (self.first, self.last)

    def wait(self, later: "Period") -> float:
        """Give the time from this period's end to the start of the other."""
        return later.ends(self)[0] - self.ends(later)[1]

    def then(self, later: "Period") -> "Period":
        ends = (self.instants[0], later.instants[1]) if self.instants and later.instants else None
        return Period(self.first, later.last, max(self.step, later.step, self.wait(later)), ends)


def survey(table: Table, order: Order) -> tuple[RowCounts, dict[Group, Period]]:
    """Count the rows that are `BACKWARD`, `REPEATED` and `FORWARD` of the one above in their group, and find each
    group's period."""
    steps, periods = RowCounts(), dict[Group, Period]()
    for inner, ends in table.scan(partial(_survey_block, order)):
        for group, period, place in ends:
            if earlier := periods.get(group):
                step = np.array([earlier.ends(period)[1], period.ends(earlier)[0]])
                direction = int(_directions(step, bool(period.instants))[0])
                steps += RowCounts(Counter([direction]), {direction: place})
            periods[group] = earlier.then(period) if earlier else period
        steps += inner
    return steps, periods


def _directions(times: Array, zoned: bool) -> Array:
    """Give the sign of each step. Without a zone, a step back to the start of the autumn's repeated hour is forward."""
    signs = np.sign(np.diff(times))
    if zoned or not len(rows := np.flatnonzero(signs <= 0)):
        return signs
    before, after = np.round((times[[rows, rows + 1]] - _FIRST_SUNDAY) % 7 * 24, 6)  # in hours into the week
    back = times[rows] - times[rows + 1]
    same_hour = (np.floor(before) == np.floor(after)) & (after >= 1) & (after < 4) & (back < 1)
    from_end_of_hour = (back == 0) | (before - after > 0.49)
    rows = rows[same_hour & from_end_of_hour & (np.abs(times[rows]) < MOST_DAYS)]
    if len(rows):
        dates = pd.DatetimeIndex(from_days(times[rows]))
        day = 100 * dates.month + dates.day
        signs[rows[np.any([(day >= first) & (day <= last) for first, last in _CLOCKS_GO_BACK], axis=0)]] = FORWARD
    return signs


def _survey_block(order: Order, block: Block) -> tuple[RowCounts, list[tuple[Group, Period, str]]]:
    times, signs, ends = order.times(block), np.full(len(block), np.nan), []
    written, zoned = order.written(block), bool(has_zone(block, order.columns[0]).any())
    for group, rows in order.groups(block, True).items():
        signs[rows[1:]] = _directions(times[rows], zoned)
        ends.append((group, Period.of(times[rows], written[rows], zoned), block.place(rows[0])))
    by_direction = {direction: signs == direction for direction in (BACKWARD, REPEATED, FORWARD)}
    return RowCounts.in_block(block, by_direction), ends


@dataclass(frozen=True)
class Timeline:
    """The rows of a table in an order. Rows of one time keep the file's order."""

    order: Order
    steps: RowCounts  # as `survey` counts them, but once in order, so that none is backward
    periods: dict[Group, Period]  # empty for the file's order
    runs: dict[Group, Array] | None = None  # if a sort was needed, each group's rows by their number in the table

    @staticmethod
    def of(table: Table, order: Order) -> "Timeline":
        if order.time is None:
            return Timeline(order, RowCounts(), {})
        timeline = Timeline(order, *survey(table, order))
        return _sorted(table, timeline) if timeline.steps.counts[BACKWARD] else timeline

    def walk(
        self, table: Table, function: Earlier, inputs: Callable[[Block], Array], keys: Sequence[Hashable], start: States
    ) -> tuple[Table, States]:
        """Give the table with the function's values under `keys`, and each group's state after its last row.

        The table must have this timeline's rows. A row in no group gets NaN, and a group not in `start` begins afresh.
        """
        order, advance = self.order, partial(_advance, function)

        def latest_inputs(block: Block) -> dict[Group, Array]:
            numbers, first = inputs(block), -(function.history or 0)
            return {group: numbers[rows[first:]] for group, rows in order.groups(block, order.stated).items()}

        def through(numbers: Array, runs: dict[Group, Array], states: States) -> tuple[Array, States]:
            values, after = np.full((len(numbers), len(keys)), np.nan), dict(states)
            for group, rows in runs.items():
                values[rows], after[group] = advance(states.get(group), numbers[rows])
            return values, after

        def with_values(block: Block, values: Array) -> Block:
            return block.adding(dict(zip(keys, values.T, strict=True)))

        def continued(block: Block, states: States) -> Block:
            return with_values(block, through(inputs(block), order.groups(block, order.stated), states)[0])

        if self.runs is None:
            # Given the states that each block starts from, the blocks can be worked on in any order.
            starts, states = [], dict(start)
            for tails in table.scan(latest_inputs):
                starts.append({group: states[group] for group in tails if group in states})
                states |= {group: advance(states.get(group), tail)[1] for group, tail in tails.items()}
            return table.map(continued, starts), states
        count = sum(map(len, self.runs.values()))
        purpose = f"the rows are not in order of {quote(order.time)}, and reading {count:,} of them in that order"
        require_memory(_WALK_COPIES * count * 8 * len(keys) * len(function.operands), purpose, _NO_SORT)
        parts = list(table.scan(inputs))
        values, states = through(np.concatenate(parts), self.runs, start)
        ends = np.cumsum([len(part) for part in parts[:-1]], dtype=int)
        return table.map(with_values, np.split(values, ends)), states


@np.errstate(all="ignore")
def _advance(function: Earlier, state: Array | None, inputs: Array) -> tuple[Array, Array]:
    return function.advance(state, inputs)


def _sorted(table: Table, unsorted: Timeline) -> Timeline:
    order, count = unsorted.order, sum(table.scan(len))
    purpose = f"{unsorted.steps.places[BACKWARD]}: {quote(order.time)} runs backwards, and sorting {count:,} rows"
    require_memory(_SORT_BYTES_A_ROW * count, purpose, _NO_SORT)
    rows, steps = SortedRows(table, order), RowCounts()
    repeats = np.concatenate([run[1:][np.diff(rows.times[run]) == 0] for run in rows.runs.values()])
    if len(repeats):
        steps = RowCounts(Counter({REPEATED: len(repeats)}), {REPEATED: place_among(rows.blocks, repeats.min())})
    zoned = any(period.instants for period in unsorted.periods.values())
    periods = {group: Period.of(rows.times[run], rows.written[run], zoned) for group, run in rows.runs.items()}
    return Timeline(order, steps, periods, rows.runs)


class SortedRows:
    """The `times` and `written` times of a whole table, and in `runs` each group's rows in the order of their times."""

    def __init__(self, table: Table, order: Order) -> None:
        def keys(block: Block) -> tuple[Block, Array, Array, dict[Group, Array]]:
            places = replace(block, values={}, marks=())
            return places, order.times(block), order.written(block), order.groups(block, True)

        self.blocks, times, written, groups = zip(*table.scan(keys), strict=True)
        self.times, self.written = np.concatenate(times), np.concatenate(written)
        in_file = through_blocks(groups, map(len, times))
        self.runs = {group: rows[np.argsort(self.times[rows], kind="stable")] for group, rows in in_file.items()}


def through_blocks(groups: Iterable[dict[Group, Array]], lengths: Iterable[int]) -> dict[Group, Array]:
    """Give each group's rows by their number in the table, from those in each block of these lengths."""
    parts = defaultdict[Group, list[Array]](list)
    for runs, start in zip(groups, accumulate(lengths, initial=0), strict=False):
        for group, rows in runs.items():
            parts[group].append(start + rows)
    return {group: np.concatenate(rows) for group, rows in parts.items()}

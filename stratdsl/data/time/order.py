"""The `order` statement: what "earlier" means, and how a recursion walks the rows in that order.

Rows never move, so messages and outputs keep the file's order. Where each group's times never fall, a walk streams,
and carries each group's state from block to block. Otherwise only the columns that it reads are gathered and sorted.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers.times import from_days
from stratdsl.data.table import Table
from stratdsl.data.time.zones import clocks, has_zone, instants
from stratdsl.errors import StratError, quote
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key, run_starts, sorting
from stratdsl.parallel.resources import available_memory
from stratdsl.support.registry import ColumnName, ColumnNames, Registry

Group: TypeAlias = tuple[str, ...]
States: TypeAlias = dict[Group, Any]

BACKWARD, REPEATED, FORWARD = -1, 0, 1

# Times, groups, lines, the permutation and the sort's work space, and then a walk's inputs and outputs.
_SORT_BYTES_A_ROW = 80

_WALK_COPIES = 4  # of a walk's inputs after a sort: by block, joined and in order, and then its values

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
    """Without a `time`, it is the file's order."""

    time: str | None = None
    by: tuple[str, ...] = ()
    stated: bool = False  # by an `order` statement, rather than taken from the split

    @property
    def columns(self) -> list[Column]:
        times = [] if self.time is None else [Column(self.time, Kind.ORDER)]
        return times + [Column(name, Kind.LABEL) for name in self.by]

    def times(self, block: Block) -> Array:
        """Numbers, or days since 1970. Those are in UTC if the times have zones."""
        return instants(block, self.columns[0])

    def written(self, block: Block) -> Array:
        """The same by the clock, whatever the zone."""
        return clocks(block, self.columns[0])

    def groups(self, block: Block, timed: bool) -> dict[Group, Array]:
        """Each group's rows, in the file's order. A row that lacks a label, or a time if `timed`, is in none."""
        placed = ~np.isnan(self.times(block)) if timed else np.ones(len(block), bool)
        codes, keys = np.zeros(len(block), np.intp), []
        for labels in (block.values[column] for column in self.columns[1:]):
            keys.append(np.array([*map(label_key, labels.categories), ""], object)[labels.codes])
            own, distinct = pd.factorize(keys[-1])
            codes = pd.factorize(codes * len(distinct) + own)[0]
            placed &= labels.codes >= 0
        rows = np.flatnonzero(placed)
        rows = rows[sorting(codes[rows])]
        runs = np.split(rows, run_starts(codes[rows])[1:])
        return {tuple(key[run[0]] for key in keys): run for run in runs if len(run)}


class Recursion(ABC):
    """A value for each row, computed from that row and a state that sums up the earlier rows of its group."""

    @property
    def history(self) -> int | None:
        """How many of the latest rows settle the state. None means that all of them count."""
        return None

    @abstractmethod
    def inputs(self, block: Block) -> Array:
        """What it reads, as (rows, ...)."""

    @abstractmethod
    def advance(self, state: Any, inputs: Array) -> tuple[Array, Any]:
        """The values (rows, ...) at consecutive rows of one group, if any, and the state after them.

        The state is None before a group's first row. It must not be changed in place.
        """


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
        """The first and last time, in the form that can be compared with those of the other period."""
        return self.instants if self.instants and other.instants else (self.first, self.last)

    def wait(self, later: "Period") -> float:
        """The time from this period's end to the start of the other."""
        return later.ends(self)[0] - self.ends(later)[1]

    def then(self, later: "Period") -> "Period":
        ends = (self.instants[0], later.instants[1]) if self.instants and later.instants else None
        return Period(self.first, later.last, max(self.step, later.step, self.wait(later)), ends)


@dataclass
class Steps:
    """How many rows are `BACKWARD`, `REPEATED` and `FORWARD` of the one before in their group, and where one is."""

    counts: Counter[int] = field(default_factory=Counter)
    places: dict[int, str] = field(default_factory=dict)
    periods: dict[Group, Period] = field(default_factory=dict)

    def add(self, direction: int, count: int, place: str) -> None:
        self.counts[direction] += count
        self.places.setdefault(direction, place)


def survey(table: Table, order: Order) -> Steps:
    """The steps in time that the rows take as the file has them."""
    steps = Steps()
    for inner, ends in table.scan(partial(_survey_block, order)):
        for group, period, place in ends:
            if earlier := steps.periods.get(group):
                step = np.array([earlier.ends(period)[1], period.ends(earlier)[0]])
                steps.add(int(_directions(step, bool(period.instants))[0]), 1, place)
            steps.periods[group] = earlier.then(period) if earlier else period
        for direction, place in inner.places.items():
            steps.add(direction, inner.counts[direction], place)
    return steps


def _directions(times: Array, zoned: bool) -> Array:
    """The sign of each step. Without a zone, a step back to the start of the autumn's repeated hour is forward."""
    signs = np.sign(np.diff(times))
    if zoned or not len(rows := np.flatnonzero(signs <= 0)):
        return signs
    before, after = np.round((times[[rows, rows + 1]] - _FIRST_SUNDAY) % 7 * 24, 6)  # in hours into the week
    back = times[rows] - times[rows + 1]
    same_hour = (np.floor(before) == np.floor(after)) & (after >= 1) & (after < 4) & (back < 1)
    rows = rows[same_hour & ((back == 0) | (before - after > 0.49)) & (np.abs(times[rows]) < 1e5)]
    if len(rows):
        dates = pd.DatetimeIndex(from_days(times[rows]))
        day = 100 * dates.month + dates.day
        signs[rows[np.any([(day >= first) & (day <= last) for first, last in _CLOCKS_GO_BACK], axis=0)]] = FORWARD
    return signs


def _survey_block(order: Order, block: Block) -> tuple[Steps, list[tuple[Group, Period, str]]]:
    times, signs, ends = order.times(block), np.full(len(block), np.nan), []
    written, zoned = order.written(block), bool(has_zone(block, order.columns[0]).any())
    for group, rows in order.groups(block, True).items():
        signs[rows[1:]] = _directions(times[rows], zoned)
        ends.append((group, Period.of(times[rows], written[rows], zoned), block.place(rows[0])))
    steps = Steps()
    for direction in (BACKWARD, REPEATED, FORWARD):
        if len(rows := np.flatnonzero(signs == direction)):
            steps.add(direction, len(rows), block.place(rows[0]))
    return steps, ends


@dataclass(frozen=True)
class Timeline:
    """The rows of a table in an order. Rows of one time keep the file's order."""

    order: Order
    steps: Steps  # once in order, so that none is backward
    runs: dict[Group, Array] | None = None  # if a sort was needed, each group's rows by their number in the table

    @staticmethod
    def of(table: Table, order: Order) -> "Timeline":
        steps = Steps() if order.time is None else survey(table, order)
        return _sorted(table, order, steps) if steps.counts[BACKWARD] else Timeline(order, steps)

    @property
    def periods(self) -> dict[Group, Period]:
        """Empty for the file's order."""
        return self.steps.periods

    def walk(
        self, table: Table, key: Hashable, recursion: Recursion, start: States | None = None
    ) -> tuple[Table, States]:
        """The table with the recursion's values under `key`, and each group's state after its last row.

        The table must have this timeline's rows. A row in no group gets NaN, and a group not in `start` begins afresh.
        """
        states = dict(start or {})
        if self.runs is None:
            # Given the states that each block starts from, the blocks can be worked on in any order.
            starts = []
            for tails in table.scan(partial(_tails, self.order, recursion)):
                starts.append({group: states[group] for group in tails if group in states})
                states |= {group: recursion.advance(states.get(group), tail)[1] for group, tail in tails.items()}
            return table.map(partial(_advance, self.order, key, recursion), starts), states
        parts = self._gathered(table, recursion)
        values, states = _spread(recursion, np.concatenate(parts), self.runs, states)
        ends = np.cumsum([len(part) for part in parts[:-1]], dtype=int)
        return table.map(partial(_add, key), np.split(values, ends)), states

    def _gathered(self, table: Table, recursion: Recursion) -> list[Array]:
        """Each block's inputs. The first block shows how much memory they will all need."""
        blocks, rows = table.scan(recursion.inputs), sum(map(len, (self.runs or {}).values()))
        first = next(blocks)
        needed = _WALK_COPIES * rows * first.itemsize * math.prod(first.shape[1:])
        if needed > (available := available_memory()):
            raise StratError(
                f"the rows are not in order of {quote(self.order.time)}, and reading {rows:,} of them in that order "
                f"would need about {needed / 1e9:.2g} GB of memory, where {available / 1e9:.2g} GB is available; save "
                "the rows oldest first, and they need no sort"
            )
        return [first, *blocks]


def _tails(order: Order, recursion: Recursion, block: Block) -> dict[Group, Array]:
    inputs, first = recursion.inputs(block), -(recursion.history or 0)
    return {group: inputs[rows[first:]] for group, rows in order.groups(block, order.stated).items()}


def _advance(order: Order, key: Hashable, recursion: Recursion, block: Block, states: States) -> Block:
    return _add(key, block, _spread(recursion, recursion.inputs(block), order.groups(block, order.stated), states)[0])


def _spread(recursion: Recursion, inputs: Array, runs: dict[Group, Array], states: States) -> tuple[Array, States]:
    """The values at all rows, from each group's rows and state, and the states after them."""
    values, states = np.full((len(inputs), *recursion.advance(None, inputs[:0])[0].shape[1:]), np.nan), dict(states)
    for group, rows in runs.items():
        values[rows], states[group] = recursion.advance(states.get(group), inputs[rows])
    return values, states


def _add(key: Hashable, block: Block, values: Array) -> Block:
    return block.adding({key: values})


def _sorted(table: Table, order: Order, unsorted: Steps) -> Timeline:
    ends = np.cumsum(list(table.scan(len)))
    if (needed := _SORT_BYTES_A_ROW * int(ends[-1])) > (available := available_memory()):
        raise StratError(
            f"{unsorted.places[BACKWARD]}: {quote(order.time)} runs backwards, and sorting {ends[-1]:,} rows would "
            f"need about {needed / 1e9:.2g} GB of memory, where {available / 1e9:.2g} GB is available; save the rows "
            "oldest first, and they need no sort"
        )
    (times, written), codes = np.empty((2, ends[-1])), np.full(ends[-1], -1)
    numbers, blocks = dict[Group, int](), []
    for end, (block, keys, groups) in zip(ends, table.scan(partial(_sort_keys, order)), strict=True):
        blocks.append(block)
        times[end - len(block) : end], written[end - len(block) : end] = keys
        for group, rows in groups.items():
            codes[end - len(block) + rows] = numbers.setdefault(group, len(numbers))
    rows = np.lexsort((times, codes))[np.count_nonzero(codes < 0) :]
    steps = Steps()
    if len(repeats := rows[1:][(np.diff(times[rows]) == 0) & (np.diff(codes[rows]) == 0)]):
        home = int(np.searchsorted(ends, repeats.min(), side="right"))
        steps.add(REPEATED, len(repeats), blocks[home].place(repeats.min() - ends[home]))
    runs = dict(zip(numbers, np.split(rows, run_starts(codes[rows])[1:]), strict=True))
    zoned = any(period.instants for period in unsorted.periods.values())
    steps.periods = {group: Period.of(times[run], written[run], zoned) for group, run in runs.items()}
    return Timeline(order, steps, runs)


def _sort_keys(order: Order, block: Block) -> tuple[Block, tuple[Array, Array], dict[Group, Array]]:
    keys = order.times(block), order.written(block)
    return Block({}, block.lines, block.origin, block.unit), keys, order.groups(block, True)

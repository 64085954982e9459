"""Screening the series that `returns` and its kin read, for changes that are no market's moves.

One pass counts the doubtful cells by weekday and column. A second runs only to find the place of one.
"""

import calendar
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stratdsl.data.columns import Block, Column
from stratdsl.data.expressions.changes import Changes, find_changes
from stratdsl.data.expressions.deriving import EARLIER_ROWS, Derived, is_kept
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers import Source, match_column
from stratdsl.data.readers.names import as_written
from stratdsl.data.table import Table
from stratdsl.data.time.order import Order
from stratdsl.errors import listing, plural, quote, quoted
from stratdsl.language import spelling
from stratdsl.numerics.arrays import Array
from stratdsl.screening import DOUBTFUL

_NEIGHBOURS = 10  # moves on each side of a jump
# A jump is this many times the mean size of those moves. So a price that soon comes back has made no jump.
_JUMP = 2 * _NEIGHBOURS
_LEAST_FACTOR = 1.8  # of a jump, unless it is a split of 3 for 2
_NEARLY_ALL = 0.9
_CHANCE = 1e-4
_MOST_DATES = 12


class Cell(NamedTuple):
    place: str
    column: int
    before: float
    now: float
    time: float


def screen_series(
    derived: Derived, formulas: Formulas, wanted: Sequence[Column], order: Order, source: Source
) -> list[str]:
    """Give at most one warning of each kind for each group of changes. Rows that are not kept are passed over."""
    if derived.walked is None:
        return []
    screens = (_Screen(derived.walked, changes, order, source) for changes in find_changes(formulas, wanted))
    return [DOUBTFUL + warning for screen in screens for warning in screen.warnings()]


def _times(order: Order, block: Block) -> Array:
    """Without a column of times, the lines stand in for days."""
    return np.nan_to_num(order.written(block)) if order.time else block.lines.astype(float)


def _weekdays(order: Order, block: Block) -> Array:
    days = np.floor(_times(order, block))
    if order.time and ((days > 1800e4) & (days < 2200e4)).all():  # dates written as numbers, such as 20240131
        months = (days // 10000 - 1970) * 12 + days // 100 % 100 - 1
        days = months.astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(int) + days % 100 - 1
    return (days + calendar.THURSDAY) % 7  # as 1 January 1970 was


def _marks(changes: Changes, block: Block) -> tuple[dict[str, Array], Array, Array]:
    """Give the cells (rows, m) of each kind, and the prices before and now."""
    before, now = changes.prices(block)
    counted = (is_kept(block) & (block.values[EARLIER_ROWS] >= changes.rows))[:, None]
    present = counted & ~np.isnan(now)
    paired = present & ~np.isnan(before)
    same = paired & (np.abs(now - before) <= 1e-14 * np.abs(now))
    movers = (paired & ~same).sum(axis=1, keepdims=True)
    marks = {"present": present, "empty": counted & ~present, "paired": paired, "lost": present & ~paired}
    marks |= {"same": same, "carried": same & (movers == 0), "lone mover": paired & ~same & (movers == 1)}
    if changes.are_relative:
        marks["not positive"] = present & ((now <= 0) | (before <= 0))
        marks["jump"] = counted & _jumps(np.nan_to_num(np.abs(np.log(now / before)), posinf=0))
    return marks, before, now


def _jumps(sizes: Array) -> Array:
    """Tell which absolute log returns (rows, m) are too large, and too far above those around them, for a crash."""
    jumps, window = np.zeros(sizes.shape, bool), np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    for j in np.flatnonzero(sizes.max(axis=0, initial=0) > math.log(1.4)):
        rows = np.flatnonzero(sizes[:, j] > 1e-14)
        moves = sizes[rows, j]
        sums, counts = (np.convolve(x, window)[_NEIGHBOURS:-_NEIGHBOURS] for x in (moves, np.ones(len(moves))))
        usual = sums / np.maximum(counts, 1)
        three_for_two = np.abs(moves - math.log(1.5)) < 2.5 * usual
        # In a crash the other columns move as well.
        if sizes.shape[1] > 1 and three_for_two.any():
            others = np.delete(sizes[rows[three_for_two]], j, axis=1)
            three_for_two[three_for_two] = np.median(others, axis=1) < 0.1
        jumps[rows, j] = (moves > _JUMP * usual) & (three_for_two | (moves > math.log(_LEAST_FACTOR)))
    return jumps


@np.errstate(all="ignore")
def _count(changes: Changes, order: Order, block: Block) -> dict[str, Array]:
    """Give each kind's cells by weekday and column (7, m), and the rows that have a paired or a carried one (7, 1)."""
    marks, weekdays = _marks(changes, block)[0], _weekdays(order, block)
    marks |= {f"{kind} rows": marks[kind].sum(axis=1, keepdims=True) > 0 for kind in ("paired", "carried")}
    days = [weekdays == day for day in range(7)]
    counts = {kind: np.array([cells[rows].sum(axis=0) for rows in days]) for kind, cells in marks.items()}
    if marks["lost"].any():
        times = _times(order, block)
        rows = np.argsort(times, kind="stable")
        counts["wait"] = np.diff(times[rows]) @ marks["lost"][rows[1:]]  # in all, since the rows before the lost cells
    return counts


@np.errstate(all="ignore")
def _find(changes: Changes, order: Order, kind: str, chosen: Array, most: int | None, block: Block) -> list[Cell]:
    marks, before, now = _marks(changes, block)
    times, cells = _times(order, block), np.argwhere(marks[kind] & chosen[_weekdays(order, block).astype(int)])
    return [Cell(block.place(row), j, before[row, j], now[row, j], times[row]) for row, j in cells[:most]]


def _by_weekday(hits: Array, totals: Array) -> Array:
    """Tell where, of (7, m), nearly every cell of a weekday is hit, as the column's other days make most unlikely."""
    rate = (hits.sum(axis=0) - hits + 1) / (totals.sum(axis=0) - totals + 2)
    unlikely = (rate < 0.6) & (rate ** (2 * hits - totals).clip(0) < _CHANCE)
    return unlikely & (hits >= np.maximum(_NEARLY_ALL * totals, 2))


@dataclass(frozen=True)
class _Screen:
    table: Table
    changes: Changes
    order: Order
    source: Source

    def warnings(self) -> Iterator[str]:
        counts = defaultdict[str, Array](partial(np.zeros, 1, int))
        for part in self.table.scan(partial(_count, self.changes, self.order)):
            counts |= {kind: counts[kind] + cells for kind, cells in part.items()}
        if counts["not positive"].any():
            yield self._about_signs(counts["not positive"].sum(axis=0))
        if counts["jump"].any():
            yield self._about_jumps(counts["empty"].sum(axis=0))
        if counts["carried"].any():
            yield from self._about_carried_rows(counts)
        if counts["lost"].any() and self.changes.on is None:
            yield from self._about_lost_changes(counts)

    def _cells(self, kind: str, chosen: Array | bool = True, most: int | None = 1) -> list[Cell]:
        """Give the first cells of this kind in each block, among the `chosen` (7, m) weekdays and columns."""
        among = np.broadcast_to(chosen, (7, len(self.changes.names)))
        parts = self.table.scan(partial(_find, self.changes, self.order, kind, among, most))
        return [cell for part in parts for cell in part]

    @property
    def _dated(self) -> bool:
        name = self.order.time and match_column(self.order.time, self.source.header)
        return bool(name and self.source.holds_times(name))

    def _named(self, columns: Array) -> str:
        return quoted(self.changes.names[j] for j in columns)

    def _spelled(self, names: Sequence[str]) -> str:
        return spelling.group(names, self.source.header, self.changes.formulas)

    def _written(self, columns: Sequence[int] | Array | None = None) -> str:
        """Give these of the prices, or all, as a model would write them."""
        return self._spelled(self.changes.names if columns is None else [self.changes.names[j] for j in columns])

    def _call(self, function: str, prices: str, on: str | None = None) -> str:
        """Give the call on these prices, by default between the same rows as the changes."""
        changes = self.changes
        if on is None and changes.on is not None:
            on = self._spelled([changes.on]) if changes.on else prices
        arguments = [prices, str(changes.rows) if changes.rows > 1 else None, on and f"on = {on}"]
        return f"{function}({', '.join(filter(None, arguments))})"

    def _about_signs(self, counts: Array) -> str:
        cell, prices = self._cells("not positive")[0], self._written()
        test = f"{self._spelled([on])} > 0 and not any({prices} <= 0)" if (on := self.changes.on) else f"{prices} > 0"
        return (
            f"{cell.place}: {quote(self.changes.names[cell.column])} goes from {cell.before:g} to {cell.now:g}, and a "
            f"return to or from a price of zero or less means nothing ({plural(counts.sum(), 'such return')} in "
            f"{self._named(np.flatnonzero(counts))}); pass over such prices with "
            f"`{self._call(self.changes.function, prices, test)}`, or model their `difference`"
        )

    def _about_jumps(self, holes: Array) -> str:
        jumps = self._cells("jump", most=None)
        first, columns = jumps[0], np.unique([cell.column for cell in jumps])
        times = np.unique([cell.time for cell in jumps])
        if self.order.time in self.source.header and len(times) <= _MOST_DATES and not (times % 1).any():
            days = [f'"{np.datetime64(day, "D")}"' if self._dated else day for day in times.astype(int).tolist()]
            test = " and ".join(f"{as_written(str(self.order.time))} != {day}" for day in days)
        else:
            # A row is dropped if its test is missing, which is rarer the more columns the test has.
            prices = self._written(None if holes[columns].any() else columns)
            least = min(abs(math.log(cell.now / cell.before)) for cell in jumps)
            test = f"not any(abs({self._call('log_returns', prices)}) > {least - 0.01:.2f})"
        file = first.place.rpartition(", ")[0] + ", "
        others = [f"{quote(self.changes.names[cell.column])} at {cell.place.removeprefix(file)}" for cell in jumps[1:]]
        more = f", as does {listing(others, _MOST_DATES)}" if others else ""
        return (
            f"{first.place}: {quote(self.changes.names[first.column])} jumps from {first.before:g} to {first.now:g}"
            f"{more}; if that is a split or a change of units, use adjusted prices, or leave such rows out with "
            f"`keep {test}`"
        )

    def _about_carried_rows(self, counts: dict[str, Array]) -> Iterator[str]:
        """Illiquid columns can all rest by chance, but then one of them moves alone about as often."""
        carried, rows = int(counts["carried rows"].sum()), counts["paired rows"].sum()
        same, paired = counts["same"].sum(axis=0), counts["paired"].sum(axis=0)
        resting, alone = counts["carried"].sum(axis=0), counts["lone mover"].sum(axis=0)
        rates = (same - resting + 0.2) / (paired - resting - alone + 1)  # of resting while another column moves
        expected = rows * np.prod(rates ** (resting / carried))
        # A Poisson count reaches k with a chance below mean^k / k!. The 5 leaves room for rates that vary in time.
        log_chance = carried * math.log(5 * expected + 1e-300) - math.lgamma(carried + 1)
        together = log_chance < math.log(_CHANCE) and 2 * carried > alone.sum()
        weekly = _by_weekday(counts["carried rows"], counts["paired rows"])
        # Differences are also taken of readings, which can well rest together, as in calm weather.
        if weekly.any() or (together and self.changes.function != "difference"):
            cell = self._cells("carried", weekly if weekly.any() else True)[0]
            yield (
                f"{cell.place}: every value of {self._named(np.flatnonzero(resting))} repeats the one before it "
                f"({plural(carried, 'such row')}), so the changes are zero; if prices were carried over days without "
                f"trading, leave those out with `keep any({self._call('difference', self._written())} != 0)`"
            )

    def _about_lost_changes(self, counts: dict[str, Array]) -> Iterator[str]:
        lost, present = counts["lost"].sum(axis=0), counts["present"].sum(axis=0)
        always = lost >= np.maximum(_NEARLY_ALL * present, 3)
        chosen = always | _by_weekday(counts["lost"], counts["present"])
        if not len(columns := np.flatnonzero(chosen.any(axis=0))):
            return
        cell, prices, function = self._cells("lost", chosen)[0], self._written(), self.changes.function
        days = [calendar.day_name[day] for day in np.flatnonzero(chosen[:, cell.column]).tolist()]
        weekly = listing(days) if self._dated else "seventh row"
        when = "row" if always[cell.column] else weekly
        # Of markets that take turns, the last to close in a day is the one whose rows follow the others' soonest.
        fullest = columns[present[columns] >= _NEARLY_ALL * present[columns].max()]
        waits = counts["wait"][fullest] / lost[fullest]
        last = fullest[np.argmax(waits <= 1.01 * waits.min())]
        # Columns that share no row would share none on calendars of their own.
        apart = "" if always.all() else f", or `on = {prices}` for each column's own"
        yield (
            f"{cell.place}: {quote(self.changes.names[cell.column])} has a value, but none in the row that "
            f"`{function}` compares it with; that holds for nearly every {when}, which "
            f"loses {plural(lost[columns].sum(), 'change')} of {self._named(columns)}; if the rows between are another "
            f"market's, write `{self._call(function, prices, self._written([last]))}` for one calendar{apart}"
        )

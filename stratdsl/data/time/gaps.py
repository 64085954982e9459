"""The warning for new rows that skip some of the times that the fitted rows would have gone on to have."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind, place_among
from stratdsl.data.readers import label_text
from stratdsl.data.readers.frames import convert_values
from stratdsl.data.readers.times import MOST_DAYS, from_days
from stratdsl.data.table import Table
from stratdsl.data.time.history import History
from stratdsl.data.time.order import Group, Order, Period, SortedRows
from stratdsl.data.time.schedule import MOST_TIMES, Schedule
from stratdsl.data.time.zones import has_zone
from stratdsl.errors import StratError, plural, quote
from stratdsl.numerics.arrays import Array

_LATEST = "latest times"  # their name among a history's states
_MOST_IN_ALL, _LEAST_IN_A_GROUP = 250_000, 30  # of the times that a fit keeps


def with_latest_times(history: History, table: Table, order: Order, dated: bool) -> History:
    """Give the history with each group's latest clock times, which show its calendar. Counts have no calendar."""
    groups = {group for group, period in history.periods.items() if dated or period.first > MOST_DAYS}
    if not groups:
        return history
    most = int(np.clip(_MOST_IN_ALL // len(groups), _LEAST_IN_A_GROUP, MOST_TIMES))
    latest = dict.fromkeys(groups, np.empty(0)) | history.states.get(_LATEST, {})
    for part in table.scan(partial(_latest, order, groups, most)):
        latest |= {group: np.union1d(latest[group], times)[-most:] for group, times in part.items()}
    return replace(history, states={**history.states, _LATEST: dict(sorted(latest.items()))})


def has_calendar(history: History) -> bool:
    return _LATEST in history.states


def next_date(history: History, group: Group) -> pd.Timestamp | None:
    """Return the time that follows a group's last one in its calendar, if its times are dates."""
    latest = history.states.get(_LATEST, {}).get(group, np.empty(0))
    return Schedule(from_days(latest)).following() if len(latest) > 2 and latest[0] < MOST_DAYS else None


def _latest(order: Order, groups: Collection[Group], most: int, block: Block) -> dict[Group, Array]:
    times = order.written(block)
    return {g: np.sort(times[rows])[-most:] for g, rows in order.groups(block, True).items() if g in groups}


def doubt_gaps(history: History, table: Table, order: Order) -> list[str]:
    """Warn of the first group whose new rows skip some times after its last fitted one."""
    if order.time is None or not history.periods:
        return []
    new, schedules = SortedRows(table, order), dict[bytes, Schedule]()
    zoned = any(table.scan(lambda block: has_zone(block, order.columns[0]).any()))
    for group in (group for group in new.runs if group in history.periods):
        fitted, rows = history.periods[group], new.runs[group]
        fitted = fitted if zoned else fitted._replace(instants=None)
        rows = rows[new.times[rows] > fitted.instants[1] if fitted.instants else new.written[rows] > fitted.last]
        latest = history.states.get(_LATEST, {}).get(group, np.empty(0))
        if len(rows) and (gap := _gap(fitted, latest, new.times[rows], new.written[rows], schedules)):
            place, whose = place_among(new.blocks, rows[gap[0]]), f" of {quote(', '.join(group))}" if group else ""
            return [
                f"{place}: by {quote(order.time)}, the new rows{whose} {gap[1]}, so this row continues from an older "
                "one than usual; if there are rows between the two, pass those too"
            ]
    return []


def _gap(
    fitted: Period, latest: Array, instants: Array, written: Array, schedules: dict[bytes, Schedule]
) -> tuple[int, str] | None:
    """Give the first of the new rows that comes too late, and the words for that. Groups share their `schedules`."""
    # The new times as the last fitted row's clock would show them.
    elapsed = instants + (fitted.last - fitted.instants[1]) if fitted.instants else written
    times = _as_times(np.concatenate([latest, [fitted.last], elapsed])) if len(latest) > 2 else None
    if times is not None and latest.tobytes() not in schedules:
        schedules[latest.tobytes()] = Schedule(times[: len(latest)])
    if times is None or not (schedule := schedules[latest.tobytes()]).is_regular:
        # Half as much again allows for months of unequal length.
        gap = elapsed[0] - fitted.last
        if fitted.step == 0 or gap <= 1.5 * fitted.step:
            return None
        return 0, f"come after a gap of {gap:g} (in days, for dates), where the longest step was {fitted.step:g}"
    times = times[len(latest) :]
    steps = np.round(np.diff(times) / schedule.step)
    if fitted.instants and schedule.has_sessions and np.abs(written - elapsed).max() < 1.5 / 24:
        times = from_days(np.append(fitted.last, written))  # sessions keep to the clock when that changes
    missing = np.where(steps > 1, schedule.skipped(times[:-1], times[1:], but_for_holidays=True), 0)
    if not missing.any() or not (late := missing > schedule.allowance(times)).any():
        return None
    row = int(late.argmax())
    return row, (
        f"skip {plural(int(missing[row]), 'row')} that the fitted calendar has between "
        f"{label_text(times[row])} and {label_text(times[row + 1])}"
    )


def _as_times(numbers: Array) -> Array | None:
    if numbers[0] < MOST_DAYS:
        return from_days(numbers)
    with contextlib.suppress(StratError):
        return convert_values(numbers.tolist(), Column("", Kind.TIME))
    return None

"""The calendar that a series keeps, learned from its times: which rows a step skips, and which time comes next."""

from typing import Literal

import numpy as np
import pandas as pd

from stratdsl.numerics.arrays import Array

MOST_TIMES = 20_000  # the latest that are worth learning from: two weeks of minutes

_DAY = np.timedelta64(24, "h")
_YEAR = 365 * _DAY
_MONTH = np.timedelta64(2_629_746, "s")  # on average
_MONTHLY = pd.offsets.MonthEnd(), pd.offsets.MonthBegin(), pd.offsets.BMonthEnd(), pd.offsets.BMonthBegin()
_EASTER_HOLIDAYS = -3, -2, 1, 39, 50, 60  # in days after Easter Sunday
_MONDAY, _FRIDAY = 0, 4


class Schedule:
    """Times come at one `step`, or in sessions: at the usual times of each weekday, except on holidays.

    All times are datetime64[us], by the clock. It is learned from two or more, which are distinct and rising.
    """

    def __init__(self, times: Array) -> None:
        self.step = np.sort(np.diff(times))[(len(times) - 2) // 2]
        self._last, self.by_day = times[-1], bool(self.step > 0.9 * _DAY)
        self.times = times = self._snapped(times)
        lengths = np.diff(times) / self.step
        surprises = np.count_nonzero(np.round(lengths) != 1)
        steady = np.mean(np.abs(lengths - 1) < 0.15) >= 0.4
        # A week or less of business days has not shown its weekend yet.
        may_close = surprises > 0 or self.step == _DAY
        self.has_sessions = bool(steady and may_close and self.step < 6 * _DAY)
        if self.has_sessions:
            self._learn_sessions()
            unusual = self._count(times, "right") == self._count(times, "left")
            left_over = np.count_nonzero(unusual[1:] | (self.skipped(times[:-1], times[1:]) > 0))
            self.has_sessions = bool(left_over < surprises or (left_over == surprises and self.by_day))
            surprises = min(surprises, left_over)
        self.is_regular = bool(steady and surprises <= len(lengths) / 4)

    def _snapped(self, times: Array) -> Array:
        """Daily rows are moved to one time of day, since in UTC a market's close moves with the seasons."""
        return self._last + np.round((times - self._last) / _DAY).astype(int) * _DAY if self.by_day else times

    def _learn_sessions(self) -> None:
        """`_usual` (7, clocks) says which of the `_clocks` each weekday has. `_days` are the open weekdays that the
        times span, and `_closed` marks those with no row."""
        dates = self.times.astype("datetime64[D]")
        days, rows = np.unique(dates, return_inverse=True)
        self._clocks, columns = np.unique(self.times - dates, return_inverse=True)
        present = np.zeros((len(days), len(self._clocks)), bool)
        present[rows, columns] = True
        possible = np.ones_like(present)
        possible[0, : columns[0]] = possible[-1, columns[-1] + 1 :] = False
        span = np.arange(days[0], days[-1] + 1)
        closed, self._usual = ~np.isin(span, days), np.zeros((7, len(self._clocks)), bool)
        for weekday in range(7):
            closures, alike = closed[_weekday(span) == weekday], _weekday(days) == weekday
            is_open = closures.mean() <= 0.5 if len(closures) else weekday <= _FRIDAY
            if is_open:
                chances = possible[alike].sum(axis=0)
                on_any_day = present.sum(axis=0) > 0.75 * possible.sum(axis=0)
                self._usual[weekday] = np.where(chances, present[alike].sum(axis=0) > 0.75 * chances, on_any_day)
        due = self._usual[_weekday(span)].any(axis=1)
        self._days, self._closed = span[due], closed[due]

    def _count(self, times: Array, side: Literal["left", "right"], seen: int | None = None) -> Array:
        """Tell how many times the sessions have before each of these, from the day of the earliest. With the `side`
        "right" a time counts itself, and with `seen` the holidays are left out."""
        dates = times.astype("datetime64[D]")
        days = np.arange(dates.min(), dates.max() + 1)
        is_open = np.ones(len(days), bool) if seen is None else ~self._holidays(days, seen)
        so_far = np.cumsum(np.pad(self._usual, ((0, 0), (1, 0))), axis=1)
        before = np.cumsum(np.append(0, np.where(is_open, so_far[_weekday(days), -1], 0)))
        day = (dates - days[0]).astype(int)
        clock = self._clocks.searchsorted(times - dates, side)
        return before[day] + np.where(is_open[day], so_far[_weekday(dates), clock], 0)

    def _holidays(self, days: Array, seen: int) -> Array:
        """Give the days that were closed the last two times that they came round, or the only time if `seen` is 1."""

        def closed(names: Array, earlier: Array) -> Array:
            latest = {name: self._closed[earlier == name][-2:] for name in np.intersect1d(names, earlier[self._closed])}
            holidays = [name for name, closures in latest.items() if closures.all() and len(closures) >= seen]
            return np.isin(names, holidays) & (names >= 0)

        if not self._closed.any():
            return np.zeros(len(days), bool)
        earlier = _names(self._days)
        holidays = np.any([*map(closed, _names(days), earlier)], axis=0)
        if seen == 1:  # a holiday on a weekend may be kept on the Friday or the Monday
            for weekday, shift in ((_FRIDAY, 1), (_MONDAY, -1), (_MONDAY, -2)):
                if not self._usual[(weekday + shift) % 7].any():
                    holidays |= (_weekday(days) == weekday) & closed(_names(days + shift)[0], earlier[0])
        return holidays

    def skipped(self, starts: Array, ends: Array, but_for_holidays: bool = False) -> Array:
        """Tell how many times the calendar has strictly between each start and its end."""
        starts, ends = self._snapped(starts), self._snapped(ends)
        if not self.has_sessions:
            step = np.round(self.step / _MONTH) * _MONTH if self.step > 26 * _DAY else self.step
            return np.maximum(np.round((ends - starts) / step).astype(int) - 1, 0)
        margin = self.step // 4
        counts = self._count(np.append(starts + margin, ends - margin), "left", 1 if but_for_holidays else None)
        return np.maximum(counts[len(starts) :] - counts[: len(starts)], 0)

    def allowance(self, times: Array) -> Array:
        """Tell how many times each step among these, which begin at the last, may skip without being remarkable."""
        skipped = self.skipped(self.times[:-1], self.times[1:])
        allowed = np.full(len(times) - 1, skipped.max())
        has_holidays = self.has_sessions and not self._usual.any(axis=1).all() and self._closed.any()
        if has_holidays and times[-1] - times[0] > _YEAR:  # over years, a market also shuts for a storm or a funeral
            allowed = np.maximum(allowed, 4 * self._usual.sum(axis=1).max())
        # The first step may skip nothing, unless some holidays have not come round yet.
        if not has_holidays or self._last - self.times[0] > _YEAR:
            allowed[0] = 0
        # Sessions that are written in UTC move by an hour with the seasons, and their nights keep their length.
        is_night = np.isin(np.diff(times), np.diff(self.times)[skipped == 0])
        return np.where(is_night, np.maximum(allowed, np.timedelta64(1, "h") // self.step), allowed)

    def following(self) -> pd.Timestamp:
        """Give the time after the last."""
        last = pd.Timestamp(self._last)
        if self.has_sessions:
            days = self._last.astype("datetime64[D]") + np.arange(31)
            days = days[~self._holidays(days, seen=2)]
            times = (days[:, None] + self._clocks)[self._usual[_weekday(days)]]
            return pd.Timestamp(next(iter(times[times > self._last]), self._last + self.step))
        if self.step <= 26 * _DAY:
            return last + self.step
        following, recent = last + pd.DateOffset(months=round(self.step / _MONTH)), pd.DatetimeIndex(self.times[-24:])
        shares = [np.mean([*map(rule.is_on_offset, recent)]) for rule in _MONTHLY]
        if max(shares) < 0.75:
            return following
        return _MONTHLY[int(np.argmax(shares))].rollforward(following - 10 * _DAY)


def _weekday(days: Array) -> Array:
    return (days.astype(int) + 3) % 7


def _names(days: Array) -> Array:
    """Give four codes (4, days) by which a holiday comes round, or -1: as 4 July, as the third Monday of January, as
    the last Monday of May, and by its distance from Easter."""
    months = days.astype("datetime64[M]")
    month, day = months.astype(int) % 12, (days - months).astype(int)
    years, year = np.unique(days.astype("datetime64[Y]"), return_inverse=True)
    easters = np.array([pd.Timestamp(start) + pd.offsets.Easter() for start in years], "datetime64[D]")
    from_easter, weekday = (days - easters[year]).astype(int), month * 7 + _weekday(days)
    return np.array(
        [
            month * 31 + day,
            weekday * 5 + day // 7,
            np.where((days + 7).astype("datetime64[M]") > months, weekday, -1),
            np.where(np.isin(from_easter, _EASTER_HOLIDAYS), from_easter + 7, -1),
        ]
    )

"""Dates and times: the clock time as written and, where it has a zone, the instant."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.numbers import by_either_mark, is_number
from stratdsl.data.readers.options import setting
from stratdsl.data.readers.spellings import Spelling, spellings
from stratdsl.numerics.arrays import Array

_NO_TIME = np.datetime64("NaT", "us")
_CENTURY_PIVOT = 69  # as in POSIX: 69 is 1969, and 68 is 2068
_DOTTED = re.compile(r"(\d\d?)\.(\d\d)\.(\d\d)")
MOST_DAYS = 100_000  # since 1970. A larger number is a time only as 20240301 is, or as a Unix time
_UNIX_SECONDS = 1e8, 4.2e9  # from March 1973 to 2103. Smaller numbers are counts, or dates such as 20240301


@dataclass(frozen=True)
class Instants:
    """A block's key for a column's times in UTC, as days since 1970. A time with no zone is infinite."""

    name: str


def to_times(
    cells: Cells, order: Callable[[], str | None], dotted: Callable[[], bool] | None = None
) -> tuple[Array, Array]:
    """Give the clock times and the same in UTC, as datetime64[us] with NaT where the time or its zone is missing.

    `order` and `dotted` may read the whole source, so they are asked at need. With `dotted`, which says whether
    18.00.00 is one, a time of day needs no date, and falls on 1 January 1970.
    """
    values = cells.values.to_timestamp() if isinstance(cells.values.dtype, pd.PeriodDtype) else cells.values
    if values.dtype.kind == "M":
        index = pd.DatetimeIndex(values)
        utc = np.full(len(index), _NO_TIME) if index.tz is None else index.tz_convert(None).to_numpy()
        return index.tz_localize(None).to_numpy().astype("datetime64[us]"), utc.astype("datetime64[us]")
    spell = _with_durations if dotted else label_text
    texts = [value.strip() if isinstance(value, str) and "-" in value else spell(value) for value in cells.distinct]
    if dotted and any(map(_DOTTED.fullmatch, texts[:100])) and dotted():
        texts = [text.replace(".", ":") if _DOTTED.fullmatch(text) else text for text in texts]
    times, utc = np.full((2, len(texts)), _NO_TIME)
    for spelling in spellings(texts):
        if spelling.text("year"):
            times[spelling.rows] = _dates(spelling, *_fields(spelling, cells, order)) + _clock(spelling)
            utc[spelling.rows] = times[spelling.rows] - spelling.offset()
        elif dotted:
            times[spelling.rows] = np.datetime64(0, "us") + _clock(spelling)
    for index in np.flatnonzero(np.isnat(times)).tolist():
        if not is_missing(texts[index]):
            raise cells.error(index, _complaint(texts[index], cells.name, order))
    return cells.spread(times, _NO_TIME), cells.spread(utc, _NO_TIME)


def from_unix(numbers: Array) -> Array:
    """Convert Unix times to datetime64[us], and other numbers to NaT. Each one's size shows its unit, from s to ns."""
    times = np.full(len(numbers), _NO_TIME)
    for per_second in (1, 1e3, 1e6, 1e9):
        rows = (numbers >= _UNIX_SECONDS[0] * per_second) & (numbers < _UNIX_SECONDS[1] * per_second)
        times[rows] = np.round(numbers[rows] / (per_second / 1e6)).astype("datetime64[us]")
    return times


def to_unix_times(cells: Cells, numbers: Array) -> Array:
    """Give the times of a column that holds Unix times, from its cells as numbers."""
    times = from_unix(numbers)
    if (odd := np.isnat(times) & ~np.isnan(numbers)).any():
        problem = "is no Unix time from 1973 to 2103, as the column's others are; correct it, or empty the cell"
        raise cells.error_at(int(odd.argmax()), problem)
    return times


def unix_shown(values: Iterable[object]) -> str | None:
    """Tell whether a column's first cells are mostly "unix" times, or "other". Some also read as 2024030114 does."""
    texts = list(dict.fromkeys(label_text(value) for value in islice(values, 200) if not is_missing(value)))
    numbers = np.array([*map(by_either_mark, texts)], float)
    is_unix = ~np.isnat(from_unix(numbers))
    # A few cells such as 1704010100 are far likelier to be of 2023 than of 1704.
    earliest = 1700 if len(texts) > 24 else 1900
    for spelling in (spelling for spelling in spellings(texts) if is_unix[spelling.rows].any()):
        year = spelling.number("year")
        times = _dates(spelling, year, spelling.month(), spelling.number("day", 1)) + _clock(spelling)
        is_unix[spelling.rows] &= np.isnat(times) | (year < earliest) | (year >= 2200)
    return ("unix" if is_unix.mean() > 0.5 else "other") if texts else None


def _with_durations(value: Any) -> str:
    """Spell a cell, with a duration as the time since midnight, as workbooks and databases hold a time of day."""
    if not isinstance(value, datetime.timedelta | np.timedelta64) or pd.isna(value):
        return label_text(value)
    minutes, seconds = divmod(int(pd.Timedelta(value).total_seconds()), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def dots_shown(values: Iterable[object]) -> str | None:
    """Tell whether cells such as 10.04.11 are a "clock" or a "date", by the first that can be only one."""
    for value in values:
        if isinstance(value, str) and (match := _DOTTED.fullmatch(value.strip())):
            first, second, third = map(int, match.groups())
            if first > 24 or third > 60:
                return "date"
            if not first or not second or min(first, second) > 12 or second > 31:
                return "clock"
    return None


def _fields(spelling: Spelling, cells: Cells, order: Callable[[], str | None]) -> tuple[Array, Array, Array]:
    """Give the year, the month and the day."""
    year = spelling.number("year")
    if not spelling.text("first"):
        return year, spelling.month(), spelling.number("day", 1)
    first, other = spelling.number("first"), spelling.number("other")
    settled = order()
    if settled is None and (unclear := (first != other) & (first <= 12) & (other <= 12)).any():
        raise cells.error(
            spelling.rows[unclear.argmax()],
            "is ambiguous: no row shows whether the day or the month comes first; "
            + setting('`dates = "day_first"`', '`dates = "month_first"`'),
        )
    if settled == "year_first":
        return first, other, year
    return (year, other, first) if settled == "day_first" else (year, first, other)


def _dates(spelling: Spelling, year: Array, month: Array, day: Array) -> Array:
    if spelling.text("week"):
        return _week_dates(year, spelling.number("week"), day)
    if len(spelling.text("year")) == 2:
        year += np.where(year < _CENTURY_PIVOT, 2000, 1900)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid = (year >= 1000) & (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    if spelling.match.groupdict().get("short") is not None:
        valid &= (year >= 1700) & (year < 2200)  # other numbers of six or ten digits are counts or Unix times
    return np.where(valid, dates, _NO_TIME)


def _week_dates(year: Array, week: Array, weekday: Array) -> Array:
    """In ISO 8601, Monday is day 1, and a week belongs to the year of its Thursday."""
    years = (year - 1970).astype("datetime64[Y]")
    thursdays = np.busday_offset(years.astype("datetime64[D]"), week - 1, roll="forward", weekmask="Thu")
    valid = (thursdays.astype("datetime64[Y]") == years) & (weekday >= 1) & (weekday <= 7)
    return np.where(valid, thursdays + (weekday - 4).astype("timedelta64[D]"), _NO_TIME)


def _clock(spelling: Spelling) -> Array:
    hour, minute, second = (spelling.number(field) for field in ("hour", "minute", "second"))
    valid = (minute < 60) & (second <= 60) & ((hour < 24) | ((hour == 24) & (minute + second == 0)))
    if half := spelling.text("half"):
        valid &= (hour <= 12) | (half == "p")
        hour = hour % 12 + (12 if half == "p" else 0)
    fraction = spelling.number("fraction") * 10 ** (6 - len(spelling.text("fraction")))
    clock = (((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction).astype("timedelta64[us]")
    return np.where(valid, clock, np.timedelta64("NaT", "us"))


def _complaint(text: str, name: str, order: Callable[[], str | None]) -> str:
    if is_number(text):
        column = name if name.isidentifier() else "c"
        return (
            f"is a plain number, not a date; for hours, months or other counts use `integers({column}, lo, hi)`, "
            "and write serial dates as 2024-03-01 14:30"
        )
    if is_time_of_day(text):
        return "is a time of day with no date, which only `hour(...)` can use; name the column that has the dates"
    if (shown := order_shown([text])) and (settled := order()) and shown != settled:
        return (
            f"has the {shown.replace('_', ' ')}, but the column is read {settled.replace('_', ' ')}; correct it, or "
            + setting(f'`dates = "{shown}"`')
        )
    return "is not a date; write it as 2024-03-01 or 2024-03-01 14:30, or empty the cell to leave the row out"


def order_shown(values: Iterable[object]) -> str | None:
    """Tell whether the day or the month comes first in the first cell that can be read only one way."""
    shown = []
    for spelling in spellings([value.strip() for value in values if isinstance(value, str)]):
        first, other = spelling.number("first"), spelling.number("other")
        for order, day, month in (("day_first", first, other), ("month_first", other, first)):
            shown += [(row, order) for row in spelling.rows[(day > 12) & (day <= 31) & (month <= 12)][:1]]
    return min(shown)[1] if shown else None


def is_time(value: object) -> bool:
    if isinstance(value, str):
        return any(spelling.text("year") for spelling in spellings([value.strip()]))
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def is_date(value: object) -> bool:
    """Tell whether a cell can only be a time, unlike 20240301."""
    return not is_number(value) and is_time(value)


def is_time_of_day(value: object) -> bool:
    if isinstance(value, str):
        return any(not s.text("year") and not np.isnat(_clock(s)[0]) for s in spellings([value.strip()]))
    return isinstance(value, datetime.time)


def is_week(value: object) -> bool:
    return isinstance(value, str) and any(spelling.text("week") for spelling in spellings([value.strip()]))


def from_days(days: Array) -> Array:
    """Invert `to_days`."""
    return np.round(days * 86_400e6).astype("datetime64[us]")


def to_days(times: Array) -> Array:
    """Give days since 1970, NaN where missing."""
    return (times - np.datetime64(0, "us")) / np.timedelta64(1, "D")

"""Factors read off a date or a time."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.data.strata.base import STRATA, Axis, Stratifier
from stratdsl.data.table import Table
from stratdsl.errors import quote
from stratdsl.numerics.arrays import Array


class Calendar(Stratifier):
    """A field of the clock time as written."""

    kind = Kind.TIME
    span: ClassVar[range]  # of its levels
    field: ClassVar[Any]  # the function that gives it from a `pandas.DatetimeIndex`

    @property
    def size(self) -> int:
        return len(self.span)

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        return Axis(name, self, tuple(map(str, self.span)))

    def locate(self, values: Array, axis: Axis) -> Array:
        return np.asarray(type(self).field(pd.DatetimeIndex(values)), np.intp) - self.span.start


@STRATA.register("hour")
class Hour(Calendar):
    """24 levels, from 0. The column may hold times of day with no date."""

    field, span, loose = attrgetter("hour"), range(24), True

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        if not any(training.scan(self.has_clock)):
            notes.append(
                f"{quote(self.c)} has no time of day, so every training row is in hour 0 of {quote(name)}; "
                "if the hour is in a column of its own, use `integers(...)` on that"
            )
        return super().learn(name, training, notes)


def _factor(
    name: str, field: Callable[[pd.DatetimeIndex], Any], first: int, count: int, remark: str = "", names: str = ""
) -> type[Calendar]:
    meaning, span = f"{count} levels, from {first}{remark}.", range(first, first + count)
    return STRATA.variant(name, Calendar, meaning, field=field, span=span, level_names=tuple(names.split()))


def _day_of_quarter(times: pd.DatetimeIndex) -> Array:
    days = times.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.int64)
    return (days - (months - months % 3).astype("datetime64[M]")).astype(np.int64) + 1


_WEEKDAYS, _MONTHS = "Mon Tue Wed Thu Fri Sat Sun", "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
Weekday = _factor("weekday", attrgetter("day_of_week"), 0, 7, ", which is Monday, and is shown as `Mon`", _WEEKDAYS)
Week = _factor("week", lambda times: times.isocalendar().week, 1, 53, ": the ISO week")
Month = _factor("month", attrgetter("month"), 1, 12, ", which is shown as `Jan`", _MONTHS)
DayOfYear = _factor("day_of_year", attrgetter("day_of_year"), 1, 366, ": the ordinal day")
DayOfMonth = _factor("day_of_month", attrgetter("day"), 1, 31)
DayOfQuarter = _factor("day_of_quarter", _day_of_quarter, 1, 92, " on the first of January, April, July and October")
Quarter = _factor("quarter", attrgetter("quarter"), 1, 4)


@STRATA.register("year")
class Year(Calendar):
    """Every year from the training rows' first to their last. A year beyond those falls in the nearer of the two."""

    field, span = attrgetter("year"), range(1)

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        years = training.gather(lambda block: np.unique(pd.DatetimeIndex(self.values(block)).year))
        return Axis(name, self, tuple(map(str, range(years.min(), years.max() + 1))))

    def locate(self, values: Array, axis: Axis) -> Array:
        return np.clip(super().locate(values, axis) - int(axis.levels[0]), 0, len(axis.levels) - 1)

"""Factors read off a date or a time."""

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
    first: ClassVar[int] = 1
    count: ClassVar[int]
    attribute: ClassVar[str]  # of pandas' times

    def field(self, times: pd.DatetimeIndex) -> Any:
        return getattr(times, self.attribute)

    @property
    def size(self) -> int:
        return self.count

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        return Axis(name, self, tuple(map(str, range(self.first, self.first + self.count))))

    def locate(self, values: Array, axis: Axis) -> Array:
        return np.asarray(self.field(pd.DatetimeIndex(values)), np.intp) - self.first


@STRATA.register("hour")
class Hour(Calendar):
    """24 levels, from 0. The column may hold times of day with no date."""

    attribute, first, count, loose = "hour", 0, 24, True

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        if not any(training.scan(self.has_clock)):
            notes.append(
                f"{quote(self.c)} has no time of day, so every training row is in hour 0 of {quote(name)}; "
                "if the hour is in a column of its own, use `integers(...)` on that"
            )
        return super().learn(name, training, notes)


@STRATA.register("weekday")
class Weekday(Calendar):
    """7 levels. Monday is 0, and is shown as `Mon`."""

    attribute, first, count = "day_of_week", 0, 7
    level_names = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@STRATA.register("week")
class Week(Calendar):
    """53 levels, from 1: the ISO week."""

    count = 53

    def field(self, times: pd.DatetimeIndex) -> Any:
        return times.isocalendar().week


@STRATA.register("month")
class Month(Calendar):
    """12 levels, from 1, which is shown as `Jan`."""

    attribute, count = "month", 12
    level_names = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@STRATA.register("day_of_year")
class DayOfYear(Calendar):
    """366 levels, from 1: the ordinal day."""

    attribute, count = "day_of_year", 366


@STRATA.register("day_of_month")
class DayOfMonth(Calendar):
    """31 levels, from 1."""

    attribute, count = "day", 31


@STRATA.register("day_of_quarter")
class DayOfQuarter(Calendar):
    """92 levels, from 1 on the first of January, April, July and October."""

    count = 92

    def field(self, times: pd.DatetimeIndex) -> Any:
        days = times.to_numpy().astype("datetime64[D]")
        months = days.astype("datetime64[M]").astype(np.int64)
        return (days - (months - months % 3).astype("datetime64[M]")).astype(np.int64) + 1


@STRATA.register("quarter")
class Quarter(Calendar):
    """4 levels, from 1."""

    attribute, count = "quarter", 4


@STRATA.register("year")
class Year(Calendar):
    """Every year from the training rows' first to their last. A year beyond those falls in the nearer of the two."""

    attribute, count = "year", 1

    def learn(self, name: str, training: Table, notes: list[str]) -> Axis:
        years = training.gather(lambda block: np.unique(pd.DatetimeIndex(self.values(block)).year))
        return Axis(name, self, tuple(map(str, range(years.min(), years.max() + 1))))

    def locate(self, values: Array, axis: Axis) -> Array:
        years = super().locate(values, axis) + self.first
        return np.clip(years - int(axis.levels[0]), 0, len(axis.levels) - 1)

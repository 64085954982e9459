"""How the rows are laid out: long or wide, in time or not, in groups or not. The split follows from that."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stratdsl.data.columns import Kind
from stratdsl.starter.survey import CODE, Field, words

_FEWEST = 20  # rows to split, times to order by, and groups to deal out
CLOCK = re.compile(r"(?i)t|time\w*|date|year|yr|day|week|period|step|epoch|seconds?|time ?\(\w+\)")
# The names of a date's parts, by how many of each a year has. `MM` is the month, and `mm` the minute.
_PARTS = {1: "#?year|#?yr|#?y{2,4}", 4: "quarter", 12: "month|mo|(?-i:MM)", 53: "week", 372: "day|dy|dd"}
_PARTS |= {8928: "hour|hr|hh", 535680: "minute|mn|(?-i:mm)"}
SERIES = words("ticker|symbol|permno|asset|stock|fund|currency|variable|series|sensor|channel|indicator|file")
_UNIT = words("id|subject|patient|participant|person|household")


@dataclass(frozen=True)
class TableShape:
    time: Field | None = None
    series: bool = False  # whether each time comes once, within any group
    group: Field | None = None  # of a series; or without times, whose rows are held out together
    fold: Field | None = None  # which labels the file's own split
    parts: tuple[Field, ...] = ()  # the columns that a derived time is made of

    @staticmethod
    def of(columns: list[Field], rows: int, years_are_levels: bool) -> "TableShape":
        fields = [column for column in columns if column.present.mean() >= 0.8]
        labels = [column for column in fields if column.kind is Kind.LABEL]
        fold = next((column for column in labels if (column.values.str.casefold() == "train").any()), None)
        keys = [column for column in fields if column is not fold and (column in labels or _numbers_groups(column))]
        times = [(time, parts) for time, parts in _times(fields) if time.distinct >= _FEWEST or _is_step(time)]
        dates = [(time, parts) for time, parts in times if time.kind is Kind.TIME or len(parts) > 2]
        for time, parts in dates if years_are_levels else times:
            panels = [key for key in keys if key not in (time, *parts) and rows >= 0.3 * time.distinct * key.distinct]
            for group in [None, *panels]:
                pairs = pd.DataFrame({"time": time.values, "group": group.values if group else 0})
                if pairs.dropna().duplicated().mean() <= 0.02:
                    return TableShape(time, True, group, fold, parts)
        if dates:
            return TableShape(dates[0][0], fold=fold, parts=dates[0][1])
        if not (fold or years_are_levels) and _in_order_of_time(fields):
            return TableShape(next((column for column in fields if column.is_counter), None), True)
        units = (key for key in keys if _UNIT.search(key.name) and max(_FEWEST, rows / 50) <= key.distinct <= rows / 2)
        return TableShape(group=None if fold or years_are_levels else next(units, None), fold=fold)

    def earlier(self, values: pd.DataFrame) -> pd.DataFrame:
        """Return each cell's latest earlier value within its series."""
        groups = self.group.values if self.group else pd.Series(0, values.index)
        ordered = values.loc[self.time.values.sort_values().index] if self.time else values
        return ordered.groupby(groups, observed=True).ffill().groupby(groups, observed=True).shift().sort_index()

    def lagged(self, column: Field, expression: str = "lag({})") -> Field:
        values = self.earlier(column.values.to_frame()).iloc[:, 0]
        return Field(column.name, values, expression=expression.format(column.term))

    def persistence(self, values: pd.DataFrame) -> pd.Series:
        """Return each column's rank correlation with its earlier value, which is 0 unless the rows are a series."""
        if not self.series:
            return pd.Series(0.0, values.columns)
        ranks = values.groupby(self.group.values, observed=True).rank(pct=True) if self.group else values.rank()
        with np.errstate(all="ignore"):
            return ranks.corrwith(self.earlier(ranks)).fillna(0)

    def statements(self, rows: int) -> list[str]:
        by = f", by = {self.group.term}" if self.group else ""
        return [f"order time({self.time.term}{by})" if self.series and self.time else "", *self._split(rows)]

    def _split(self, rows: int) -> list[str]:
        fractions = "train = 0.6, validate = 0.2, test = 0.2"
        if self.fold:
            return ["# The file has its own split.", f"split column({self.fold.term})"]
        if rows < _FEWEST:
            return ["# There are too few rows to hold any out, so there is no `split`."]
        if self.group and self.group.distinct >= _FEWEST and (not self.time or _is_step(self.time)):
            return ["# The rows of a group are held out together.", f"split groups({self.group.term}, {fractions})"]
        if self.time:
            why = "# The latest rows are held out, since a random split flatters data in time."
            return [why, f"split chronological({self.time.term}, {fractions})"]
        if self.series:
            why = "# The rows seem to be in order of time. Number them, and use `split chronological` instead."
            return [why, f"split random({fractions})"]
        return ["# To judge forecasts of later rows, use `split chronological` instead.", f"split random({fractions})"]


def _in_order_of_time(fields: list[Field]) -> bool:
    """Say whether rows without times seem to be a series: each is like the last, though no column has sorted them."""
    others = [column for column in fields if not column.is_counter]
    numbers = [column.values for column in others if column.is_real and column.distinct >= 50]
    steps = [(column.values if column.is_real else column.values.factorize()[0]) for column in others]
    is_sorted = any(min((np.diff(x) < 0).mean(), (np.diff(x) > 0).mean()) < 0.05 for x in steps)
    return bool(numbers) and not is_sorted and bool(np.median([x.rank().autocorr() for x in numbers]) > 0.9)


def _is_step(column: Field) -> bool:
    """Say whether it counts the rows of each group, and is no time that the groups share."""
    return column.is_counter and not (column.is_identifier or CODE.search(column.name) or CLOCK.fullmatch(column.name))


def _numbers_groups(column: Field) -> bool:
    """Say whether its numbers could name groups: by the column's name, or since each fills one run of rows."""
    in_runs = column.is_whole and (column.values.diff() != 0).sum() == column.distinct and not CODE.search(column.name)
    return in_runs or (column.is_whole and bool(column.is_identifier or _UNIT.search(column.name)))


def _times(fields: list[Field]) -> Iterator[tuple[Field, tuple[Field, ...]]]:
    """Yield whatever could be the time, the likeliest first, with the columns that it is derived from."""
    dates = [column for column in fields if column.kind is Kind.TIME and not column.loose]
    clocks = [column for column in fields if column.kind is Kind.TIME and column.loose]
    for day, clock in zip(dates, clocks, strict=False):
        joined = day.values.dt.normalize() + (clock.values - clock.values.dt.normalize())
        yield Field(day.name, joined, expression=f"datetime({day.term}, {clock.term})"), (day, clock)
    yield from ((column, ()) for column in dates)
    whole = [column for column in fields if column.is_whole]
    parts = {count: part for count, name in _PARTS.items() for part in whole if re.fullmatch(name, part.name, re.I)}
    if len(parts) > 1 and (1 in parts or 372 in parts):
        term = " + ".join(f"{part.term} / {count}".removesuffix(" / 1") for count, part in parts.items())
        years = sum(part.values / count for count, part in parts.items())
        yield Field("time", years, expression=term), tuple(parts.values())
    for column in fields:
        # A column called `time` may be a duration. A clock runs one way, but for a jump back at each new series.
        if column.is_real and CLOCK.fullmatch(column.name):
            steps = column.values.diff()
            if column.name.casefold() in ("year", "date") or min((steps < 0).mean(), (steps > 0).mean()) < 0.06:
                yield column, ()
        elif _is_step(column):
            yield column, ()

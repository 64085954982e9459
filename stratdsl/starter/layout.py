"""How the rows are laid out: long or wide, in time or not, in groups or not. The split follows from that."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Kind
from stratdsl.data.readers.times import to_days
from stratdsl.data.splits import SPLIT, TRAIN, ByColumn, Chronological, Groups, Random, Split
from stratdsl.data.table import LocalTable
from stratdsl.numerics.arrays import Array
from stratdsl.starter.survey import Field, Survey
from stratdsl.starter.syntax import comment, words

FEWEST_TO_SPLIT = 20
_FEWEST_TIMES = 20
_MOST_SERIES = 400  # that are reshaped
_FRACTIONS = 0.6, 0.2, 0.2
CLOCK = re.compile(r"(?i)t|time\w*|date|year|yr|day|week|period|step|epoch|seconds?|time ?\(\w+\)")
_WITHIN_YEAR = {"quarter": 4, "month": 12, "week": 53}
_CALENDAR = {"month": 12, "day": 31, "hour": 24, "minute": 60}
_SERIES = words("ticker|symbol|permno|asset|stock|fund|currency|variable|series|sensor|channel|indicator")
_VALUES = [words(name) for name in ("ret|returns?", r"adj\w*[ ._]?close|adjusted", "close", "price|prc", "value")]
_UNIT = words("id|subject|patient|participant|person|household")


@dataclass(frozen=True)
class Layout:
    rows: int
    time: Field | None = None
    series: bool = False  # whether each time comes once, within any group
    group: Field | None = None  # of a series; or without times, whose rows are held out together
    fold: Field | None = None  # which labels the file's own split
    parts: tuple[Field, ...] = ()  # the columns that a derived time is made of

    @property
    def used(self) -> list[Field]:
        return [own for own in (self.time, self.group, self.fold, *self.parts) if own]

    @cached_property
    def clock(self) -> Array:
        """Each row's time as a number, in days for a date. Without times, its position."""
        if self.time is None:
            return np.arange(self.rows, dtype=float)
        return to_days(self.time.values.to_numpy()) if self.time.kind is Kind.TIME else self.time.values.to_numpy()

    def along(self, values: pd.DataFrame, function: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
        """The function of each series in its order of time, put back in the file's order."""
        order = np.argsort(self.clock, kind="stable")[: np.isfinite(self.clock).sum()]
        ordered = values.iloc[order]
        parts = [own for _, own in ordered.groupby(self.group.codes[order])] if self.group else [ordered]
        return pd.concat(map(function, parts)).reindex(values.index)

    def earlier(self, values: pd.DataFrame) -> pd.DataFrame:
        return self.along(values, pd.DataFrame.shift)

    @cached_property
    def _split(self) -> tuple[Split, Array | None, str, str] | None:
        """The split, the values that it reads, its call up to the fractions, and the reason."""
        if self.fold:
            return ByColumn(""), self.fold.values.array, f"column({self.fold.term}", "The file has its own split."
        if self.rows < FEWEST_TO_SPLIT:
            return None
        if self.time:
            why = "The latest rows are held out, since a random split flatters data in time."
            return Chronological("", *_FRACTIONS), self.clock, f"chronological({self.time.term}, ", why
        if self.group:
            labels = pd.Categorical(self.group.values.map(lambda own: str(own).removesuffix(".0"), na_action="ignore"))
            why = f"Rows with the same {self.group.name} are held out together."
            return Groups("", *_FRACTIONS), labels, f"groups({self.group.term}, ", why
        why = "The rows are dealt at random. To judge forecasts of later rows, use `split chronological` instead."
        return Random(*_FRACTIONS), None, "random(", why

    @cached_property
    def placed(self) -> Array:
        """The rows that have the cells which order and split them."""
        return np.logical_and.reduce([np.ones(self.rows, bool), *(own.present for own in self.used)])

    def training(self, usable: Array) -> Array:
        """The rows that the model's split will label `train`, if these are the ones that it can use."""
        training = usable & self.placed
        if self._split is None or not training.any():
            return training
        split, values = self._split[:2]
        block = Block({split.column: values} if split.column else {}, np.arange(self.rows), "").select(training)
        table = split.assign(LocalTable.spool([block]))[0]
        training[training.copy()] = np.concatenate(list(table.scan(lambda own: own.values[SPLIT]))) == 0
        return training

    def statements(self, ordered: bool) -> list[str]:
        """`ordered` says whether the model reads earlier rows."""
        lines = []
        if self.series and self.time and (ordered or not self.fold):
            within = f", for each {self.group.name}" if self.group else ""
            lines += comment(f"The rows are a series in time{within}.")
            lines.append(f"order time({self.time.term}{f', by = {self.group.term}' if self.group else ''})")
        if self._split is None:
            return [*lines, *comment("There are too few rows to hold any out, so there is no `split`.")]
        call, why = self._split[2:]
        fractions = "" if self.fold else "train = {}, validate = {}, test = {}".format(*_FRACTIONS)
        lines += comment(why) + comment("`train` rows are fitted, `validate` chooses the weights, and `test` judges.")
        return [*lines, f"split {call}{fractions})"]


def lay_out(found: Survey, reserved: Collection[Field] = (), dated: bool = False) -> Layout:
    """The `reserved` columns are modelled. With `dated`, only dates count as times, and a year is left as a factor."""
    fields = [own for own in [*found.fields, *found.identifiers] if own not in reserved and own.present.mean() >= 0.8]
    fold = next((own for own in fields if _labels_a_split(own)), None)
    keys = [own for own in fields if own is not fold and _may_group(own, found)]
    times = [(time, parts) for time, parts in _times(fields, dated) if time.distinct >= _FEWEST_TIMES]
    if found.rows >= FEWEST_TO_SPLIT:
        for time, parts in times:
            for group in [None, *(key for key in keys if key is not time and key not in parts)]:
                if _repeats(time, group) <= 0.02 and (group is None or _is_panel(time, group)):
                    return Layout(found.rows, time, True, group, fold, parts)
    for time, parts in times:
        if (time.kind is Kind.TIME or parts[2:]) and time.known.value_counts(normalize=True).max() <= 0.1:
            return Layout(found.rows, time, fold=fold, parts=parts)
    units = (
        key for key in keys if _UNIT.search(key.name) and max(20, found.rows / 50) <= key.distinct <= found.rows / 2
    )
    return Layout(found.rows, group=None if fold else next(units, None), fold=fold)


def _labels_a_split(column: Field) -> bool:
    few = column.kind is Kind.LABEL and column.distinct <= 10
    return few and TRAIN in {label.casefold() for label in column.known.unique()}


def _may_group(column: Field, found: Survey) -> bool:
    return column.kind is Kind.LABEL or column in found.identifiers or (column.is_whole and _named_key(column))


def _named_key(column: Field) -> bool:
    return bool(_SERIES.search(column.name) or _UNIT.search(column.name) or re.search("(?i)site|station", column.name))


def _times(fields: list[Field], dated: bool) -> Iterator[tuple[Field, tuple[Field, ...]]]:
    """Whatever could be the time, the likeliest first, with the columns that it is derived from."""
    dates = [own for own in fields if own.kind is Kind.TIME and not own.loose]
    clocks = [own for own in fields if own.kind is Kind.TIME and own.loose]
    if dates and clocks:
        day, clock = dates[0], clocks[0]
        joined = day.values.dt.normalize() + (clock.values - clock.values.dt.normalize())
        yield Field(day.name, Kind.TIME, joined, expression=f"datetime({day.term}, {clock.term})"), (day, clock)
    yield from ((own, ()) for own in dates)
    yield from _calendar_dates(fields)
    for own in (own for own in fields if not dated and own.is_real and CLOCK.fullmatch(own.name)):
        # A column called `time` may be a duration. A clock runs one way, but for a jump back at each new series.
        steps = np.diff(own.known.to_numpy())
        if own.name.casefold() in ("year", "date") or min((steps < 0).mean(), (steps > 0).mean()) < 0.06:
            yield own, ()
        for part in fields if own.name.casefold() == "year" and own.is_whole else ():
            if (count := _WITHIN_YEAR.get(part.name.casefold())) and part.is_whole:
                yield _refined(own, part, count), (own, part)


def _refined(years: Field, part: Field, per_year: int) -> Field:
    """A time in years, with a smaller unit added to it."""
    term = f"{years.term} + {part.term} / {per_year}"
    return Field(years.name, Kind.NUMBER, years.values + part.values / per_year, expression=term)


def _calendar_dates(fields: list[Field]) -> Iterator[tuple[Field, tuple[Field, ...]]]:
    """Columns for the year, month and day, and perhaps the hour and minute, as a number of years."""
    whole = {own.name.casefold(): own for own in fields if own.is_whole}
    if not (year := whole.get("year")):
        return
    time, parts, per_year = year, [year], 1
    for name, count in _CALENDAR.items():
        if not (part := whole.get(name)) or not part.known.between(0, count).all():
            break
        per_year *= count
        time = _refined(time, part, per_year)
        parts.append(part)
    if parts[2:]:
        yield time, tuple(parts)


def _repeats(time: Field, group: Field | None) -> float:
    """The share of rows whose time an earlier row of the group has too."""
    keys = time.codes + (time.distinct + 1) * group.codes if group else time.codes
    return float(pd.Series(keys[time.present]).duplicated().mean())


def _is_panel(time: Field, group: Field) -> bool:
    return len(time.known) >= max(0.3 * time.distinct, 5) * group.distinct


def long_table(found: Survey, layout: Layout) -> tuple[Field, Field, Field] | None:
    """The times, labels and values of a table that has a row for each cell of several series."""
    time, label = layout.time, layout.group
    if not (time and label) or time.expression or layout.fold or _repeats(time, label) or label.distinct > _MOST_SERIES:
        return None
    numbers = [own for own in found.fields if own.kind is Kind.NUMBER and own not in layout.used and not own.is_code]
    if _SERIES.search(label.name):
        numbers = [own for pattern in _VALUES for own in numbers if pattern.search(own.name)][:1] or numbers
    elif time.distinct < 10 * label.distinct:  # too short for a covariance, so the label is better as a factor
        return None
    return (time, label, numbers[0]) if len(numbers) == 1 else None

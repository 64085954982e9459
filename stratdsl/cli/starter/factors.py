"""The factors that a file's columns suggest."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from stratdsl.cli.starter.survey import Field, Survey
from stratdsl.data.columns import Kind

_MOST_LEVELS = 60
_CODE = re.compile(r"(?i)(^|[\W_])(bin|quantile|decile|bucket|regime|year|month|week|weekday|day|hour|hh|hr)($|[\W_])")


@dataclass(frozen=True)
class Factor:
    name: str
    field: Field
    call: str
    graph: str
    arguments: tuple[int, ...] = ()


def days_spanned(column: Field) -> int:
    return int((column.known.max() - column.known.min()).days)


def is_code(column: Field, rows: int) -> bool:
    """Whether its numbers look like labels for conditions, rather than measurements."""
    few = column.distinct <= min(12, rows / 5)
    return column.is_whole and (
        column.loose or few or (bool(_CODE.search(column.name)) and column.distinct <= min(366, rows / 2))
    )


def suggested(found: Survey) -> list[Factor]:
    """The likeliest first: the calendar, codes that are named as such, labels, and other codes."""
    fields = [column for column in found.fields if column.present.mean() >= 0.8]
    times = [column for column in fields if column.kind is Kind.TIME and not column.loose]
    labels = [
        Factor(column.name, column, "categories", "complete")
        for column in fields
        if column.kind is Kind.LABEL and column.distinct <= min(_MOST_LEVELS, found.rows / 2)
    ]
    codes = [numeric(column, found) for column in fields if is_code(column, found.rows)]
    codes.sort(key=lambda factor: -factor.field.distinct)
    calendar = list(_calendar(times[0])) if times else []
    clocks = [column for column in fields if column.kind is Kind.TIME and column.loose]
    if clocks and clocks[0].known.dt.hour.nunique() > 3 and all(factor.call != "hour" for factor in calendar):
        calendar.insert(0, Factor("hour", clocks[0], "hour", "cycle"))
    if calendar:  # which such columns most likely repeat
        codes = [factor for factor in codes if not re.fullmatch(r"(?i)year|month|week|day|hour", factor.name)]
    named = [factor for factor in codes if _CODE.search(factor.name)]
    return [*calendar, *named, *labels, *(factor for factor in codes if factor not in named)]


def _calendar(column: Field) -> Iterator[Factor]:
    times, days = column.known.dt, days_spanned(column)
    seasonal = days >= 300 and times.month.nunique() > 2
    if seasonal:
        yield Factor("month", column, "month", "cycle")
    if times.hour.nunique() > 3:
        yield Factor("hour", column, "hour", "cycle")
    if not seasonal and days >= 14 and times.day_of_week.nunique() > 2:
        yield Factor("weekday", column, "weekday", "cycle")


def numeric(column: Field, found: Survey) -> Factor:
    low, high = int(column.known.min()), int(column.known.max())
    # A row outside `integers` is an error, so it needs every row to have been seen.
    few = high - low < min(_MOST_LEVELS, 3 * column.distinct)
    if column.is_whole and (column.loose or (found.complete and few)):
        return Factor(column.name, column, "integers", "path", (low, high))
    count = max(2, min(10, found.rows // 20, column.distinct))
    return Factor(column.name, column, "quantiles", "path", (count,))

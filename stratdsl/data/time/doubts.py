"""The warnings where "earlier" is in doubt. `series` is the text of a column that reads earlier rows."""

import contextlib
import re
from collections.abc import Callable
from itertools import islice

from stratdsl.data.columns import Column
from stratdsl.data.readers import Source
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.frames import FrameTable
from stratdsl.data.readers.names import as_argument
from stratdsl.data.readers.table import RowSpan
from stratdsl.data.readers.times import is_date
from stratdsl.data.table import RowCounts, Table
from stratdsl.data.time.order import BACKWARD, FORWARD, REPEATED, Order, survey
from stratdsl.errors import StratError, plural, quote


def doubt_repeats(steps: RowCounts, order: Order, series: str) -> list[str]:
    if not steps.counts[REPEATED]:
        return []
    repeats, time = "repeats within a group" if order.by else "repeats", as_argument(str(order.time))
    return [
        f"{steps.places[REPEATED]}: {quote(order.time)} {repeats} ({plural(steps.counts[REPEATED], 'row')} in all), "
        f"so {quote(series)} reads rows of the same time, in the file's order; if the rows are of several series, "
        f"name them with `order time({time}, by = ...)`"
    ]


def doubt_file_order(source: Source, series: str | None, read: Callable[[list[Column]], Table]) -> list[str]:
    """Warn if a model names no time, although the source has times and none of them runs forwards.

    The model does not ask for these columns, so they are read apart, and a cell that is no time is no error.
    """
    if series is None:
        return []
    doubts = []
    frames = (table.unnamed_times for table in source.tables if isinstance(table, FrameTable))
    if (index := next(frames, None)) is not None:
        if index.is_monotonic_increasing and index.is_unique:
            return []
        doubts.append(
            f"the times in the index of {source.name} run backwards or repeat, but {quote(series)} follows the "
            'rows\' order; name the index with `rename_axis("date")`, and write `order time(date)`'
        )
    for name, certain in _time_columns(source).items():
        order = Order(name)
        with contextlib.suppress(StratError):
            steps, _ = survey(read(order.columns), order)
            counts = steps.counts
            if counts[FORWARD] and not counts[BACKWARD] + counts[REPEATED]:
                return []
            if counts[BACKWARD] and (certain or not counts[FORWARD]):
                doubts.append(
                    f"{steps.places[BACKWARD]}: {quote(name)} runs backwards ({plural(counts[BACKWARD], 'row')} in "
                    f"all), but {quote(series)} follows the file's order, so it may read later rows; write "
                    f"`order time({as_argument(name)})`, with `by = ...` if the rows are of several series"
                )
            elif certain and counts[FORWARD]:
                doubts += doubt_repeats(steps, order, series)
    return doubts[:1]


def _time_columns(source: Source, most: int = 4) -> dict[str, bool]:
    """Find the columns that look like times, each with whether it is certain: numbers under `day` may wrap round."""
    table, certain, possible = source.tables[0], {}, {}
    for batch in islice(table.batches(RowSpan(table.size), range(len(table.header)), glance=True), 1):
        for name, cells in zip(table.header, batch.cells.values(), strict=True):
            sample = [cell for cell in cells[:20] if not is_missing(cell)]
            if (sample and all(map(is_date, sample))) or re.fullmatch(r"(?i)(.*[ _])?(date|datetime|timestamp)", name):
                certain[name] = True
            elif re.fullmatch(r"(?i)t|time|year|month|week|day|period", name):
                possible[name] = False
    return dict(islice((certain | possible).items(), most))

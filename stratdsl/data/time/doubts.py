"""The warnings where "earlier" is in doubt. `series` is the text of a column that reads earlier rows."""

import contextlib
import re
from collections.abc import Callable

from stratdsl.data.columns import Column
from stratdsl.data.readers import Source
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.frames import FrameTable
from stratdsl.data.readers.numbers import is_number
from stratdsl.data.readers.times import is_time
from stratdsl.data.table import Table
from stratdsl.data.time.order import BACKWARD, FORWARD, REPEATED, Order, Steps, survey
from stratdsl.errors import StratError, plural, quote


def doubt_repeats(steps: Steps, order: Order, series: str) -> list[str]:
    if not steps.counts[REPEATED]:
        return []
    return [
        f"{steps.places[REPEATED]}: {quote(order.time)} repeats{' within a group' * bool(order.by)} "
        f"({plural(steps.counts[REPEATED], 'row')} in all), so {quote(series)} reads rows of the same time, in the "
        f"file's order; if the rows are of several series, name them with `order time({_written(order)}, by = ...)`"
    ]


def _written(order: Order) -> str:
    """The time column as a model would name it."""
    return order.time if order.time and order.time.isidentifier() else f'"{order.time}"'


def doubt_file_order(source: Source, series: str | None, read: Callable[[list[Column]], Table]) -> list[str]:
    """For a model that names no time: a warning if the source has times, and none of them runs forwards.

    The model does not ask for these columns, so they are read apart, and a cell that is no time is no error.
    """
    if series is None:
        return []
    doubts = []
    frames = (part.table.unnamed_times for part in source.partitions() if isinstance(part.table, FrameTable))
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
            steps = survey(read(order.columns), order)
            counts = steps.counts
            if counts[FORWARD] and not counts[BACKWARD] + counts[REPEATED]:
                return []
            if counts[BACKWARD] and (certain or not counts[FORWARD]):
                doubts.append(
                    f"{steps.places[BACKWARD]}: {quote(name)} runs backwards ({plural(counts[BACKWARD], 'row')} in "
                    f"all), but {quote(series)} follows the file's order, so it may read later rows; write "
                    f"`order time({_written(order)})`, with `by = ...` if the rows are of several series"
                )
            elif certain and counts[FORWARD]:
                doubts += doubt_repeats(steps, order, series)
    return doubts[:1]


def _time_columns(source: Source, most: int = 4) -> dict[str, bool]:
    """The columns that look like times, each with whether it is certain: numbers under `day` may wrap round."""
    found = {}
    for partition in source.partitions()[:1]:
        table = partition.table
        batch = next(table.batches(partition.span, range(len(table.header)), glance=True), None)
        for place, cells in batch.cells.items() if batch else ():
            name, sample = table.header[place], [cell for cell in cells[:20] if not is_missing(cell)]
            dates = bool(sample) and all(not is_number(cell) and is_time(cell) for cell in sample)
            if dates or re.fullmatch(r"(?i)(.*[ _])?(date|datetime|timestamp)", name):
                found[name] = True
            elif re.fullmatch(r"(?i)t|time|year|month|week|day|period", name):
                found[name] = False
    return dict(sorted(found.items(), key=lambda item: not item[1])[:most])

"""Columns that have a usual reading, but whose first rows look more like another."""

import re
from collections.abc import Iterator, Sequence

from stratdsl.data.readers.options import FileOptions, setting
from stratdsl.errors import quote

_GROUPED, _SMALL = re.compile(r"-?[1-9]\d{0,2}\.\d{3}"), re.compile(r"-?\d{1,3}")
_SHORT_DATE = re.compile(r"(\d\d)[-/.](\d\d)[-/.](\d\d)(?![\d/.-])")


def doubts(cells: Sequence[str], options: FileOptions, dot_assumed: bool) -> Iterator[str]:
    """About one column's first cells. `dot_assumed` is whether a dot is the decimal mark only for want of any sign."""
    cells = [cell for cell in cells if cell]
    grouped = [cell for cell in cells if _GROUPED.fullmatch(cell)]
    # A writer of three decimals would give the small numbers three too.
    if dot_assumed and options.decimal is None and grouped and any(map(_SMALL.fullmatch, cells)):
        yield (
            f"unless a later row shows otherwise, {quote(grouped[0])} is read as {float(grouped[0]):g}, not as "
            f"{grouped[0].replace('.', '')}; to be sure, " + setting('`decimal = "."`', '`decimal = ","`')
        )
    dates = [found for cell in cells if (found := _SHORT_DATE.match(cell))]
    firsts, lasts = ({int(date[field]) for date in dates} for field in (1, 3))
    if options.dates is None and dates and len(firsts) < len(lasts) and max(lasts) <= 31 and max(firsts) > 12:
        yield (
            f"{quote(dates[0][0])} is read with its year last, but the first number changes the least; to be sure, "
            + setting('`dates = "year_first"`', '`dates = "day_first"`')
        )

"""Which of a table's first rows are its header, under whatever titles and above whatever units."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from stratdsl.data.readers.body import Body, Row, above_footer, extent, filled, has_values, is_rule, is_value
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.names import fold
from stratdsl.data.readers.numbers import is_number, parse_number
from stratdsl.data.readers.options import FileOptions
from stratdsl.errors import StratError

SAMPLE_ROWS = 200
_TALLEST = 6
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^#]*[/%°].*|[$€£]|deg.*|percent|count|[kcmµn]?[mgsVAWl]|[kMG]Wh?|[hk]?Pa|[kM]?Hz|pp[mb]|mbar|min|hr?|[CFK]"
    r"|UTC|GMT|USD|EUR|GBP|(?i:[ymd]{2,4}[-.][-.ymd]+.*|hh:mm.*)"
)


@dataclass(frozen=True)
class Header:
    row: int  # among the rows given; with no header, the first row of data
    names: list[str]
    fields: list[int]  # where each name stands in a row
    hits: int  # how many of the expected names it holds
    last_line: int  # the rows of data come after it
    skipped: Sequence[int] = ()  # the rows that the user should hear of
    absent: bool = False

    def body(self, rows: Sequence[Row], lines: Sequence[int], options: FileOptions) -> Body:
        """Give the rows that are surely the table's own: in a short file, the sample holds any footer too."""
        start, width = bisect_right(lines, self.last_line), self.fields[-1] + 1
        stop = next((i for i in range(start + 2, len(rows)) if lines[i] > lines[i - 1] + 1), len(rows))
        return Body([row for row in rows[start:stop] if len(row) >= width], rows[self.row], options.na_anywhere, width)


def no_header(name: str, unit: str, options: FileOptions) -> StratError:
    if line := options.header:
        return StratError(f"{name}: `header = {line}` names a {unit} that is blank or past the end; correct it")
    return StratError(f"{name} is empty; it needs a header and at least one row")


def sample_rows(options: FileOptions) -> int:
    return SAMPLE_ROWS + (options.header or 0) + (options.skip or 0)


def find_header(
    rows: Sequence[Row], lines: Sequence[int], expected: Sequence[str], options: FileOptions, aligned: bool = False
) -> Header | None:
    """Find the header among trimmed rows, of which none is blank. It is None if the stated line holds no row.

    `lines` has each row's last line. `aligned` is whether spaces separate the cells, and so split titles too.
    """
    wanted = {fold(name) for name in expected}
    if options.header:
        if options.header not in lines:
            return None
        top = index = lines.index(options.header)
    else:
        top = _by_length(above_footer(rows)) if aligned else _by_shape(rows)
        if options.header == 0 or _lacks_header(rows[top:], wanted):
            return _numbered(rows, lines, top, wanted, options)
        index = _by_names(rows, top, wanted)
    if options.skip is not None:
        last = lines[index] + options.skip
        lost = [i for i in range(index + 1, len(rows)) if lines[i] <= last and has_values(rows[i])]
        return replace(_named(rows, index, rows[index], index + 1, wanted), last_line=last, skipped=lost)
    stop = _tall_end(rows, top, options) if top < index else 0
    if index >= stop:
        top, stop = index, _tall_end(rows, index, options)
    if options.header is None:
        top = _tall_start(rows, lines, top, stop)
    names, used = _tall_names(rows, top, stop, wanted, stated=options.header is not None)
    skipped = [i for i in range(min(used) + 1, stop) if i not in used]
    return replace(_named(rows, index, names, stop, wanted), last_line=lines[stop - 1], skipped=skipped)


def _named(rows: Sequence[Row], index: int, cells: Row, stop: int, wanted: set[str], width: int = 0) -> Header:
    cells, body = cells[: width or extent(cells)], rows[stop:]
    fields = [i for i, name in enumerate(cells) if name or any(i < len(row) and row[i] for row in body)]
    return Header(index, [cells[i] or f"column_{i + 1}" for i in fields], fields, _hits(cells, wanted), 0)


def _by_names(rows: Sequence[Row], index: int, wanted: set[str]) -> int:
    """Give the row with the most of the expected names, if that is not the one at `index`."""
    hits = _hits(rows[index], wanted)
    if hits == len(wanted):
        return index
    for i, row in enumerate(rows):
        # A row of data can hold a label that the model happens to mention.
        count = _hits(row, wanted)
        if count > hits and (i < index or count > 1 or not _has_numbers(row)):
            index, hits = i, count
        if hits > 1 and i > index and _has_numbers(row):
            break
    return index


def _lacks_header(rows: Sequence[Row], wanted: set[str]) -> bool:
    """Tell whether the model names a column by its position, and the first row is like the others."""
    first = rows[0]
    if not any(cell and fold(f"column_{i}") in wanted for i, cell in enumerate(first, 1)):
        return False
    positions = len(first) > 1 and list(first) == list(map(str, range(len(first))))  # as pandas names columns
    named = _hits([cell for cell in first if is_value(cell)], wanted)
    return like_data(rows) and not named and not (positions and counts_up(rows))


def like_data(rows: Sequence[Row]) -> bool:
    """Tell whether the first row holds what the others do."""
    first, body = rows[0], Body(rows[1:], rows[0])
    if not has_values(first):
        return all(body.recurs(i, cell) for i, cell in enumerate(first) if cell)
    strays = (is_value(cell) and not body.valued(i) and body.column(i) for i, cell in enumerate(first))
    pairs = ((cell, body.column(i)) for i, cell in enumerate(first) if is_value(cell))
    unlike = (is_number(cell) != is_number(below[0]) for cell, below in pairs if below and is_value(below[0]))
    words = (not is_value(cell) and not is_missing(cell) and body.valued(i) for i, cell in enumerate(first))
    return not any(words) and not any(strays) and not any(unlike)


def counts_up(rows: Sequence[Row]) -> bool:
    """Tell whether the first row's numbers rise as names do (years, maturities, wavelengths), unlike the next rows'."""
    first, *others = ([x for cell in row if (x := parse_number(cell, ".")) is not None] for row in rows[:10])
    rising = [all(a < b for a, b in pairwise(numbers)) for numbers in (first, *others)]
    whole = [all(x.is_integer() for x in numbers) for numbers in (first, *others)]
    if len(first) < 2 or not rising[0]:
        return False
    are_positions_or_years = {b - a for a, b in pairwise(first)} == {1} and (first[0] == 0 or first[0] > 1800)
    only_first_is_whole = whole[0] and not any(whole[1:])
    rises_by_design = are_positions_or_years or len(first) > 5
    return only_first_is_whole or (rises_by_design and not all(rising[1:]))


def _numbered(rows: Sequence[Row], lines: Sequence[int], start: int, wanted: set[str], options: FileOptions) -> Header:
    """Name the columns of a table with no header, whose rows begin at or before `start`."""
    if options.skip is not None:
        start = next((i for i, line in enumerate(lines) if line > options.skip), len(rows) - 1)
    else:
        body = Body(rows[start:], rows[start], options.na_anywhere)
        # A row with many empty cells is no title.
        while start and len(rows[start - 1]) == len(rows[start]) and body.shares_cells(rows[start - 1]):
            start -= 1
    width = max(extent(row) for row in rows[start:] if len(row) == len(rows[start]))
    header = _named(rows, start, [""] * width, start, wanted, width)
    line_above = lines[start - 1] if start else 0
    last = line_above if options.skip is None else options.skip
    skipped = [i for i in range(start) if options.skip is None or has_values(rows[i])]
    return replace(header, hits=_hits(header.names, wanted), last_line=last, skipped=skipped, absent=True)


def _tall_end(rows: Sequence[Row], top: int, options: FileOptions) -> int:
    """Give the first row of data, under any units and further levels of names."""
    stop, levels = top + 1, _repeats(rows[top])
    if stop == len(rows) or (not levels and has_values(_but_ones(rows[stop]))):
        return stop
    for i in range(top + 2, min(top + _TALLEST, len(rows))):
        # The levels above a row that names the index may be numbers.
        named = levels and _names_index(rows[i]) and not any(is_value(row[0]) for row in rows[stop:i])
        if named and Body(rows[i + 1 :], rows[top], options.na_anywhere).misfits(rows[i]):
            return i + 1
    body = Body(list(map(_but_ones, rows[stop:])), rows[top], options.na_anywhere)
    for row in map(_but_ones, rows[stop : top + _TALLEST]):
        words = body.misfits(row)
        if has_values(row) or body.shares_cells(row) or (row != rows[stop] and len(words) < 2):
            break
        tall = stop > top + 1 or (top > 0 and filled(rows[top - 1]) > 1)
        index = tall and _names_index(row) and (levels or bool(words))
        # One word alone is more likely a slip in a row of data.
        one_will_do = levels or stop > top + 1 or any(map(_UNIT.fullmatch, words))
        units = len(words) >= (1 if one_will_do else 2)
        if not (units or index or is_rule(row)):
            break
        stop += 1
    return stop


def _but_ones(row: Row) -> Row:
    """Among units, 1 is that of a pure number."""
    others = set(row) - {"", "1"}
    units = "1" in row and len(others) > 1 and all(_UNIT.fullmatch(cell) and not is_value(cell) for cell in others)
    return ["" if cell == "1" else cell for cell in row] if units else row


def _tall_start(rows: Sequence[Row], lines: Sequence[int], top: int, stop: int) -> int:
    """Find the header's first row, which may be a level above `top`, or lie under a wide title."""
    under_words = top > 0 and lines[top - 1] == lines[top] - 1 and filled(rows[top - 1]) > 1
    lacks_a_level = _repeats(rows[top]) or (stop > top + 1 and _names_index(rows[stop - 1]))
    return top - 1 if under_words and lacks_a_level and not has_values(rows[top - 1]) else top


def _tall_names(rows: Sequence[Row], top: int, stop: int, wanted: set[str], stated: bool) -> tuple[Row, list[int]]:
    """Give the names that the rows from `top` to `stop` give, and the rows that gave them."""
    if stop == top + 1:
        return rows[top], [top]
    last = rows[stop - 1]
    index = [stop - 1] if stop > 2 and _names_index(last) and not any(map(_UNIT.fullmatch, last)) else []
    levels = list(range(top, stop - len(index)))
    lead = last[: extent(last)] if index else []
    # A title or a logger's line of settings is not as long as the rows.
    fitting = [i for i in levels if stop == len(rows) or len(rows[i]) == len(rows[stop])] or levels
    readings = [(rows[i][len(lead) :], [i]) for i in ([top] if stated else dict.fromkeys([*fitting, *levels]))]
    if not stated:
        width = max(extent(rows[i]) for i in fitting)
        table = [[*rows[i], *[""] * width][len(lead) : width] for i in fitting]
        joined = [(names, fitting) for names in joined_levels(table)]
        whole = not _repeats(table[0]) and all(table[0][0 if lead else 1 :])
        readings = [*readings, *joined] if whole else [*joined, *readings]
    # Units such as m and s may be the names of the model's factors too.
    if _hits(readings[0][0], wanted):
        readings[1:] = [r for r in readings[1:] if not all(map(_UNIT.fullmatch, filter(None, r[0])))]
    names, used = max(readings, key=lambda reading: _hits(reading[0], wanted))
    return [*lead, *names], [*used, *index]


def joined_levels(levels: Sequence[Row]) -> list[Row]:
    """Give names from several levels, as in `Close AAA`: without the levels that never vary, and with them."""
    full = [i for i, cell in enumerate(levels[-1]) if cell]
    levels = [*(_unmerged(level, levels[-1]) for level in levels[:-1]), levels[-1]]
    varying = [level for level in levels if len({level[i] for i in full}) > 1] or levels[:1]
    whole = [" ".join(filter(None, cells)) for cells in zip(*levels, strict=True)]
    short = [" ".join(filter(None, cells)) for cells in zip(*varying, strict=True)]
    return [[name if low and name else long for name, long, low in zip(short, whole, levels[-1], strict=True)], whole]


def _unmerged(level: Row, lowest: Row) -> Row:
    """Of merged cells, only the first has the text."""
    cells = list(level)
    for i in range(1, len(cells)):
        if lowest[i] and not cells[i]:
            cells[i] = cells[i - 1]
    return cells


def best_names(readings: Iterable[Row], expected: Sequence[str]) -> list[str]:
    """Give the first of the readings with the most of the expected names."""
    wanted = {fold(name) for name in expected}
    return list(max(readings, key=lambda names: _hits(names, wanted)))


def _names_index(row: Row) -> bool:
    """Tell whether it is like `Date,,,`, in which pandas names the index under several levels of columns."""
    return filled(row) == extent(row) <= 2 and extent(row) < len(row) and not (has_values(row) or is_missing(row[0]))


def _repeats(row: Row) -> bool:
    return len(set(row) - {""}) < filled(row)


def _by_length(rows: Sequence[Row]) -> int:
    """Give the first row that, like the two after it, is as long as most rows are."""
    length = _usual(map(len, rows))
    start = next((i for i in range(len(rows)) if all(len(row) == length for row in rows[i : i + 3])), 0)
    above = rows[start - 1] if start and has_values(rows[start]) else ()
    names_above = len(above) > 1 and abs(len(above) - length) <= 1 and not has_values(above)
    return start - 1 if names_above else start


def _by_shape(rows: Sequence[Row]) -> int:
    """Give the first row as wide as most rows are."""
    # In a short file, lines of notes can outnumber the rows.
    wide = [row for row in rows if filled(row) > 1]
    sample = wide if len(wide) > 1 else rows
    width, usual = _usual(map(extent, sample)), _usual(map(filled, sample))
    index = next((i for i, row in enumerate(rows) if extent(row) >= width and 2 * filled(row) >= usual), 0)
    # Where that row holds numbers, a row of words above it is more likely a header short of a name than a title.
    words = next((i for i in range(index, -1, -1) if not _has_numbers(rows[i])), index)
    only_numbers = all(is_number(cell) for cell in rows[index] if cell)
    fewest = usual / 2 if only_numbers else (usual + 1) / 2
    return words if filled(rows[words]) >= fewest else index


def _usual(counts: Iterable[int]) -> int:
    """Give the commonest count; of equally common ones the last, since titles come first."""
    return Counter(reversed(list(counts))).most_common(1)[0][0]


def _hits(row: Row, wanted: set[str]) -> int:
    return len(wanted.intersection(map(fold, row))) if wanted else 0


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row))

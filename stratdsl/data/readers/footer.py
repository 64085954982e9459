"""Where the first table of a text file ends, if a footer or another table follows it."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

from stratdsl.data.readers.body import LOOK_AHEAD, Body, Row
from stratdsl.data.readers.records import mask_quoted, may_have_blank_line, unix_lines

_MOST_GAPS = 200  # more blank lines than this are only spacing
_MOST_CHUNKS = 64  # that are held in memory as a possible footer


def find_footer(
    chunks: Iterable[tuple[bytes, int]], separator: bytes, after: int, body: Body, split: Callable[[bytes], list[Row]]
) -> tuple[int, Sequence[Row]] | None:
    """Give the first line past the table whose rows begin after the line `after`, and the first rows from there on.

    Only the file's last rows and those under a blank line are looked at. `split` gives the cells of whole rows.
    """

    def ends_in_row(data: bytes) -> bool:
        return any(map(body.is_row, split(data[data.rfind(b"\n", 0, -1) + 1 :])))

    blank, gaps = re.compile(rb"\n(?:[ \t" + re.escape(separator) + rb"]*\n)+"), 0
    for data, line, length in _windows(chunks, separator, ends_in_row):
        last = length == len(data)
        if not last and (gaps >= _MOST_GAPS or not blank.search(data, 0, length + 4096)):
            continue
        masked = mask_quoted(data, separator)
        starts = dict.fromkeys(_last_starts(data, masked, body, split) if last else (), False)
        for gap in blank.finditer(masked):
            if gap.start() >= length or gaps >= _MOST_GAPS:
                break
            starts[gap.end()], gaps = True, gaps + 1
        for start, under_gap in sorted(starts.items()):
            first = split(data[start : _past(masked, start, 1)])
            if first and body.is_remark(first[0], under_gap):
                number = line + data.count(b"\n", 0, start)
                rows = split(data[start : _past(masked, start, 4 * LOOK_AHEAD)])
                if number > after + 1 and body.ends_before(rows[:LOOK_AHEAD], under_gap):
                    return number, rows
    return None


def _windows(
    chunks: Iterable[tuple[bytes, int]], separator: bytes, ends_in_row: Callable[[bytes], bool]
) -> Iterator[tuple[bytes, int, int]]:
    """Give each chunk that may end in or hold a gap, joined to the next, with its first line and its own length.

    The last window always comes, and counts whole. It reaches back to a chunk that ends in a row of the table.
    """
    held: list[tuple[bytes, int]] = []
    for data, line in chunks:
        if len(held) > _MOST_CHUNKS or (len(held) > 1 and ends_in_row(held[-1][0])):
            for (first, first_line), (second, _) in pairwise(held):
                if may_have_blank_line(first, separator) or may_have_blank_line(second[:1], separator):
                    yield first + second, first_line, len(first)
            held = held[-1:]
        held.append((unix_lines(data), line))
    if held:
        data = b"".join(data for data, _ in held)
        yield data, held[0][1], len(data)


def _last_starts(data: bytes, masked: bytes, body: Body, split: Callable[[bytes], list[Row]]) -> list[int]:
    """Tell where the lines under the last row of data begin."""
    starts: list[int] = []

    def upwards() -> Iterator[Row]:
        stop = len(data)
        while start := masked.rfind(b"\n", 0, stop - 1) + 1:
            for row in split(data[start:stop])[:1]:
                starts.append(start)
                yield row
            stop = start

    count = body.count_below(upwards())
    return starts[:count]


def _past(masked: bytes, start: int, count: int) -> int:
    """Tell where the `count` rows from `start` end."""
    for _ in range(count):
        start = masked.find(b"\n", start) + 1 or len(masked)
    return start

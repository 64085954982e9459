"""Where the first table of a text file ends, if a footer or another table follows it."""

import re
from collections.abc import Callable, Iterable, Iterator

from stratdsl.data.readers.body import LOOK_AHEAD, Body, Row
from stratdsl.data.readers.records import mask_quoted, may_have_blank_line, unix_lines

_MOST_GAPS = 200  # more blank lines than this are only spacing


def find_footer(
    chunks: Iterable[tuple[bytes, int]], separator: bytes, after: int, body: Body, split: Callable[[bytes], list[Row]]
) -> tuple[int, Row] | None:
    """The first line past the table whose rows begin after the line `after`, and that line's cells.

    Only the file's last rows and those under a blank line are looked at. `split` gives the cells of whole rows.
    """
    blank, gaps = re.compile(rb"\n(?:[ \t" + re.escape(separator) + rb"]*\n)+"), 0
    for data, line, own in _windows(chunks, separator):
        last = own == len(data)
        if not last and (gaps >= _MOST_GAPS or not blank.search(data, 0, own + 4096)):
            continue
        masked = mask_quoted(data, separator)
        starts = dict.fromkeys(_last_starts(data, masked, body, split) if last else (), False)
        for gap in blank.finditer(masked):
            if gap.start() >= own or (gaps := gaps + 1) > _MOST_GAPS:
                break
            starts[gap.end()] = True
        for start, under_gap in sorted(starts.items()):
            first = split(data[start : _past(masked, start, 1)])
            if first and body.is_remark(first[0], under_gap):
                number = line + data.count(b"\n", 0, start)
                rows = split(data[start : _past(masked, start, 4 * LOOK_AHEAD)])[:LOOK_AHEAD]
                if number > after + 1 and body.ends_before(rows, under_gap):
                    return number, first[0]
    return None


def _windows(chunks: Iterable[tuple[bytes, int]], separator: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk that may end in or hold a gap, with the next one, its first line, and its own length.

    The last window always comes, and is all its own.
    """
    held: list[tuple[bytes, int]] = []
    for data, line in chunks:
        if len(held) == 2 and any(may_have_blank_line(own, separator) for own in (held[0][0], held[1][0][:1])):
            yield held[0][0] + held[1][0], held[0][1], len(held[0][0])
        held = [*held[-1:], (unix_lines(data), line)]
    if held:
        data = b"".join(data for data, _ in held)
        yield data, held[0][1], len(data)


def _last_starts(data: bytes, masked: bytes, body: Body, split: Callable[[bytes], list[Row]]) -> Iterator[int]:
    """Where the lines under the last row of data begin."""
    stop = len(data)
    for _ in range(LOOK_AHEAD - 1):
        start = masked.rfind(b"\n", 0, stop - 1) + 1
        if not start or any(map(body.is_row, split(data[start:stop]))):
            return
        yield (stop := start)


def _past(masked: bytes, start: int, count: int) -> int:
    """Where the `count` rows from `start` end."""
    for _ in range(count):
        start = masked.find(b"\n", start) + 1 or len(masked)
    return start

"""Which of a table's first rows is its header, under whatever titles and notes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from stratdsl.data.readers.names import fold
from stratdsl.data.readers.numbers import is_number

Row = Sequence[str]
SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Header:
    row: int  # among the rows given
    names: list[str]
    fields: list[int]  # where each name stands in a row
    hits: int  # how many of the expected names it holds


def extent(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def find_header(rows: Sequence[Row], expected: Sequence[str]) -> Header:
    """The header among trimmed rows, of which none is blank."""
    wanted = {fold(name) for name in expected}
    index = _by_shape(rows)
    hits = _hits(rows[index], wanted)
    for i, row in enumerate(rows if hits < len(wanted) else []):
        # A row of data can hold a label that the model happens to mention.
        if (found := _hits(row, wanted)) > hits and (i < index or found > 1 or not _has_numbers(row)):
            index, hits = i, found
        if hits > 1 and i > index and _has_numbers(row):
            break
    cells, body = rows[index][: extent(rows[index])], rows[index + 1 :]
    fields = [i for i, name in enumerate(cells) if name or any(i < len(row) and row[i] for row in body)]
    return Header(index, [cells[i] or f"column_{i + 1}" for i in fields], fields, hits)


def _by_shape(rows: Sequence[Row]) -> int:
    """The first row as wide as most rows are."""
    # In a short file, lines of notes can outnumber the rows.
    wide = [row for row in rows if _filled(row) > 1]
    sample = wide if len(wide) > 1 else rows
    width, filled = _usual(map(extent, sample)), _usual(map(_filled, sample))
    index = next((i for i, row in enumerate(rows) if extent(row) >= width and 2 * _filled(row) >= filled), 0)
    # Where that row holds numbers, a row of words above it is more likely a header short of a name than a title.
    words = next((i for i in range(index, -1, -1) if not _has_numbers(rows[i])), index)
    only_numbers = all(is_number(cell) for cell in rows[index] if cell)
    return words if 2 * _filled(rows[words]) + only_numbers > filled else index


def _usual(counts: Iterable[int]) -> int:
    """The commonest count; of equally common ones the last, since titles come first."""
    return Counter(reversed(list(counts))).most_common(1)[0][0]


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _hits(row: Row, wanted: set[str]) -> int:
    return len(wanted.intersection(map(fold, row))) if wanted else 0


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row))

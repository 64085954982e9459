"""The layout of a delimited file, from its first lines: the separator and the header."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

from stratdsl.data.readers.body import Row, above_footer, extent, has_values, is_prose, is_value
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.header import Header, find_header, sample_rows
from stratdsl.data.readers.names import trim
from stratdsl.data.readers.numbers import is_number
from stratdsl.data.readers.options import FileOptions
from stratdsl.data.readers.records import single_spaced

# Where two fit equally, the comma loses: it is the one that also turns up inside cells.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([ -~\t])"?[,;\t]* *\n', re.IGNORECASE)


@dataclass(frozen=True)
class TextLayout:
    """The first lines as one separator would split them."""

    separator: str
    rows: list[Row]
    lines: list[int]
    header: Header

    @cached_property
    def body(self) -> list[Row]:
        return [row for row, line in zip(self.rows, self.lines, strict=True) if line > self.header.last_line]

    @property
    def length(self) -> int:
        """Give the number of fields in the header, trailing empty ones included."""
        return max(len(self.rows[self.header.row]), self.header.fields[-1] + 1)

    @property
    def splits(self) -> bool:
        return self.length > 1

    @cached_property
    def share(self) -> float:
        """Give the fraction of the rows that fit the header, leaving out a footer, which may outnumber them."""
        width = self.header.fields[-1] + 1
        rows = above_footer(self.body)
        has_footer = len(rows) < len(self.body) and is_prose(self.body[len(rows)])
        rows = rows if has_footer else self.body
        fits = [len(row) == self.length or extent(row) <= width <= len(row) for row in rows]
        return sum(fits) / len(fits) if fits else float(self.header.row == 0)

    @property
    def fits(self) -> bool:
        return self.splits and self.share >= 0.5

    def merit(self) -> tuple[int, bool, bool, int, float]:
        return self.header.hits, self.fits, self.splits and self.header.row == 0, -self.header.row, self.share


def find_layout(text: str, options: FileOptions, expected: Sequence[str]) -> TextLayout | None:
    """Find the layout. It is None if `text` holds nothing but blank rows, or the header's stated line is one."""
    separator = options.separator
    if declared := _DECLARATION.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    candidates = separator or [mark for mark in _SEPARATORS if mark in text]
    readings = [reading for mark in candidates if (reading := _read(text, mark, options, expected))]
    if not separator and options.decimal == ",":
        readings = [reading for reading in readings if not (reading.header.absent and reading.separator == ",")]
    if not separator and "\t" not in text and not any(reading.header.hits and reading.fits for reading in readings):
        # A file of one column is one that a tab does not split.
        readings[:0] = filter(None, [_read(text, "\t", options, expected)])
    if not readings or not text.strip(_SEPARATORS + ' "\n'):
        return None
    best = max(readings, key=TextLayout.merit)
    hits = best.header.hits or len(set(best.header.names).intersection(expected))  # as column_1 may be
    lacks_names = best.header.absent or not hits
    if best.separator == "\t" and not separator and lacks_names and _holds_columns(best):
        return _read(text, " ", options, expected)
    # Spaces also stand inside names and cells, so they separate only where nothing else will do.
    is_one_column = not best.splits and not best.header.absent
    will_do = hits and (best.fits or is_one_column)
    if separator or will_do or " " not in text or not (spaced := _read(text, " ", options, expected)):
        return best
    numeric = 2 * sum(any(map(is_number, row)) for row in spaced.body) > len(spaced.body)
    fits_better = spaced.fits and numeric and not best.fits
    better = spaced.header.hits > hits or (spaced.header.hits == hits and fits_better)
    return spaced if better and spaced.splits else best


def _holds_columns(layout: TextLayout) -> bool:
    """Tell whether the first cell of each row is itself several numbers, as where spaces and tabs are mixed."""
    cells = [layout.rows[layout.header.row][0], *(row[0] for row in layout.body)]
    parts = (part for cell in cells for part in cell.split())
    all_split = all(" " in cell and not is_value(cell) for cell in cells)
    return all_split and all(is_number(part) or is_missing(part) for part in parts)


def split_rows(text: str, separator: str, strict: bool = False) -> Iterator[tuple[Row, int]]:
    """Give the trimmed cells of the rows that are not blank, each with its last line."""
    if separator == " ":
        text = single_spaced(text.encode()).decode()
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    # A field may be over the csv module's limit, which is the whole process's to set: the rows before it must do.
    with suppress(csv.Error):
        for row in reader:
            if any(cells := [trim(cell) for cell in row]):
                yield cells, reader.line_num


def _read(text: str, separator: str, options: FileOptions, expected: Sequence[str]) -> TextLayout | None:
    if not (numbered := list(islice(split_rows(text, separator), sample_rows(options)))):
        return None
    rows, lines = [row for row, _ in numbered], [line for _, line in numbered]
    if separator == " ":
        rows = _aligned(rows, lines, text.split("\n"))
    if _has_row_names(text, rows, separator):
        rows[0] = ["", *rows[0]]
    header = find_header(rows, lines, expected, options, aligned=separator == " ")
    return TextLayout(separator, rows, lines, header) if header else None


def _aligned(rows: list[Row], lines: Sequence[int], texts: Sequence[str]) -> list[Row]:
    """Mend a header, among rows split at spaces, that is a comment or leaves its first cell blank."""
    length = len(rows[len(rows) // 2]) if len(rows) > 1 else 0
    rows = [row[1:] if row[0] in "#%" and len(row) == length + 1 > 1 else row for row in rows]
    for i, (row, below) in enumerate(pairwise(rows)):
        if len(below) == len(row) + 1 and has_values(below) and not has_values(row):
            above, under = texts[lines[i] - 1], texts[lines[i + 1] - 1]
            if not above[: under.find(below[0]) + len(below[0])].strip():
                rows[i] = ["", *row]
    return rows


def _has_row_names(text: str, rows: Sequence[Row], separator: str) -> bool:
    """Tell whether R's write.table gave each row a quoted name, for which it leaves no cell in the header."""
    names = [row[0] for row in rows[1:]]
    return (
        re.match(r'"[^\n]*"\n"', text) is not None
        and all(len(row) == len(rows[0]) + 1 for row in rows[1:])
        and any(row[-1] for row in rows[1:])
        and len(set(names)) == len(names)
        and (separator != "," or all(map(str.isdecimal, names)))  # else the extra comma may be a decimal mark
    )


def quotes_labels(text: str, layout: TextLayout) -> bool:
    """Tell whether the header and every label are quoted, as R writes them. A bare NA is then no label."""
    lines = text.split("\n")
    header = lines[layout.lines[layout.header.row] - 1]
    if not header.endswith('"') or layout.header.absent:
        return False
    rows = "\n".join([header, *lines[layout.header.last_line : layout.lines[-1]]])
    bare = split_rows(re.sub(r'"[^"]*"', "", rows), layout.separator)
    return all(not cell or cell in ("NA", "NaN") or is_value(cell) for row, _ in bare for cell in row)

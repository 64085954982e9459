"""What a table's rows look like, to tell them from the lines of text above and below.

A doubtful line counts as a row, since a row that cannot be read is an error and a skipped one is lost.
"""

import re
from collections.abc import Collection, Iterable, Sequence

from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.numbers import is_number, split_flag
from stratdsl.data.readers.spellings import spells_time

Row = Sequence[str]
LOOK_AHEAD = 50  # rows that show whether a table has ended
_JUDGED = 50  # cells that show what a column holds
_FEWEST_CODES = 10  # fewer whole numbers may be labels, among which a word is no surprise
_WORD = re.compile(r"(?!#.*[!?]$).*(?:[^\W\d]|[%°$€£])")  # but not a spreadsheet's #DIV/0!
_RULE = re.compile(r"[-=_`~+ ]+")
_CREDIT = re.compile(r"©|(?:sources?|notes?|copyright)\b[: ]", re.IGNORECASE)
_REMARK = re.compile(r"[*©(]|# |(?:sources?|notes?|copyright)\b|.*: ", re.IGNORECASE)


def extent(row: Row) -> int:
    """Give the length of a row without its trailing empty cells."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def filled(row: Row) -> int:
    return len(row) - row.count("")


def is_value(cell: str) -> bool:
    return is_number(split_flag(cell)[0]) or spells_time(cell)


def has_values(row: Row) -> bool:
    return any(map(is_value, row))


def above_footer(rows: Sequence[Row]) -> Sequence[Row]:
    """Give the rows down to the last that has a value beside another cell, or else to the last that has a value."""
    for fewest in (2, 1):
        for stop in range(len(rows), 0, -1):
            if filled(rows[stop - 1]) >= fewest and has_values(rows[stop - 1]):
                return rows[:stop]
    return rows


def is_rule(row: Row) -> bool:
    """Tell whether it is a line drawn across the table, as databases print one."""
    return all(_RULE.fullmatch(cell) for cell in row if cell) and max(map(len, row)) > 2


def _is_sentence(cell: str) -> bool:
    return len(cell.split()) > 2 or _REMARK.match(cell) is not None


def is_prose(row: Row) -> bool:
    return is_rule(row) or _is_sentence(row[0])


class Body:
    """The first rows of a table, whose columns hold either values (numbers and times) or labels."""

    def __init__(self, rows: Sequence[Row], header: Row, na: Collection[str] = (), width: int = 0) -> None:
        # Lines of text may still stand at either end.
        start = next((i for i, row in enumerate(rows) if has_values(row)), 0)
        self.rows = above_footer(rows[start:])
        self._header, self._width, self._na = header, width or extent(header), na
        self._valued: dict[int, bool] = {}

    def _present(self, cell: str) -> bool:
        return not is_missing(cell) and cell not in self._na

    def column(self, field: int) -> list[str]:
        return [row[field] for row in self.rows if field < len(row) and self._present(row[field])]

    def valued(self, field: int) -> bool:
        if field not in self._valued:
            cells = self.column(field)[:_JUDGED]
            self._valued[field] = sum(map(is_value, cells)) > 0.9 * len(cells)
        return self._valued[field]

    def recurs(self, field: int, cell: str) -> bool:
        return bool(cell) and cell in self.column(field)

    def _measured(self, field: int) -> bool:
        cells = self.column(field)
        return len(cells) >= _FEWEST_CODES or not all(map(str.isdecimal, cells))

    def misfits(self, row: Row) -> list[str]:
        """Give the words that stand in columns of values, unless they may all be labels."""
        cells = ((i, cell) for i, cell in enumerate(row) if self._present(cell) and not is_value(cell))
        words = {i: cell for i, cell in cells if _WORD.match(cell) and self.valued(i)}
        sure = any(self._measured(i) or re.search(r"[/%°[]", cell) for i, cell in words.items())
        return list(words.values()) if sure else []

    def shares_cells(self, row: Row) -> bool:
        """Tell whether a row has a value where the others do, or one of their labels."""
        return any((is_value(cell) and self.valued(i)) or self.recurs(i, cell) for i, cell in enumerate(row))

    def _fits(self, row: Row) -> bool:
        return extent(row) <= self._width <= len(row)

    def _is_lone(self, row: Row) -> bool:
        """Tell whether a row has one cell where the table has several, as the end of a sentence may."""
        return filled(row) == 1 and self._width > 1

    def is_row(self, row: Row) -> bool:
        return self._fits(row) and not self._is_lone(row) and self.shares_cells(row) and not self.is_remark(row, False)

    def count_below(self, upwards: Iterable[Row]) -> int:
        """Count the last lines, which are given from the end, that lie under the last row and so may be a footer."""
        count = since_remark = 0
        for row in upwards:
            if since_remark == LOOK_AHEAD or self.is_row(row):
                break
            is_text = not self._fits(row) or is_prose(row) or self.is_remark(row, False)
            count += 1
            since_remark = 0 if is_text else since_remark + 1
        return count

    def ends_before(self, rows: Sequence[Row], gap: bool) -> bool:
        """Tell whether `rows`, the next LOOK_AHEAD or all that remain, begin a footer or another table.

        `gap` is whether a blank line comes before them.
        """
        if not rows or not self.is_remark(rows[0], gap):
            return False
        resumes = next((i for i, row in enumerate(rows) if self.is_row(row)), None)
        if resumes is None:
            if all(self._fits(row) and not self.misfits(row) and not _is_sentence(row[0]) for row in rows):
                return False  # new labels, whose values are missing
            # A sentence that runs over several lines may leave a number alone on one.
            numeric = [row for row in rows if 2 * sum(map(is_value, row)) > filled(row)]
            return gap or (all(map(self._is_lone, numeric)) and 2 * len(numeric) < len(rows))
        names = rows[resumes - 1]
        if resumes == 1 and names[: extent(names)] == self._header[: extent(self._header)]:
            return False  # files were joined, so the rows that follow are wanted
        return gap and filled(names) > 1 and len(set(self.misfits(names))) >= (2 if resumes == 1 else 1)

    def is_remark(self, row: Row, gap: bool) -> bool:
        """Tell whether a line is text and no row, not even a damaged one."""
        first = row[0]
        if _CREDIT.match(first) and self.misfits(row[:1]):
            return True
        cut_short = first[:1].isdigit() and not re.search(r"[^\W\d]{3}", first)
        if cut_short or is_value(first) or self.recurs(0, first):
            return False
        if gap and not self._fits(row) and self.misfits(row[:1]):
            return True
        values = sum(is_value(cell) and self.valued(i) for i, cell in enumerate(row))
        if 3 * values >= filled(row):
            return False
        marked = bool(_REMARK.match(first)) or is_rule(row)
        plain = gap or marked or (self.valued(0) and bool(self.misfits(row[:1])))
        if not self._fits(row):
            return plain or _is_sentence(first)
        if first and self._is_lone(row):
            return plain and self._present(first) and any(map(self.valued, range(self._width)))
        misfits = len(self.misfits(row))
        is_set_apart = gap or bool(_REMARK.match(first))
        has_only_labels = values == 0 and self.shares_cells(row)
        return misfits > values and is_set_apart and not has_only_labels

"""What official tables write in place of a plain number: flags after it, and marks for one that is not given."""

from collections.abc import Callable, Iterable

import numpy as np

from stratdsl.data.columns import Mark, Meaning
from stratdsl.data.readers.cells import ABSENT, Cells
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.numbers import is_number, is_withheld, may_be_unit, parse_number, split_flag
from stratdsl.errors import listing, plural, quote
from stratdsl.numerics.arrays import Array

_VARIED = 10  # distinct values, below which a column may be a scale, with its codes right beside it
_NEIGHBOURS = 6


def without_marks(cells: Cells, has_no_unit: Callable[[], bool | None], tested: bool) -> Cells:
    """Give the cells without their flags, and with no text where a mark stands for the number.

    A letter that could be a unit is a flag only in a column that `has_no_unit`. A withheld number is left to
    be refused, unless the model has `tested` the column's text, and so may fill it in.
    """
    if cells.values.dtype.kind in "fiubc":
        return cells
    values, meanings = list(cells.distinct), np.full(len(cells.distinct), None)
    for index, value in enumerate(values):
        if not isinstance(value, str):
            continue
        number, flag = split_flag(value)
        if flag and (not may_be_unit(flag) or has_no_unit()):
            values[index], meanings[index] = number, Meaning.FLAGGED
        elif ABSENT.fullmatch(value.strip()):
            values[index], meanings[index] = "", Meaning.ABSENT
            if value.lstrip().startswith(":") and "c" in value.lower():
                cells.mark(Meaning.CONFIDENTIAL, cells.rows_of(np.arange(len(values)) == index))
        elif tested and is_withheld(value):
            values[index], meanings[index] = "", Meaning.WITHHELD
    if not any(meanings):
        return cells
    for meaning in dict.fromkeys(filter(None, meanings)):
        cells.mark(meaning, cells.rows_of(meanings == meaning))
    return cells.replacing(values)


def no_unit_shown(values: Iterable[object]) -> bool | None:
    """Tell whether some cell shows that a letter after a number is a flag: a plain number, a sure flag, or a colon."""
    for text in map(label_text, values):
        number, flag = split_flag(text)
        if text.startswith(":") or (is_number(number) and not may_be_unit(flag)):
            return True
    return None


def mark_listed(cells: Cells, listed: Array, numbers: Array, is_general: Callable[[float], bool]) -> None:
    """Mark the rows that `na` emptied, of which `listed` is the mask, where that may mislead.

    `numbers` is the column as it was read, and `is_general` tells whether `na` lists a code for every column.
    """
    emptied, others = Cells(cells.values[listed], cells.name), np.unique(numbers[~np.isnan(numbers)].real)
    for index, value in enumerate(emptied.distinct):
        rows = listed.copy()
        rows[listed] = emptied.rows_of(np.arange(len(emptied.distinct)) == index)
        code = parse_number(split_flag(label_text(value))[0].replace(",", "."), ".")
        # Among measurements, a star is only how some programs write a missing one.
        if is_withheld(value) and (value.strip("* ") or not (others % 1).any()):
            cells.mark(Meaning.WITHHELD, rows)
        elif code is not None and is_general(code):
            cells.mark(Meaning.ORDINARY if _lies_among(code, others) else Meaning.CODE, rows, label_text(code))


def _lies_among(code: float, values: Array) -> bool:
    """Tell whether the code is as near to the sorted, distinct `values` as they are to each other."""
    if len(values) < _VARIED or code <= 0 <= values[0]:
        return False
    nearest = values[np.argsort(np.abs(values - code))[:_NEIGHBOURS]]
    reach = np.ptp(nearest) if values[0] < code < values[-1] else np.ptp(nearest) / 4
    return bool(abs(nearest[0] - code) <= reach)


def summary(marks: Iterable[Mark], meaning: Meaning) -> str:
    """Give the first cell with this meaning and the count of them all, to open a note. It is empty if there is none."""
    if not (alike := [mark for mark in marks if mark.meaning is meaning]):
        return ""
    first = min((mark for mark in alike if mark.origin == alike[0].origin), key=lambda mark: mark.lines[0])
    count, names = sum(len(mark.lines) for mark in alike), dict.fromkeys(quote(mark.name) for mark in alike)
    spread = f" ({plural(count, 'such cell')} in {listing(list(names))})" if count > 1 else ""
    return f"{first.origin}, {first.unit} {first.lines[0]}: {quote(first.name)} is {quote(first.text)}{spread}"


def notes(marks: list[Mark]) -> list[str]:
    """Give one note on all the flags, and one on all the marks for missing."""
    flagged, absent = "which is read as the number alone, without its flag", "which is read as missing"
    if any(mark.meaning is Meaning.CONFIDENTIAL for mark in marks):
        absent += "; those flagged `c` are confidential, and if they are small, rates come out too high"
    readings = (summary(marks, Meaning.FLAGGED), flagged), (summary(marks, Meaning.ABSENT), absent)
    return [f"{cells}, {reading}" for cells, reading in readings if cells]

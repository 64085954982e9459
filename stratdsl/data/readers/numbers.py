"""Numbers as people write them: either decimal mark, grouped digits, percentages and currency."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from stratdsl.data.readers.cells import Cells, is_missing
from stratdsl.data.readers.imaginary import parse_complex, spells_complex
from stratdsl.data.readers.names import as_written, trim
from stratdsl.data.readers.options import setting
from stratdsl.numerics.arrays import Array

_PLAIN_FORMS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019０１２３４５６７８９．，－％", "--   '0123456789.,-%")
_WORDS = {"true": 1.0, "false": 0.0} | {s + w: math.inf for s in ("", "+", "-") for w in ("inf", "infinity", "∞")}
_OTHER = {".": ",", ",": "."}
_VOTES = 15
_DECIMAL = re.compile(r"-?(?:(?P<grouped>[1-9]\d{0,2}\.\d{3})|\d+\.\d+)", re.ASCII)  # most cells, and quick to judge
_OPEN_ENDED = re.compile(r" *[0-9]+ ?\+ *")
# Eurostat's letters, in the order in which it joins them. Most units and multipliers, as `k`, `m` and `bn`, are none.
_LETTERS = r"(?=[bdefpru])b?d?e?[fp]?r?u?|[cnsz]"
_REMARKS = (
    rf"{_LETTERS}|[ax]|[epr](?:, ?[epr])+|note \d+|(?:unreliable|provisional|preliminary|revised|estimate)[a-z ]*"
)
_FLAGGED = re.compile(rf"(.*?[\d%])(\s+(?:{_LETTERS})|\s*(?:[*†‡§]+|(?i:\((?:{_REMARKS})\)|\[(?:{_REMARKS})\])))")
_UNIT_LIKE = re.compile(r"[(\[]?(?:[bcdfns]|bp)[)\]]?", re.IGNORECASE)  # billions, cents, days, seconds, basis points
_WITHHELD = re.compile(
    r"[(\[]?(?:suppressed|unreliable|confidential|withheld|masked|redacted)[)\]]?"
    r"|\[c\]|\([ds]\)|\*+|(?:<=?|≤) ?[\d.,]+",
    re.IGNORECASE,
)


def _pattern(mark: str) -> re.Pattern[str]:
    # Groups of two before the last three are the Indian style: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{_OTHER[mark]} '])(?:(?:\d{{3}}(?P=gap))*|(?:\d\d(?P=gap))+)\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?:[$€£¥₹] ?(?P<late>-?))?(?=[{mark}]?\d)(?P<whole>\d*|{grouped})(?:[{mark}](?P<part>\d*))?"
        r"(?:[eE](?P<power>[-+]?\d{1,4}))? ?(?:(?P<percent>%)|[$€£¥₹])?",
        re.ASCII,
    )


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def parse_number(text: str, mark: str) -> float | None:
    """Give the value of `text` where `mark` is the decimal mark; None if it has none."""
    text = text.strip() if text.isascii() else trim(text).translate(_PLAIN_FORMS)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # as accounting systems write a debit
        text = "-" + text[:-1]
    match = _PATTERNS[mark].fullmatch(text)
    if match is None:
        return _WORDS.get(text.lower())
    sign, late, whole, gap, part, power, percent = match.groups("")
    # Moving the exponent makes 1.1% the same float as 0.011, which dividing would not.
    exponent = int(power or 0) - (2 if percent else 0)
    return float(f"{late or sign}{whole.replace(gap, '') if gap else whole}.{part}e{exponent}")


def by_either_mark(text: str, mark: str = ".") -> float | None:
    """Parse by the other decimal mark if need be, since a code is often written the same way in every locale."""
    value = parse_number(text, mark)
    return parse_number(text, _OTHER[mark]) if value is None else value


def is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(_DECIMAL.fullmatch(value)) or by_either_mark(value) is not None or spells_complex(value)
    return isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def split_flag(text: str) -> tuple[str, str]:
    """Give the number and the flag of a cell such as `1553 p`. Any other cell comes back whole, with an empty flag."""
    match = None if text[-1:].isdigit() else _FLAGGED.fullmatch(text.strip())
    return (match[1], match[2].strip()) if match and is_number(match[1]) else (text, "")


def may_be_unit(flag: str) -> bool:
    return _UNIT_LIKE.fullmatch(flag) is not None


def is_withheld(value: object) -> bool:
    """Tell whether a cell hides a small number, as `Suppressed` and `<5` do."""
    return isinstance(value, str) and _WITHHELD.fullmatch(value.strip()) is not None


def about_withheld(name: str, text: str) -> str:
    """Say why such cells should not be dropped, and what to do instead."""
    column = as_written(name)
    return (
        "leaving out small numbers biases rates and means upwards. Get the table in coarser groups, or fit "
        f'`where({column} == "{text}", N, {column})` with the least and then the greatest N that such a cell may hide'
    )


def _has_mark(value: object) -> bool:
    return isinstance(value, str) and ("." in value or "," in value)


def _mark_shown(cell: str) -> str | None:
    if plain := _DECIMAL.fullmatch(cell):
        return None if plain["grouped"] else "."
    text = split_flag(cell)[0]
    marks = [mark for mark in ".," if parse_number(text, mark) is not None or (mark in text and spells_complex(text))]
    return marks[0] if len(marks) == 1 else None


def decimal_shown(values: Iterable[object]) -> str | None:
    """Give the decimal mark of the first few cells that can be read only one way."""
    shown = (_mark_shown(str(value)) for value in values if _has_mark(value))
    votes = Counter(islice(filter(None, shown), _VOTES))
    return votes.most_common(1)[0][0] if votes else None


def agreed(marks: Iterable[str | None]) -> str | None:
    """Give the decimal mark, if all the columns that show one show the same."""
    shown = set(marks) - {None}
    return shown.pop() if len(shown) == 1 else None


def to_numbers(cells: Cells, decimal: Callable[[], str | None], dot_by_default: bool) -> Array:
    """Give finite float64, NaN where missing. `decimal` may read the whole source, so it is asked only at need."""
    if cells.values.dtype.kind in "fiub":
        return _finite(cells, to_floats(cells.values))
    mark = decimal() if any(map(_has_mark, cells.distinct)) else "."
    if mark is None:
        _refuse_ambiguous(cells, "," if dot_by_default else ".,")
    return _finite(cells, cells.spread(_from_values(cells, mark or "."), np.nan))


def to_floats(values: Any) -> Array:
    """Copy a NumPy or pandas array of real numbers."""
    if isinstance(values, np.ndarray):
        return values.astype(np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def to_complex(cells: Cells, decimal: Callable[[], str | None], dot_by_default: bool) -> Array:
    """Do as `to_numbers`, but give complex128 if any cell is complex. A cell that lacks either part is missing."""
    if cells.values.dtype.kind == "c":
        return _finite(cells, np.array(cells.values, complex))
    parsed = [] if cells.values.dtype.kind in "fiub" else list(map(parse_complex, cells.distinct))
    is_complex = np.array([value is not None for value in parsed], bool)
    # A spreadsheet writes the imaginary unit as `i`, but among real numbers a lone letter is a slip.
    if not any(len(str(cells.distinct[index]).strip(" +-()")) > 1 for index in np.flatnonzero(is_complex).tolist()):
        return to_numbers(cells, decimal, dot_by_default)
    numbers = cells.spread(np.array([value or 0 for value in parsed], complex), 0)
    if not (rows := cells.rows_of(is_complex)).all():
        others = replace(cells, values=np.where(rows, "", np.asarray(cells.values, object)))
        numbers[~rows] = to_numbers(others, decimal, dot_by_default)[~rows]
    return _finite(cells, numbers)


def _finite(cells: Cells, numbers: Array) -> Array:
    if (infinite := np.isinf(numbers)).any():
        raise cells.error_at(int(infinite.argmax()), "is infinite; correct it, or empty the cell to leave the row out")
    return numbers


def closed(cells: Cells) -> Cells:
    """Replace an open-ended class, such as the age 110+, by its lower end."""
    if cells.values.dtype.kind in "fiub" or not any(map(is_open_ended, cells.distinct)):
        return cells
    return cells.replacing([value.strip().rstrip("+") if is_open_ended(value) else value for value in cells.distinct])


def is_open_ended(value: object) -> bool:
    return isinstance(value, str) and _OPEN_ENDED.fullmatch(value) is not None


def _refuse_ambiguous(cells: Cells, marks: str) -> None:
    for index, value in enumerate(cells.distinct):
        if isinstance(value, str) and any(mark in value for mark in marks):
            readings = [parse_number(value, mark) for mark in ".,"]
            if None not in readings:
                raise cells.error(
                    index,
                    f"is ambiguous: it could be {readings[0]:g} or {readings[1]:g}, and no other cell shows which; "
                    + setting('`decimal = "."`', '`decimal = ","`'),
                )


def _from_values(cells: Cells, mark: str) -> Array:
    numbers = [parse_number(value, mark) if isinstance(value, str) else _from_object(value) for value in cells.distinct]
    for index, number in enumerate(numbers):
        if number is None and not is_missing(cells.distinct[index]):
            raise cells.error(index, _complaint(cells.distinct[index], mark, cells.name))
    return np.array(numbers, dtype=np.float64)


def _from_object(value: object) -> float | None:
    try:
        return float(value) if is_number(value) else None  # type: ignore[arg-type]
    except OverflowError:
        return math.inf


def _complaint(value: object, mark: str, name: str) -> str:
    is_complex = spells_complex(value) if isinstance(value, str) else parse_complex(value) is not None
    if is_complex:
        return (
            "is complex, and this model needs a real number there. Only `gaussian` fits complex columns, and not with "
            '`missing = "keep"` or `matrices(...)`. Only + - * /, `sum` and `mean` keep them complex in an expression, '
            "and `abs(...)` makes them real"
        )
    if is_number(value):
        option = setting(f'`decimal = "{_OTHER[mark]}"`')
        return f'is not a number where the decimal mark is "{mark}"; correct it, or {option}'
    if is_open_ended(value):
        return "is open-ended, so it is not a number; it can be the top level of `integers(...)`, or a label"
    if isinstance(value, str) and may_be_unit(split_flag(value)[1]):
        return "ends in a flag or a unit, and no plain number in its column shows which; write the numbers alone"
    if is_withheld(value):
        return f"hides a number. `na` would make it missing, but {about_withheld(name, str(value).strip())}"
    column = name if name.isidentifier() else "..."
    return (
        f"is not a number; correct it, or {setting('`na`')} if it means missing. Labels go in `categories({column})`, "
        "as a factor or among `features`"
    )

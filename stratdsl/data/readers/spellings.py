"""The spellings of a date and time, and where each field stands in one.

The parsers of pandas and dateutil guess the order of day and month cell by cell, fill in what is absent from
today's date, and convert zones. Here a spelling is recognised once for all the cells that share its shape.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd

from stratdsl.numerics.arrays import Array

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: i for i, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_LONGEST = 80
# Hours ahead of UTC. Names such as CST and IST stand for several zones, and so for none.
_ZONE_NAMES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONE_NAMES |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_MONTH, _NAME, _DAY = r"(?P<month>\d\d?)", r"(?P<name>[a-z]{3,9})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_ZONE = (
    r"(?: ?(?![ap]m)(?P<zone>[a-z]{1,5}))?(?: ?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r"(?: [a-z]{3,5}| ?\([a-z ]+\)|\[[\w/+-]+\])?"
)
_FRACTION = r"(?:[.,](?P<fraction>\d{1,6})\d*)?"
_CLOCK = (
    rf"(?:(?:t|_|,? +(?:at )?)(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d){_FRACTION})?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?)?"
)
_DATES = (
    rf"{_YEAR}[-/.] ?{_MONTH}[-/.] ?{_DAY}\.?",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<first>\d\d?)[-/.] ?(?P<other>\d\d?)[-/.] ?{_ANY_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_NAME}(?:[-/]|,? ?){_ANY_YEAR}",
    rf"{_NAME}[-/ ] ?{_DAY}(?:[-/]|, ?| ){_ANY_YEAR}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    rf"{_YEAR}年{_MONTH}月{_DAY}日",
    rf"{_YEAR}-?w(?P<week>\d\d?)(?:-?(?P<day>\d))?",
)
_WHOLE = (
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d):(?P<minute>\d\d)",
    rf"{_YEAR}(?P<month>\d\d)(?:(?P<day>\d\d)(?P<hour>\d\d))?(?P<short>)",
    rf"{_YEAR}(?:[-/]|-?m){_MONTH}",
    rf"{_YEAR}[- ]?q(?P<quarter>\d)",
    rf"{_MONTH}/{_YEAR}",
    rf"{_NAME}[- ]{_YEAR}",
    rf"{_WEEKDAY}{_NAME} +{_DAY}{_CLOCK}{_ZONE} {_YEAR}",
)
_TIME_OF_DAY = (
    rf"(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION})?|(?= ?[ap]))"
    rf"(?: ?(?P<half>[ap])\.?m\.?)?(?(minute){_ZONE}|(?<=[m.]))"
)
_ZEROS = str.maketrans("123456789", "0" * 9)


@cache
def _patterns() -> list[str]:
    return [f"{_WEEKDAY}{date}{_CLOCK}(?(hour){_ZONE}|z?)" for date in _DATES] + [*_WHOLE, _TIME_OF_DAY]


@lru_cache(maxsize=4096)
def _recognise(shape: str) -> re.Match[str] | None:
    for pattern in _patterns():
        match = re.fullmatch(pattern, shape, re.ASCII | re.IGNORECASE)
        if match and match.groupdict().get("name", "may").lower() in _MONTH_NUMBERS:
            return match
    return None


def spells_time(text: str) -> bool:
    """Tell whether `text` has the form of a date or a time of day. A week may as well be the name of a column."""
    shape = text.translate(_ZEROS)
    match = _recognise(shape) if "0" in shape and len(shape) <= _LONGEST else None
    return match is not None and "week" not in match.groupdict()


@dataclass
class Spelling:
    """The cells that differ only in their digits."""

    rows: Array
    characters: Array  # (rows, length) code points
    match: re.Match[str]

    def text(self, field: str) -> str:
        return (self.match.groupdict().get(field) or "").lower()

    def number(self, field: str, absent: int = 0) -> Array:
        if not self.text(field):
            return np.full(len(self.rows), absent)
        start, stop = self.match.span(field)
        return (self.characters[:, start:stop].astype(np.int64) - ord("0")) @ 10 ** np.arange(stop - start)[::-1]

    def month(self) -> Array:
        if self.text("quarter"):
            return 3 * self.number("quarter") - 2
        return self.number("month", _MONTH_NUMBERS.get(self.text("name"), 0))

    def offset(self) -> Array:
        """Tell how far each clock is ahead of UTC, or NaT where it has no zone."""
        if self.text("sign"):
            minutes = 60 * self.number("hours") + self.number("minutes")
            minutes = np.where(minutes > 14 * 60, np.nan, -minutes if self.text("sign") == "-" else minutes)
        else:
            minutes = np.full(len(self.rows), 60 * _ZONE_NAMES.get(self.text("zone"), np.nan))
        return minutes * np.timedelta64(60, "s")


def spellings(texts: Sequence[str]) -> Iterator[Spelling]:
    """Group `texts` by spelling. Those that spell no date or time of day are left out."""
    if not texts:
        return
    fixed = np.array(texts, dtype=f"U{max(1, min(_LONGEST, max(map(len, texts))))}")
    characters = fixed.view(np.uint32).reshape(len(texts), -1)
    shapes = characters.copy()
    shapes[(shapes >= ord("0")) & (shapes <= ord("9"))] = ord("0")
    shapes[np.isin(shapes, (0xA0, 0x202F))] = ord(" ")
    names = shapes.view(fixed.dtype).ravel()
    if (shapes == shapes[0]).all():
        groups = {names[0]: np.arange(len(texts))}
    else:
        groups = pd.Series(names, dtype=object).groupby(names.astype(object), sort=False).indices
    for shape, rows in groups.items():
        if match := _recognise(str(shape)):
            yield Spelling(rows, characters[rows], match)

"""A plain sheet's rows through calamine, which is many times quicker than openpyxl, but cannot replace it.

It gives an error such as #DIV/0! as an empty cell, and holds the whole rectangle around a sheet's cells in memory.
So the sheet's XML is searched first, and any sheet in doubt is left to openpyxl.
"""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time
from pathlib import Path
from typing import Any

SMALLEST_BYTES = 64 << 10
_MOST_BYTES = 256 << 20  # of XML, which is about 6 million cells
_MOST_CELLS = 30_000_000  # in the rectangle, at 32 bytes each
# Errors, dates as text, escaped characters, and whole numbers that a float would round.
_MARKS, _LONG_NUMBER = [b't="e"', b"t='", b't="d"', b"_x00"], re.compile(rb"v>-?\d{16}")
_ROW, _COLUMN = re.compile(rb'row r="(\d+)"'), re.compile(rb' r="([A-Z]{2,3})')


def read_rows(path: Path, title: str, member: str) -> Iterator[list[Any]] | None:
    """Read every row from the first, as openpyxl would. `member` is the sheet's name in the archive."""
    with suppress(ImportError):
        from python_calamine import CalamineError, CalamineWorkbook

        with suppress(CalamineError, OverflowError), path.open("rb") as stream:
            if _is_plain(path, member):
                sheet = CalamineWorkbook.from_filelike(stream).get_sheet_by_name(title)
                if sheet.start and not _may_precede_1900(sheet, path, member):
                    margin = [None] * sheet.start[1]
                    return (margin + list(map(_cell, row)) for row in sheet.iter_rows())
    return None


def _cell(value: Any) -> Any:
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    return None if value == "" else value


def _is_plain(path: Path, member: str) -> bool:
    height, width = 0, 26
    with zipfile.ZipFile(path) as archive:
        members = [member, *(name for name in archive.namelist() if name.lower().endswith("sharedstrings.xml"))]
        if sum(archive.getinfo(name).file_size for name in members) > _MOST_BYTES:
            return False
    for text in _pieces(path, members):
        if any(mark in text for mark in _MARKS) or _LONG_NUMBER.search(text):
            return False
        height = max([height, *map(int, _ROW.findall(text))])
        width = max([width, *map(_column_number, set(_COLUMN.findall(text)))])
    return 0 < height * width <= _MOST_CELLS


def _may_precede_1900(sheet: Any, path: Path, member: str) -> bool:
    """Such a date is a negative number, which calamine gives as a time of day."""
    has_times = any(time in map(type, row) for row in sheet.iter_rows())
    return has_times and any(b"v>-" in text for text in _pieces(path, [member]))


def _pieces(path: Path, members: list[str]) -> Iterator[bytes]:
    """Give the members' XML, in pieces that overlap by more than any text that is looked for."""
    with zipfile.ZipFile(path) as archive:
        for name in members:
            with archive.open(name) as stream:
                text = b""
                while more := stream.read(1 << 20):
                    yield (text := text[-32:] + more)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))

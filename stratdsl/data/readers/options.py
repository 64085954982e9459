"""The reading options, which settle what a file's content leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from stratdsl.data.readers.names import column_places, find_column, fold
from stratdsl.errors import StratError, quote

# A backslash is literal in a model file, so a tab arrives as two characters.
_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DATE_ORDERS = "day_first", "month_first", "year_first"


class Only(NamedTuple):
    """Cells that mean missing in some columns alone."""

    ranges: tuple[tuple[str, str], ...]  # the first and last column of each; a single column is both
    cells: tuple[str, ...]

    def columns(self, header: Sequence[str]) -> list[str]:
        """Name the columns. New rows may lack some, and then a range stands for its two ends."""
        names: list[str] = []
        for ends in self.ranges:
            first, last = column_places(ends, header)
            names += ends if first is None or last is None else header[first : last + 1]
        return list(dict.fromkeys(names))


@dataclass(frozen=True)
class FileOptions:
    """The options of `data file(...)`. None means: find out from the file."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None  # a name, or a position from 1
    dates: str | None = None  # one of DATE_ORDERS
    na: tuple[str | Only, ...] = ()  # more cells that mean missing
    header: int | None = None  # its line, or 0 for none
    skip: int | None = None  # lines after the header

    def __post_init__(self) -> None:
        object.__setattr__(self, "na", tuple(map(_listed, self.na)))
        if self.separator is not None:
            object.__setattr__(self, "separator", _separator(self.separator))
        if self.decimal not in (None, ".", ","):
            raise StratError(f'decimal must be "." or ",", not {quote(self.decimal)}')
        if self.dates not in (None, *DATE_ORDERS):
            raise StratError(f'dates must be "day_first", "month_first" or "year_first", not {quote(self.dates)}')
        if min(self.header or 0, self.skip or 0) < 0:
            raise StratError("header and skip count lines, so they must be 0 or more")
        if self.encoding is not None:
            check_encoding(self.encoding)

    @property
    def na_anywhere(self) -> list[str]:
        """Give the cells that mean missing in at least one column."""
        return [cell for item in self.na for cell in (item.cells if isinstance(item, Only) else [item])]

    @property
    def na_everywhere(self) -> list[str]:
        return [item for item in self.na if isinstance(item, str)]

    def na_only(self, header: Sequence[str]) -> dict[str, list[str]]:
        """Give the cells that `only` lists, by the folded name of each column."""
        cells: dict[str, list[str]] = {}
        for item in self._confined:
            for name in item.columns(header):
                cells.setdefault(fold(name), []).extend(item.cells)
        return cells

    @property
    def _confined(self) -> list[Only]:
        return [item for item in self.na if isinstance(item, Only)]

    def check(self, header: Sequence[str], source: str) -> None:
        """Refuse an `only` that names a column which the source lacks, or whose range runs backwards."""
        for ends in (ends for item in self._confined for ends in item.ranges):
            first, last = (find_column(end, header, source, " for `only`") for end in ends)
            if header.index(first) > header.index(last):
                raise StratError(f"{quote(ends[0])} comes after {quote(ends[1])} in {source}; swap the range's ends")

    def spelled_out(self, header: Sequence[str]) -> "FileOptions":
        """Replace each range in `only` by its columns, since other files may have theirs in another order."""
        confined = (Only(tuple((name, name) for name in item.columns(header)), item.cells) for item in self._confined)
        return replace(self, na=(*self.na_everywhere, *confined)) if header else self


def _listed(item: Any) -> str | Only:
    """Normalize an item of `na`. A saved fit holds `Only` as nested lists."""
    if isinstance(item, list | tuple):
        return Only(tuple(map(tuple, item[0])), tuple(item[1]))
    return str(item).strip()


DETECT = FileOptions()


def _separator(text: str) -> str:
    mark = _SEPARATOR_NAMES.get(text.lower(), text)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise StratError(f'separator must be one character such as "," ";" or "|", or "tab", not {quote(text)}')
    return mark


def check_encoding(name: str) -> None:
    try:
        "a".encode(name).decode(name)
    except (LookupError, ValueError) as error:
        raise StratError(
            f'the encoding {quote(name)} is unknown; common ones are "utf-8", "utf-16", "cp1252" and "cp1251"'
        ) from error


def setting(*choices: str) -> str:
    """Give the advice that ends a message: which options to write, and where."""
    return f"set {' or '.join(choices)} in `data file(...)`"

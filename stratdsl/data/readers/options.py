"""The reading options, which settle what a file's content leaves open."""

from dataclasses import dataclass

from stratdsl.errors import StratError, quote

# A backslash is literal in a model file, so a tab arrives as two characters.
_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DATE_ORDERS = "day_first", "month_first", "year_first"


@dataclass(frozen=True)
class FileOptions:
    """The options of `data file(...)`. None means: find out from the file."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None  # a name, or a position from 1
    dates: str | None = None  # one of DATE_ORDERS
    na: tuple[str, ...] = ()  # more cells that mean missing
    header: int | None = None  # its line, or 0 for none
    skip: int | None = None  # lines after the header

    def __post_init__(self) -> None:
        object.__setattr__(self, "na", tuple(str(cell).strip() for cell in self.na))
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
    """The advice that ends a message: which options to write, and where."""
    return f"set {' or '.join(choices)} in `data file(...)`"

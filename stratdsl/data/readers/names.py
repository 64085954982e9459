"""Column names: how they are tidied and matched."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from stratdsl.errors import StratError, listing, printable, quote, quoted, suggest
from stratdsl.numerics.grouping import label_key

RESERVED = ("true", "false", "inf", "in", "auto", "and", "or", "not")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | dict.fromkeys(map(ord, "\u00a0\u202f"), " ")


def trim(text: str) -> str:
    """Give `text` in composed form, without outer spaces, or the invisible marks and odd spaces that pasting leaves."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


@lru_cache(1 << 14)
def fold(name: str) -> str:
    """Give a key that is equal for names that differ only in letter case and spacing."""
    return label_key(trim(name))


def as_written(name: str) -> str:
    """Give a column's name as a model spells it."""
    if re.fullmatch(r"[^\W\d]\w*", name) and name not in RESERVED:
        return name
    return f"`{name if name.isprintable() else ' '.join(name.split())}`"


def as_argument(name: str) -> str:
    """Spell a column's name as a call's argument, which needs no backticks inside those of a message."""
    return name if name.isidentifier() else f'"{printable(name)}"'


def column_places(names: Iterable[str], header: Sequence[str]) -> list[int | None]:
    """Give the place in the header of each name's `match_column`, with no search for a name that it has just once."""
    counts, places = Counter(header), {name: place for place, name in enumerate(header)}
    matches = (name if counts[name] == 1 else match_column(name, header) for name in names)
    return [None if match is None else places[match] for match in matches]


def find_column(name: str, header: Sequence[str], source: str, purpose: str = "", advice: str = "") -> str:
    """Give the header's name for a column that the `source` must have."""
    if (match := match_column(name, header)) is None:
        raise StratError(f"{source} has no column {quote(name)}{purpose}{suggest(name, header, 'columns')}{advice}")
    return match


def match_column(name: str, header: Sequence[str]) -> str | None:
    """Give the header's name for `name`: the exact one, else the only one that differs in case or spacing."""
    matches = [name] * header.count(name)
    if not matches:
        key = fold(name)
        matches = [other for other in header if other == trim(name)] or [o for o in header if fold(o) == key]
    if len(matches) <= 1:
        return matches[0] if matches else None
    if len(set(matches)) == 1:
        places = [str(i) for i, other in enumerate(header, 1) if other == matches[0]]
        raise StratError(
            f"the name {quote(matches[0])} occurs more than once in the header, as columns {listing(places)}; "
            "rename all but one in the data"
        )
    raise StratError(
        f"{quote(name)} is ambiguous: the columns {quoted(matches)} differ only in "
        "letter case or spacing; write the name exactly as the header has it"
    )

"""Column names: how they are tidied and matched."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from stratdsl.errors import StratError, listing, quote
from stratdsl.numerics.grouping import label_key

RESERVED = ("true", "false", "inf", "in", "auto", "and", "or", "not")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | dict.fromkeys(map(ord, "\u00a0\u202f"), " ")


def trim(text: str) -> str:
    """`text` in composed form, without outer spaces, or the invisible marks and odd spaces that pasting leaves."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


def fold(name: str) -> str:
    """A key that is equal for names that differ only in letter case and spacing."""
    return label_key(trim(name))


def as_written(name: str) -> str:
    """A column's name as a model spells it."""
    if re.fullmatch(r"[^\W\d]\w*", name) and name not in RESERVED:
        return name
    return f"`{name if name.isprintable() else ' '.join(name.split())}`"


def sole_places(header: Sequence[str]) -> dict[str, int]:
    """The place of each name that the header has once, which `match_column` would take a search each to find."""
    counts = Counter(header)
    return {name: place for place, name in enumerate(header) if counts[name] == 1}


def match_column(name: str, header: Sequence[str]) -> str | None:
    """The header's name for `name`: the exact one, else the only one that differs in case or spacing."""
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
        f"{quote(name)} is ambiguous: the columns {listing([quote(match) for match in matches])} differ only in "
        "letter case or spacing; write the name exactly as the header has it"
    )

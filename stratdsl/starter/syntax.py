"""New names, lists and comments as a model file spells them."""

import re
import textwrap
from collections.abc import Iterable, Sequence

from stratdsl.data.readers.names import RESERVED, fold
from stratdsl.errors import listing, printable


def comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 110, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def named(names: Iterable[str], most: int = 4) -> str:
    """Columns in a sentence."""
    return listing([printable(name)[:40] for name in names], most)


def bracketed(items: Sequence[str]) -> str:
    """A list, over several lines if it is long. A single item needs no brackets."""
    if len(items) == 1:
        return items[0]
    if len(line := ", ".join(items)) <= 80:
        return f"[{line}]"
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) > 104:
            lines.append("")
        lines[-1] += f" {item},"
    return "[\n" + "\n".join(f"   {line}" for line in lines).removesuffix(",") + "\n]"


def fresh(wanted: str, taken: Iterable[str] = ()) -> str:
    """A plain name like the wanted one, which none of those taken could be mistaken for."""
    name = "_".join(re.findall(r"[^\W_]+", wanted.lower()))[:30] or "level"
    if not name.isidentifier() or name in RESERVED:
        name = f"by_{name}"
    used = set(map(fold, taken))
    while fold(name) in used:
        name += "_"
    return name


def words(pattern: str) -> re.Pattern[str]:
    """Matches one of these as a whole word of a column's name, in snake case, camel case or prose."""
    return re.compile(rf"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z]))(?i:{pattern})(?:(?![^\W\d_])|(?<=[a-z])(?=[A-Z]))")

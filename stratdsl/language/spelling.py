"""Columns as a model file or a flag spells them."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby

from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers.names import as_written, match_column
from stratdsl.errors import StratError, quote, suggest


def runs(names: Sequence[str], header: Sequence[str]) -> list[str]:
    """Return the columns, with a range for each run of neighbours in the file."""
    items: list[str] = []
    for _, pairs in groupby(enumerate(names), lambda pair: header.index(pair[1]) - pair[0]):
        run = [as_written(name) for _, name in pairs]
        items += [f"{run[0]} .. {run[-1]}"] if len(run) > 3 else run
    return items


def group(names: Sequence[str], header: Sequence[str], formulas: Formulas) -> str:
    """Columns of the data or of a `let`, or expressions, as one argument."""
    let = formulas.members.get(names[0], [""])[0]
    if {*names} == {name for name, (owner, _) in formulas.members.items() if owner == let}:
        return as_written(let)
    if {*names} <= {*header}:
        items = runs(names, header)
    else:
        items = [as_written(name) if name in header or name in formulas.members else name for name in names]
    return items[0] if len(items) == 1 else f"[{', '.join(items)}]"


def listed(words: Sequence[str], known: Sequence[str], aliases: Mapping[str, str], lacking: str) -> list[str]:
    """Read a flag's `a,b` or `a..e`, as in a model but with no need of backticks. `lacking` opens any error."""

    def place(name: str) -> int:
        if (match := match_column(name := name.strip(" `"), known) or aliases.get(name)) is None:
            raise StratError(f"{lacking} {quote(name)}{suggest(name, known, 'columns')}")
        return known.index(match)

    # A name may have a comma, and the shell cuts `[a .. e]` into three words.
    text, names = "\0".join(word if word in known else word.replace(",", "\0") for word in words), list[str]()
    if text.startswith("[") and words[0] not in known:
        text = text[1:].removesuffix("]")
    for item in filter(str.strip, re.sub(r"\0?\.\.\0?", "..", text).split("\0")):
        ends = [place(end) for end in ([item] if item in known else item.split("..", 1))]
        names += known[min(ends) : max(ends) + 1]
    return names

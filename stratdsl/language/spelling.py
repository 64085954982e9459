"""Columns as a model file spells them."""

from collections.abc import Sequence
from itertools import groupby

from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers.names import as_written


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

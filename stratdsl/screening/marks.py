"""What the readers made of cells that were no plain numbers, and where `na` may have taken too much."""

from dataclasses import replace
from functools import partial

import numpy as np

from stratdsl.data.columns import Block, Column, Kind, Mark, Meaning
from stratdsl.data.expressions.deriving import is_kept
from stratdsl.data.readers.marks import summary
from stratdsl.data.readers.names import as_written
from stratdsl.data.readers.numbers import about_withheld
from stratdsl.data.table import Table
from stratdsl.terms.losses import Loss


def marks_of(table: Table, loss: Loss) -> list[Mark]:
    """Give the marks of all blocks. Those of a joined or reshaped table come with every block, and are given once."""
    marks = (mark for some in table.scan(partial(_block_marks, loss)) for mark in some if len(mark.lines))
    return list({(mark.origin, mark.lines[0], mark.name, mark.meaning): mark for mark in marks}.values())


def _block_marks(loss: Loss, block: Block) -> list[Mark]:
    """A withheld number does no harm if the model fills it in, or leaves its row out for another reason."""
    marks = []
    for mark in block.marks:
        if mark.meaning is Meaning.WITHHELD:
            tested = Column(mark.name, Kind.LABEL) in block.values
            lost = np.isnan(block.numbers(loss.numeric)).any(axis=1) if tested else np.ones(len(block), bool)
            if not (tested and mark.name in loss.numeric):  # else `keep` may have dropped it for being withheld
                lost &= is_kept(block)
            # The lines of a joined or reshaped table are not the block's, so any lost row may be theirs.
            is_here = (mark.origin, mark.unit) == (block.origin, block.unit)
            harmful = np.isin(mark.lines, block.lines[lost]) if is_here else np.full(len(mark.lines), lost.any())
            mark = replace(mark, lines=mark.lines[harmful])
        marks.append(mark)
    return marks


def about_withheld_rows(marks: list[Mark]) -> str:
    if not (cells := summary(marks, Meaning.WITHHELD)):
        return ""
    first = next(mark for mark in marks if mark.meaning is Meaning.WITHHELD)
    advice = about_withheld(first.name, first.text)
    return f"{cells}, which is taken as missing, but {advice}. For that, `na` must not list it"


def about_ordinary_codes(marks: list[Mark]) -> str:
    ordinary = [mark for mark in marks if mark.meaning is Meaning.ORDINARY]
    if not ordinary:
        return ""
    code = ordinary[0].text
    ordinary = [mark for mark in ordinary if mark.text == code]
    apart = [mark.name for mark in marks if mark.meaning is Meaning.CODE and mark.text == code]
    apart = [name for name in dict.fromkeys(apart) if all(mark.name != name for mark in ordinary)]
    if_real = f"write `{only(apart, code)}` in its place" if apart else "take it out of `na`"
    return (
        f"{summary(ordinary, Meaning.ORDINARY)}, which `na` makes missing although it lies among the column's ordinary "
        f"values; if it is a real value there, {if_real}, and otherwise name every column that has the code in `only`"
    )


def only(names: list[str], code: str) -> str:
    """Give the item of `na` that makes a code missing in these columns alone."""
    columns = ", ".join(map(as_written, names))
    return f"only([{columns}], {code})" if len(names) > 1 else f"only({columns}, {code})"

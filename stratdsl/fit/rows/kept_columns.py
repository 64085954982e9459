"""`predict --keep`: the columns that are copied into an output."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.readers import Source, match_column
from stratdsl.data.recipe import Recipe
from stratdsl.data.strata import Axis
from stratdsl.errors import StratError, quote, suggest
from stratdsl.fit.parameters.tables import free_name, labelled

ALL = "all"


class Kept:
    """A name is that of a factor, for its level; else of a `let` column or group; else of the data's column.

    The data's column comes before a `let` of exactly its name, as it does when `sample` has written that column.
    """

    def __init__(self, recipe: Recipe, source: Source, names: Sequence[str], unasked: Sequence[str]) -> None:
        axes, formulas = {axis.name: axis for axis in recipe.axes}, recipe.formulas
        self._axes, copied, self.derived = dict[str, Axis](), list(unasked), list[str]()
        for name in map(str, names):
            members = [let for let in formulas.places if name in (let, formulas.members.get(let, [let])[0])]
            if name in axes:
                self._axes[name] = axes[name]
            elif name == ALL:
                copied = [*source.header, *copied]
            elif members and name not in source.header:
                self.derived += members
            elif matched := match_column(name, source.header):
                copied.append(matched)
            else:
                hint = suggest(name, [*source.header, *axes], "columns and factors")
                raise StratError(f"cannot keep {quote(name)}: {source.name} has no such column{hint}")
        # A level that is just its column's value takes that column's place.
        same = {name for name, axis in self._axes.items() if axis.call.c == name and axis.edges is None}
        self._copied = [name for name in dict.fromkeys(copied) if name not in same]
        self._unasked = set(unasked) if not names else set()

    def frame(self, cells: pd.DataFrame, block: Block, taken: Collection[str]) -> pd.DataFrame:
        """The block's kept columns. One whose name is `taken` by the output gains an underscore."""
        columns = {name: _levels(axis, block) for name, axis in self._axes.items()}
        columns |= {name: block.values[Column(name, Kind.NUMBER)] for name in self.derived}
        copied = [name for name in self._copied if not (name in taken and name in self._unasked)]
        used, found = {*taken, *columns}, dict[str, object]()
        for name in copied:
            found[free_name(name, used | {*found} | {*copied} - {name})] = cells[name]
        for name, values in columns.items():
            found[free_name(name, {*taken, *found})] = values
        return pd.DataFrame(found, index=cells.index)


def _levels(axis: Axis, block: Block) -> pd.Series:
    """As `export` writes them, and empty in a row that has none."""
    values = axis.call.values(block)
    codes, known = np.full(len(block), -1), ~np.asarray(pd.isna(values))
    codes[known] = axis.locate(values[known])
    levels = labelled(axis.levels, np.maximum(codes, 0))
    return pd.Series(levels, dtype="Int64" if isinstance(levels, np.ndarray) else None).where(codes >= 0)

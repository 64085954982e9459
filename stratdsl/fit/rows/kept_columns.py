"""`predict --keep`: the columns that are copied into an output."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.formulas import Formulas
from stratdsl.data.readers import Source, match_column
from stratdsl.data.readers.cells import is_missing
from stratdsl.data.readers.labels import label_text
from stratdsl.data.readers.numbers import is_number, split_flag
from stratdsl.data.recipe import Recipe
from stratdsl.data.strata import Axis
from stratdsl.errors import StratError, quote, suggest
from stratdsl.fit.parameters.tables import free_name, labelled

ALL = "all"


class Kept:
    """A name is that of a factor, for its level; else of a `let` column or group; else of the data's column.

    A `let` that only renames a column of labels or times is copied as that column would be. The data's column
    comes before a `let` of exactly its name, as it does when `sample` has written that column.
    """

    def __init__(self, recipe: Recipe, source: Source, names: Sequence[str], unasked: Sequence[str]) -> None:
        axes, formulas = {axis.name: axis for axis in recipe.axes}, recipe.formulas
        self._axes, copied, self.derived = dict[str, Axis](), list(unasked), list[str]()
        self._renamed: dict[str, str] = {}
        for name in map(str, names):
            members = [let for let in formulas.places if name in (let, formulas.members.get(let, [let])[0])]
            if name in axes:
                self._axes[name] = axes[name]
            elif name == ALL:
                copied = [*source.header, *copied]
            elif members and name not in source.header:
                self._renamed |= {let: column for let in members if (column := _renames_text(let, formulas, source))}
                self.derived += [let for let in members if let not in self._renamed]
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
        """Return the block's kept columns. One whose name is `taken` by the output gains an underscore."""
        columns = {name: _levels(axis, block) for name, axis in self._axes.items()}
        columns |= {name: cells[column] for name, column in self._renamed.items()}
        columns |= {name: block.values[Column(name, Kind.NUMBER)] for name in self.derived}
        copied = [name for name in self._copied if not (name in taken and name in self._unasked)]
        used, kept = {*taken, *columns}, dict[str, object]()
        for name in copied:
            kept[free_name(name, used | {*kept} | {*copied} - {name})] = cells[name]
        for name, values in columns.items():
            kept[free_name(name, {*taken, *kept})] = values
        return pd.DataFrame(kept, index=cells.index)


def _renames_text(let: str, formulas: Formulas, source: Source) -> str | None:
    """Give the data's column for which a `let` is only another name, unless that holds numbers."""
    alias = formulas.alias(Column(let, Kind.NUMBER))
    column = alias and match_column(alias.name, source.header)
    return column if column and source.shown(column, _has_text) else None


def _has_text(cells: Iterable[object]) -> bool | None:
    texts = [label_text(cell) for cell in cells if not is_missing(cell)]
    return not all(is_number(split_flag(text)[0]) for text in texts) if texts else None


def _levels(axis: Axis, block: Block) -> pd.Series:
    """Return the rows' levels as `export` writes them, and an empty cell in a row that has none."""
    values = axis.call.values(block)
    codes, known = np.full(len(block), -1), ~np.asarray(pd.isna(values))
    codes[known] = axis.locate(values[known])
    levels = labelled(axis.levels, np.maximum(codes, 0))
    return pd.Series(levels, dtype="Int64" if isinstance(levels, np.ndarray) else None).where(codes >= 0)

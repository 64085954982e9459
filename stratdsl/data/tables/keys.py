"""Columns that identify rows, compared as times or as labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.levels.matching import ordered
from stratdsl.data.readers import Source, label_text, match_column
from stratdsl.errors import StratError, listing, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.numerics.grouping import label_key
from stratdsl.parallel.resources import available_memory


def find(source: Source, name: str, cure: str = "") -> str:
    """The source's own name for a column that it must have."""
    if (found := match_column(name, source.header)) is None:
        raise StratError(f"{source.name} has no column {quote(name)}{suggest(name, source.header, 'columns')}{cure}")
    return found


def approve(needed: float, purpose: str, cure: str) -> None:
    """Refuse to hold more bytes than this machine has free."""
    if needed > (available := available_memory()):
        raise StratError(
            f"{purpose} would need about {needed / 1e9:.2g} GB of memory or more, where {available / 1e9:.2g} GB is "
            f"available; {cure}"
        )


class Gathered:
    """Some columns of a source, whole, in this machine's memory. The need is estimated as the blocks arrive."""

    def __init__(self, source: Source, columns: Sequence[Column], purpose: str, cure: str) -> None:
        self.blocks: list[Block] = []
        partitions, rows, started = source.partitions(), 0, 0
        total = sum(partition.size for partition in partitions)
        for partition in partitions:
            started += partition.size
            for block in partition.read(columns):
                self.blocks.append(block)
                rows += len(block)
                # The blocks, their concatenation, and a sort's work space.
                approve(rows * total / max(started, 1) * 32 * (len(columns) + 1), purpose, cure)
        if not rows:
            raise StratError(f"{source.name} has no rows")
        self._ends = np.cumsum([len(block) for block in self.blocks])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def place(self, row: int) -> str:
        home = int(np.searchsorted(self._ends, row, side="right"))
        return self.blocks[home].place(row - self._ends[home])

    def values(self, column: Column) -> Array:
        parts = [block.values[column] for block in self.blocks]
        if column.kind is not Kind.LABEL:
            return np.concatenate(parts)
        if all(part.dtype == parts[0].dtype for part in parts):
            return pd.api.types.union_categoricals(parts)
        return pd.api.types.union_categoricals(parts, ignore_order=True)

    def ranked(self, column: Column) -> tuple[Array, Array]:
        """Each row's place among the column's distinct values, or -1; and those values, in order."""
        values = self.values(column)
        if not isinstance(values, pd.Categorical):
            return pd.factorize(values, sort=True)
        values = values.remove_unused_categories()
        spellings = dict[str, str]()
        counts = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories))
        for label in values.categories[np.argsort(-counts, kind="stable")]:
            spellings.setdefault(label_key(label), label)
        own = [spellings[label_key(label)] for label in values.categories]
        levels = list(dict.fromkeys(own) if values.ordered else ordered(set(own)))
        return np.append(pd.Index(levels).get_indexer(own), -1)[values.codes], np.array(levels, object)

    def refuse_repeats(self, rows: Array, codes: Array, keys: Sequence[Column], cure: str) -> None:
        """`codes` is equal for those of `rows` that have the same keys."""
        if not (repeated := pd.Index(codes).duplicated()).any():
            return
        second = int(repeated.argmax())
        first, row = rows[np.argmax(codes == codes[second])], rows[second]
        named = listing([f"{quote(key.name)} = {shown(self.values(key)[row])}" for key in keys], len(keys))
        more = f" ({repeated.sum():,} rows repeat an earlier one)" if repeated.sum() > 1 else ""
        raise StratError(f"{self.place(row)} repeats {named}, from {self.place(first)}{more}; {cure}")


def shown(value: object) -> str:
    return quote(label_text(value))


def combined(codes: Sequence[Array]) -> Array:
    """Each row's rank from 0, in the order of several columns of codes that are not negative."""
    ranks = np.zeros(len(codes[0]), np.int64)
    for own in codes:
        ranks = pd.factorize(ranks * (int(own.max(initial=0)) + 1) + own, sort=True)[0]
    return ranks

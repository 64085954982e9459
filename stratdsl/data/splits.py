"""The `split` statement: which rows are fitted, and under what names the others are scored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Annotated, ClassVar

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.levels import learn_levels, positions
from stratdsl.data.ranks import Sample
from stratdsl.data.table import Table
from stratdsl.errors import StratError, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Argument, ColumnName, Fraction, Registry

SPLIT = "split"  # a block's key for each row's place among the split names
TRAIN, VALIDATE, TEST = STANDARD = ("train", "validate", "test")


class Split(ABC):
    name: ClassVar[str]

    @property
    def column(self) -> Column | None:
        return None

    @abstractmethod
    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        """The table with the column `SPLIT` added, and the names of the splits, with `train` first."""

    def folds(self, table: Table, count: int) -> tuple[Table, list[tuple[list[int], int]]]:
        """The table with a block number in `SPLIT`, and which blocks each fold fits and which it scores."""
        table = _shuffled(table, np.arange(1, count + 1) / count, 0)
        return table, [([other for other in range(count) if other != held], held) for held in range(count)]


SPLITS: Registry[Split] = Registry("split")


@SPLITS.register("column")
@dataclass(frozen=True)
class ByColumn(Split):
    """Rows labelled `train` are fitted, and every other label is scored under its own name."""

    c: ColumnName

    @property
    def column(self) -> Column:
        return Column(self.c, Kind.LABEL)

    def names(self, table: Table) -> tuple[str, ...]:
        labels = learn_levels(table, self.column).labels
        folded = {label.casefold() for label in labels}
        return (*(name for name in STANDARD if name in folded), *(n for n in labels if n.casefold() not in STANDARD))

    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        names = self.names(table)
        if names[0] != TRAIN:
            raise StratError(f"no row of {quote(self.c)} is labelled `train`{suggest(TRAIN, names, 'labels')}")
        return table.map(partial(self.label, names)), names

    def label(self, names: tuple[str, ...], block: Block) -> Block:
        return block.adding({SPLIT: positions(block.values[self.column], names)})


def _cumulative(train: float, validate: float, test: float) -> Array:
    if abs(train + validate + test - 1) > 1e-9 or not train:
        raise StratError(
            f"the fractions must sum to 1, with some for `train`; these are {train:g}, {validate:g} and {test:g}"
        )
    return np.array([train, train + validate, 1.0])


@SPLITS.register("random")
@dataclass(frozen=True)
class Random(Split):
    """`numpy.random.default_rng(seed).permutation` of the usable rows, cut at the rounded cumulative fractions."""

    train: Fraction
    validate: Fraction = 0
    test: Fraction = 0
    seed: Annotated[int, Argument("number", lo=0, whole=True)] = 0

    def __post_init__(self) -> None:
        _cumulative(self.train, self.validate, self.test)

    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        return _shuffled(table, _cumulative(self.train, self.validate, self.test), self.seed), STANDARD


@SPLITS.register("chronological")
@dataclass(frozen=True)
class Chronological(Split):
    """In order of a column of times or numbers. Equal times stay together, in the earlier split."""

    c: ColumnName
    train: Fraction
    validate: Fraction = 0
    test: Fraction = 0

    def __post_init__(self) -> None:
        _cumulative(self.train, self.validate, self.test)

    @property
    def column(self) -> Column:
        return Column(self.c, Kind.ORDER)

    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        return self._cut(table, _cumulative(self.train, self.validate, self.test)), STANDARD

    def folds(self, table: Table, count: int) -> tuple[Table, list[tuple[list[int], int]]]:
        table = self._cut(table, np.arange(1, count + 2) / (count + 1))
        return table, [(list(range(held)), held) for held in range(1, count + 1)]

    def _times(self, block: Block) -> Array:
        return block.values[self.column]

    def _cut(self, table: Table, fractions: Array) -> Table:
        times = Sample(table, self._times)
        lasts = times.ranked(np.maximum(np.round(fractions * len(times)).astype(np.int64) - 1, 0))
        return table.map(partial(self._label, lasts))

    def _label(self, lasts: Array, block: Block) -> Block:
        return block.adding({SPLIT: np.searchsorted(lasts, self._times(block))})


def _shuffled(table: Table, fractions: Array, seed: int) -> Table:
    ends = np.cumsum(list(table.scan(len)))
    codes = np.empty(ends[-1], np.int8 if len(fractions) < 128 else np.int32)
    order = np.random.default_rng(seed).permutation(ends[-1])
    for code, rows in enumerate(np.split(order, np.round(fractions[:-1] * ends[-1]).astype(np.int64))):
        codes[rows] = code
    return table.map(with_split, np.split(codes, ends[:-1]))


def with_split(block: Block, codes: Array | int = 0) -> Block:
    return block.adding({SPLIT: np.broadcast_to(codes, len(block))})

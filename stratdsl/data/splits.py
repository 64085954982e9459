"""The `split` statement: which rows are fitted, and under what names the others are scored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.levels.matching import learn_levels, positions
from stratdsl.data.order_statistics import Sample
from stratdsl.data.table import Table
from stratdsl.data.time.zones import instants
from stratdsl.errors import StratError, plural, quote, suggest
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import Argument, ColumnName, Count, Fraction, Registry

SPLIT = "split"  # a block's key for each row's place among the split names
TRAIN, VALIDATE, TEST = STANDARD = ("train", "validate", "test")

Seed: TypeAlias = Annotated[int, Argument("number", lo=0, whole=True)]


class Split(ABC):
    name: ClassVar[str]
    kind: ClassVar[Kind | None] = None  # as which it reads its column `c`, if it has one
    c: str

    @property
    def column(self) -> Any:
        return Column(self.c, self.kind) if self.kind else None

    @abstractmethod
    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        """Add the column `SPLIT` to the table, and give the names of the splits, with `train` first."""

    def folds(self, table: Table, count: int) -> tuple[Table, list[tuple[list[int], int]]]:
        """Put a block number in `SPLIT`, and say which blocks each fold fits and which it scores."""
        return _shuffled(table, np.arange(1, count + 1) / count, 0), _each_held_out(count)


SPLITS: Registry[Split] = Registry("split")


@SPLITS.register("column")
@dataclass(frozen=True)
class ByColumn(Split):
    """Rows labelled `train` are fitted, and every other label is scored under its own name."""

    kind = Kind.LABEL
    c: ColumnName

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


class ByFractions(Split):
    train: float
    validate: float
    test: float

    def __post_init__(self) -> None:
        if abs(self.train + self.validate + self.test - 1) > 1e-9 or not self.train:
            stated = f"{self.train:g}, {self.validate:g} and {self.test:g}"
            raise StratError(f"the fractions must sum to 1, with some for `train`; these are {stated}")

    @property
    def cumulative(self) -> Array:
        return np.array([self.train, self.train + self.validate, 1.0])


@SPLITS.register("random")
@dataclass(frozen=True)
class Random(ByFractions):
    """`numpy.random.default_rng(seed).permutation` of the usable rows, cut at the rounded cumulative fractions."""

    train: Fraction
    validate: Fraction = 0
    test: Fraction = 0
    seed: Seed = 0

    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        return _shuffled(table, self.cumulative, self.seed), STANDARD


@SPLITS.register("chronological")
@dataclass(frozen=True)
class Chronological(ByFractions):
    """In order of a column of times or numbers. Equal times stay together, in the earlier split."""

    kind = Kind.ORDER
    c: ColumnName
    train: Fraction
    validate: Fraction = 0
    test: Fraction = 0

    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        return self._cut(table, self.cumulative), STANDARD

    def folds(self, table: Table, count: int) -> tuple[Table, list[tuple[list[int], int]]]:
        table = self._cut(table, np.arange(1, count + 2) / (count + 1))
        return table, [(list(range(held)), held) for held in range(1, count + 1)]

    def _cut(self, table: Table, fractions: Array) -> Table:
        times = Sample(table, partial(instants, column=self.column))
        lasts = times.ranked(np.maximum(np.round(fractions * len(times)).astype(np.int64) - 1, 0))
        return table.adding(SPLIT, partial(_runs, self.column, lasts))


class Dealt(ByFractions):
    """Sets of rows that stay together, dealt out at random. The fractions count the sets."""

    noun: ClassVar[str]
    seed: int

    @abstractmethod
    def sets(self, table: Table) -> tuple[int, Callable[[Block], Array]]:
        """Tell how many sets there are, and the function that gives each row's."""

    def assign(self, table: Table) -> tuple[Table, tuple[str, ...]]:
        count, owners = self.sets(table)
        codes = _dealt(count, self.cumulative, self.seed)
        for code, (name, share) in enumerate(zip(STANDARD, (self.train, self.validate, self.test), strict=True)):
            if share and code not in codes:
                raise StratError(
                    f"{quote(self.c)} gives {plural(count, self.noun)}, which leaves none for {quote(name)}; "
                    f"raise its fraction, or make more {self.noun}s"
                )
        return table.adding(SPLIT, lambda block: codes[owners(block)]), STANDARD

    def folds(self, table: Table, count: int) -> tuple[Table, list[tuple[list[int], int]]]:
        sets, owners = self.sets(table)
        if sets < count:
            raise StratError(
                f"{count} folds need as many {self.noun}s, and the `train` and `validate` rows have {sets} by "
                f"{quote(self.c)}; ask for fewer folds"
            )
        codes = _dealt(sets, np.arange(1, count + 1) / count, self.seed)
        return table.adding(SPLIT, lambda block: codes[owners(block)]), _each_held_out(count)


@SPLITS.register("blocks")
@dataclass(frozen=True)
class BlockSplit(Dealt):
    """Runs of `size` consecutive rows in the order of `c`, dealt out as `random` deals rows. Equal times stay
    together, in the earlier run."""

    kind, noun = Kind.ORDER, "run"
    c: ColumnName
    size: Count
    train: Fraction
    validate: Fraction = 0
    test: Fraction = 0
    seed: Seed = 0

    def sets(self, table: Table) -> tuple[int, Callable[[Block], Array]]:
        times = Sample(table, partial(instants, column=self.column))
        lasts = np.unique(times.ranked(np.append(np.arange(self.size - 1, len(times), self.size), len(times) - 1)))
        return len(lasts), partial(_runs, self.column, lasts)


@SPLITS.register("groups")
@dataclass(frozen=True)
class Groups(Dealt):
    """The labels of `c` in sorted order, dealt out as `random` deals rows. Each label's rows stay together."""

    kind, noun = Kind.LABEL, "group"
    c: ColumnName
    train: Fraction
    validate: Fraction = 0
    test: Fraction = 0
    seed: Seed = 0

    def sets(self, table: Table) -> tuple[int, Callable[[Block], Array]]:
        labels = learn_levels(table, self.column).labels
        return len(labels), lambda block: positions(block.values[self.column], labels)


def _runs(column: Column, lasts: Array, block: Block) -> Array:
    """Number each row's run of times, from the last time of each."""
    return np.searchsorted(lasts, instants(block, column))


def _each_held_out(count: int) -> list[tuple[list[int], int]]:
    return [([other for other in range(count) if other != held], held) for held in range(count)]


def _dealt(count: int, fractions: Array, seed: int) -> Array:
    """Give the part that each of `count` items falls in, when a permutation is cut at these cumulative fractions."""
    codes = np.empty(count, np.int8 if len(fractions) < 128 else np.int32)
    order = np.random.default_rng(seed).permutation(count)
    for code, items in enumerate(np.split(order, np.round(fractions[:-1] * count).astype(np.int64))):
        codes[items] = code
    return codes


def _shuffled(table: Table, fractions: Array, seed: int) -> Table:
    ends = np.cumsum(list(table.scan(len)))
    return table.adding(SPLIT, np.split(_dealt(ends[-1], fractions, seed), ends[:-1]))

"""A call of the `strata` statement, and the factor that it learns from the training rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.table import Table
from stratdsl.errors import quote
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import ColumnName, Registry


@dataclass(frozen=True)
class Axis:
    """A fitted factor: its levels, and the map from a row's value to its level."""

    name: str
    call: "Stratifier"
    levels: tuple[str, ...]
    edges: tuple[float, ...] | None = None  # of bins
    origin: str = "the training rows"  # of the levels

    @property
    def names(self) -> tuple[str, ...]:
        """Give the levels as a person reads them."""
        return self.call.level_names or self.levels

    def locate(self, values: Any) -> Array:
        """Give each value's level, or -1."""
        return self.call.locate(values, self)

    def refusal(self, value: Any) -> str:
        """Give the message that explains why a value has no level."""
        return self.call.refusal(value, self)


@dataclass(frozen=True)
class Stratifier(ABC):
    name: ClassVar[str]
    kind: ClassVar[Kind] = Kind.NUMBER
    loose: ClassVar[bool] = False  # see `Column`
    ordered: ClassVar[bool] = True
    level_names: ClassVar[tuple[str, ...]] = ()  # if its levels are numbers that stand for names
    c: ColumnName

    @cached_property
    def column(self) -> Column:
        return Column(self.c, self.kind, self.loose)

    def values(self, block: Block) -> Any:
        return block.values[self.column]

    def has_clock(self, block: Block) -> bool:
        """Tell whether a column that was read as times has any but midnight."""
        times = block.values[Column(self.c, Kind.TIME, self.loose)]
        return bool((times != times.astype("datetime64[D]")).any())

    @property
    @abstractmethod
    def size(self) -> int:
        """Give the number of levels, as far as it is known without the data."""

    @abstractmethod
    def learn(self, name: str, training: Table, notes: list[str]) -> Axis: ...

    @abstractmethod
    def locate(self, values: Any, axis: Axis) -> Array: ...

    def refusal(self, value: Any, axis: Axis) -> str:
        return f"{quote(value)} is not a level of {quote(axis.name)}"


STRATA: Registry[Stratifier] = Registry("kind of strata")

"""A model's derived columns and `keep` tests, as one list of functions in which each reads only earlier ones."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.functions import (
    FUNCTIONS,
    PRIMITIVES,
    Constant,
    Earlier,
    Function,
    Read,
    Sampled,
    as_kind,
)
from stratdsl.data.readers.times import Instants
from stratdsl.numerics.arrays import Array
from stratdsl.support.registry import freeze

KEEP = Column("keep ...", Kind.NUMBER)  # all the `keep` tests together


@dataclass(frozen=True)
class Formulas:
    functions: tuple[Function, ...] = ()
    texts: tuple[str, ...] = ()  # of each function, for messages
    places: Mapping[str, int] = field(default_factory=dict)  # of each derived column's function
    members: Mapping[str, Sequence[str]] = field(default_factory=dict)  # `r.AAPL` is ("r", "AAPL")

    def __contains__(self, name: object) -> bool:
        return name in self.places

    @property
    def tests(self) -> list[Column]:
        return [KEEP] if KEEP.name in self else []

    def labels(self, names: Sequence[str]) -> dict[str, str]:
        """Give the short names of these columns, if they are all of one group."""
        groups = {self.members.get(name, [None])[0] for name in names}
        return {name: self.members[name][1] for name in names} if len(groups) == 1 and None not in groups else {}

    @cached_property
    def _member_names(self) -> dict[int, str]:
        return {place: name for name, place in self.places.items() if name in self.members}

    def name(self, place: int) -> str:
        """Give a function as a column of the data, else as a member of a `let` group, else as its text."""
        function = self.functions[place]
        return function.c if isinstance(function, Read) else self._member_names.get(place, self.texts[place])

    def without(self, names: Collection[str]) -> "Formulas":
        """Have these columns read from the data instead."""
        return replace(self, places={name: place for name, place in self.places.items() if name not in names})

    def alias(self, column: Column) -> Column | None:
        """Give the column of the data that this one is, or is another name for."""
        if column.name not in self:
            return column
        function = self.functions[self.places[column.name]]
        return replace(column, name=function.c) if isinstance(function, Read) else None

    def _same_row(self, place: int) -> tuple[int, ...]:
        """Give the operands that a function reads in its own row."""
        return () if isinstance(self.functions[place], Earlier) else self.functions[place].operands

    def reach(self, roots: Iterable[int], through_earlier: bool = True) -> list[int]:
        """Give these functions and all that they read, in order."""
        reached, waiting = set[int](), list(roots)
        while waiting:
            if (place := waiting.pop()) not in reached:
                reached.add(place)
                waiting += self.functions[place].operands if through_earlier else self._same_row(place)
        return sorted(reached)

    def roots(self, columns: Iterable[Column]) -> list[int]:
        return [self.places[column.name] for column in columns if not self.alias(column)]

    def sources(self, columns: Sequence[Column], through_earlier: bool = True) -> list[Column]:
        """List the columns of the data from which these come, or only those that are read in the same row."""
        # A column may be complex if all that is made from it can take that.
        real, read = set(self.roots(column for column in columns if not column.takes_complex)), []
        for place in reversed(self.reach(self.roots(columns), through_earlier)):
            function = self.functions[place]
            real |= {*function.operands} - {*function.complex_operands(place not in real)}
            if isinstance(function, Read):
                read.append(replace(function.column, takes_complex=place not in real))
        return [*filter(None, map(self.alias, columns)), *reversed(read)]

    def series(self, columns: Iterable[Column]) -> dict[int, Earlier]:
        """Give the functions of earlier rows that these columns need."""
        reached = {place: self.functions[place] for place in self.reach(self.roots(columns))}
        return {place: function for place, function in reached.items() if isinstance(function, Earlier)}

    def example(self, columns: Iterable[Column]) -> str | None:
        """Give the text of one of their `series`, for a message."""
        return self.texts[max(series)] if (series := self.series(columns)) else None

    @cached_property
    def leads(self) -> list[int]:
        """Tell for each function how many of a group's first rows may lack the history for it."""
        leads: list[int] = []
        for function in self.functions:
            before = max((leads[place] for place in function.operands), default=0)
            leads.append(before + ((function.history or 1) if isinstance(function, Earlier) else 0))
        return leads

    @cached_property
    def _cells(self) -> list[frozenset[str]]:
        cells: list[frozenset[str]] = []
        for place, function in enumerate(self.functions):
            read = frozenset([function.c] if isinstance(function, Read) else ())
            cells.append(read.union(*(cells[operand] for operand in self._same_row(place))))
        return cells

    def cells(self, name: str) -> frozenset[str]:
        """Give the names of the data's columns that this one reads in its own row."""
        return self._cells[self.places[name]] if name in self else frozenset([name])

    def lead(self, name: str) -> int:
        return self.leads[self.places[name]] if name in self else 0

    def evaluate(self, block: Block, roots: Sequence[int], retain: bool = False) -> dict[int, Any]:
        """Give the values of the `roots`, and with `retain` of all that they read in the same row.

        The block holds each function of earlier rows under its place. A column that was not read is all missing.
        """
        places, values = self.reach(roots, False), dict[int, Any]()
        reads = {place: self._same_row(place) for place in places}
        uses = Counter([*roots, *(operand for operands in reads.values() for operand in operands)])
        for place in places:
            function = self.functions[place]
            if isinstance(function, Read):
                values[place] = _cells(block, function.column)
            elif isinstance(function, Constant):
                values[place] = function.column(len(block))
            elif isinstance(function, Earlier):
                values[place] = _finite(block.values[place])
            else:
                with np.errstate(all="ignore"):
                    values[place] = _finite(function.apply(*(values[operand] for operand in reads[place])))
            for operand in () if retain else reads[place]:
                uses[operand] -= 1
                if not uses[operand]:
                    del values[operand]
        return values

    def adding(self, columns: Sequence[Column], block: Block) -> Block:
        """Add these derived columns to the block."""
        values, times, derived = self.evaluate(block, self.roots(columns)), dict[Any, Any](), {}
        for column in columns:
            if alias := self.alias(column):
                derived[column], as_time = _cells(block, alias), block.values.get(Column(alias.name, Kind.TIME))
                if Instants(alias.name) in block.values:
                    times[Instants(column.name)] = block.values[Instants(alias.name)]
            else:
                as_time = values[self.places[column.name]]
                derived[column] = as_kind(as_time, column.kind)
            if column.timed and as_time is not None and as_time.dtype.kind == "M":
                times[Column(column.name, Kind.TIME)] = as_time
        return block.adding(times | derived)

    def undefined(self, block: Block, roots: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """Give each function that leaves a cell of a root missing although it has its operands, and the lines where."""
        results = self.evaluate(block, roots)
        block = block.select(np.logical_or.reduce([np.zeros(len(block), bool), *map(pd.isna, results.values())]))
        values = self.evaluate(block, roots, retain=True)
        blamed = {root: np.asarray(pd.isna(values[root])) for root in roots}
        for place in reversed(values):
            function, rows = self.functions[place], blamed.get(place)
            if rows is None or not rows.any() or isinstance(function, Read | Earlier):
                continue
            at_fault, operands = rows, [values[operand] for operand in function.operands]
            for operand, decisive in zip(function.operands, function.decisive(*operands), strict=True):
                missing = rows & decisive & pd.isna(values[operand])
                blamed[operand], at_fault = blamed.get(operand, False) | missing, at_fault & ~missing
            if at_fault.any() and not isinstance(function, Sampled):  # which leaves rows out on purpose
                yield place, block.lines[at_fault]

    def freeze(self) -> dict[str, Any]:
        functions = [freeze(function) for function in self.functions]
        return {"functions": functions, "texts": self.texts, "places": self.places, "members": self.members}

    @staticmethod
    def thaw(frozen: dict[str, Any]) -> "Formulas":
        calls = frozen["functions"]
        functions = tuple((FUNCTIONS if call["call"] in FUNCTIONS else PRIMITIVES).thaw(call) for call in calls)
        if any(not 0 <= operand < place for place, call in enumerate(functions) for operand in call.operands):
            raise ValueError("an expression reads itself")
        return Formulas(functions, tuple(frozen["texts"]), frozen["places"], frozen["members"])


class Builder:
    """Collects functions, each once."""

    def __init__(self) -> None:
        self.functions: dict[Function, int] = {}
        self.texts: list[str] = []
        self.places: dict[str, int] = {}
        self.members: dict[str, tuple[str, str]] = {}

    def add(self, function: Function, text: str) -> int:
        if function not in self.functions:
            self.functions[function] = len(self.texts)
            self.texts.append(text[:100])
        return self.functions[function]

    def add_nested(self, call: str | dict[str, Any]) -> str:
        """Give the name of a column as format 1 saves it, where `lag` and `trailing_mean` are nested calls."""
        if isinstance(call, str):
            return call
        inner, rows = call["arguments"]["c"], call["arguments"]["rows"]
        name = self.add_nested(inner)
        operand = self.add(Read(name, Kind.NUMBER), name) if isinstance(inner, str) else self.places[name]
        text = f"{call['call']}({name}, {rows})"
        self.places[text] = self.add(FUNCTIONS.thaw(call | {"arguments": {"c": operand, "rows": rows}}), text)
        return text

    def formulas(self) -> Formulas:
        return Formulas(tuple(self.functions), tuple(self.texts), dict(self.places), dict(self.members))


def _cells(block: Block, column: Column) -> Any:
    if column in block.values:
        return block.values[column]
    blank = np.full(len(block), np.datetime64("NaT", "us") if column.kind is Kind.TIME else np.nan)
    return as_kind(blank, column.kind)


def _finite(values: Any) -> Any:
    return np.where(np.isinf(values), np.nan, values) if values.dtype.kind in "fc" else values

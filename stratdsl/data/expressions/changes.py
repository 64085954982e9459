"""Recognizing returns and differences among a model's formulas, whether they are written as calls or with `lag`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stratdsl.data.columns import Block, Column
from stratdsl.data.expressions.formulas import KEEP, Formulas
from stratdsl.data.expressions.functions import Function, Infix, Lag, Log, Previous, Where
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True)
class Changes:
    """The changes of m prices, as one call would give them."""

    formulas: Formulas
    function: str  # `returns`, `log_returns` or `difference`
    rows: int
    of_logarithms: bool  # whether the lags are of the prices' logarithms
    guarded: bool  # by a `where`, with which the model sees to odd prices itself
    lags: tuple[int, ...]  # the places of the earlier prices

    @property
    def are_relative(self) -> bool:
        return self.function != "difference" and not self.guarded

    def _operands(self, places: Sequence[int]) -> list[int]:
        return [self.formulas.functions[place].operands[0] for place in places]

    @property
    def _current(self) -> list[int]:
        """Give the places of the prices in their own rows."""
        lagged = self._operands(self.lags)
        return self._operands(lagged) if self.of_logarithms else lagged

    @cached_property
    def names(self) -> list[str]:
        """Give each price as a column of the data or of a `let`, or else as its expression."""
        places = self._current if self.on is None else self._operands(self._current)
        return [*map(self.formulas.name, places)]

    @cached_property
    def on(self) -> str | None:
        """Name the one column that is the changes' `on`. It is "" for any other test, and None from row to row."""
        functions = self.formulas.functions
        if not isinstance(functions[self.lags[0]], Previous):
            return None
        test, *others = (functions[place] for place in {functions[place].operands[-1] for place in self._current})
        is_column = isinstance(test, Infix) and test.a == test.b and not others
        return self.formulas.name(test.operands[0]) if is_column else ""

    def prices(self, block: Block) -> tuple[Array, Array]:
        """Give the earlier and the current prices, each (rows, m), from a block that holds the lags."""
        values = self.formulas.evaluate(block, [*self.lags, *self._current])
        before, now = (np.column_stack([values[place] for place in places]) for places in (self.lags, self._current))
        return np.exp(before) if self.of_logarithms else before, now


def find_changes(formulas: Formulas, wanted: Sequence[Column]) -> Iterator[Changes]:
    """Give the changes that these columns need, apart for each `let` group, but none that only `keep` reads."""
    groups, seen, functions = defaultdict[str, list[Column]](list), set[int](), formulas.functions
    for column in wanted:
        if column.name in formulas and column != KEEP:
            groups[formulas.members.get(column.name, [""])[0]].append(column)
    for group in sorted(groups, key=lambda name: not name):
        reached = {functions[place]: place for place in formulas.reach(formulas.roots(groups[group]))}
        branches = [place for call in reached if isinstance(call, Where) for place in (call.a, call.b)]
        guarded, alike = set(formulas.reach(branches, False)), defaultdict(list)
        for lag, (function, rows, of_logarithms) in sorted(dict(_lags(formulas, reached)).items()):
            if lag not in seen:
                alike[function, rows, of_logarithms, lag in guarded, type(functions[lag])].append(lag)
                seen.add(lag)
        for (function, rows, of_logarithms, is_guarded, _), lags in alike.items():
            yield Changes(formulas, function, rows, of_logarithms, is_guarded, tuple(lags))


def _lags(formulas: Formulas, reached: Mapping[Function, int]) -> Iterator[tuple[int, tuple[str, int, bool]]]:
    """Give each lag that its own column is compared with, and that change's `function`, `rows` and `of_logarithms`."""
    quotients = {call.b: call for call in reached if isinstance(call, Infix) and call.sign == "/"}
    for lag, place in reached.items():
        if not isinstance(lag, Lag | Previous):
            continue
        ratio, difference = (reached.get(Infix(sign, lag.c, place), -1) for sign in "/-")
        logarithms = (reached.get(Log(operand), -1) for operand in (lag.c, place))
        is_relative = place in quotients and lag.c in formulas.reach([quotients[place].a], False)
        if Log(ratio) in reached or Infix("-", *logarithms) in reached:
            yield place, ("log_returns", lag.rows, False)
        elif is_relative:
            yield place, ("returns", lag.rows, False)
        elif difference >= 0:
            of_logarithms = isinstance(formulas.functions[lag.c], Log)
            yield place, ("log_returns" if of_logarithms else "difference", lag.rows, of_logarithms)

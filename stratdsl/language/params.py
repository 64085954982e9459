"""The `param` statements."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass

from stratdsl.errors import StratError, quote, suggest
from stratdsl.language.arithmetic import calculate, is_arithmetic
from stratdsl.language.diagnostics import Fault
from stratdsl.language.tree import MAX_DEPTH, Name, Node, Number, Range, Statement, height

MAX_CHAIN = 100  # of params that each take the next one's value


@dataclass(frozen=True)
class Span:
    """The range that `tune` searches for a param's value."""

    lo: float
    hi: float
    whole: bool = False


class Params:
    def __init__(self, statements: Mapping[str, Statement], overrides: Mapping[str, float]) -> None:
        for name, value in overrides.items():
            if name not in statements:
                hint = suggest(str(name), statements, "params") or "; the model declares none"
                raise StratError(f"no param {quote(name)} to set{hint}")
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
                raise StratError(f"the param {quote(name)} must be set to a number, not {quote(value)}")
        self._statements, self._overrides = statements, overrides
        self._calculated: dict[int, float] = {}  # by the place in the text

    def value(self, name: str) -> float:
        if name in self._overrides:
            return float(self._overrides[name])
        if self.is_auto(name):
            return 1.0
        return self._number(self._statements[name].terms[0], {name})

    def is_auto(self, name: str) -> bool:
        """Say whether it is declared `auto` and not set. Until it is, it stands at one."""
        node = self._statements[name].terms[0]
        word = isinstance(node, Name) and node.text == "auto" and "auto" not in self._statements
        return word and name not in self._overrides

    def span(self, name: str) -> Span | None:
        statement = self._statements[name]
        if statement.link is None:
            return None
        if statement.link.text != "in" or not isinstance(statement.extent, Range):
            raise Fault(statement.link, f"a param's range is written `param {name[:60]} = 10 in 1 .. 100`")
        lo, hi = self._number(statement.extent.first, {name}), self._number(statement.extent.last, {name})
        if not (lo <= hi and math.isfinite(hi - lo)):
            raise Fault(statement.extent, "a range needs two finite ends, the lower first")
        return Span(lo, hi)

    def _number(self, node: Node, seen: set[str], depth: int = 0) -> float:
        while isinstance(node, Name) and node.text in self._statements:
            if node.text in seen:
                raise Fault(node, f"the param {quote(node.text)} depends on itself; give it a number")
            if node.text in self._overrides:
                return float(self._overrides[node.text])
            if self.is_auto(node.text):
                return 1.0
            if len(seen) > MAX_CHAIN:
                raise Fault(node, f"a param may take its value through {MAX_CHAIN} others at most; give it a number")
            seen.add(node.text)
            node = self._statements[node.text].terms[0]
        if isinstance(node, Number) or (isinstance(node, Name) and node.text == "inf"):
            return float(node.text)
        if is_arithmetic(node):
            if depth >= MAX_DEPTH:
                raise Fault(node, f"arithmetic may nest {MAX_DEPTH} deep at most, counting each param that it reads")
            if node.start not in self._calculated:
                inner = depth + height(node)
                self._calculated[node.start] = calculate(node, lambda operand: self._number(operand, set(seen), inner))
            return self._calculated[node.start]
        raise Fault(node, "a param takes a number, or `auto`")

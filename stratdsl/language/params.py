"""The `param` statements."""

import math
import numbers
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass

from stratdsl.errors import StratError, quote, suggest
from stratdsl.language.arithmetic import calculate, is_arithmetic
from stratdsl.language.diagnostics import Fault, collecting
from stratdsl.language.tree import MAX_DEPTH, Name, Node, Number, Range, Statement, height, walk

MAX_CHAIN = 100  # of params that each take the next one's value


@dataclass(frozen=True)
class Span:
    """The range that `tune` searches for a param's value."""

    lo: float
    hi: float
    whole: bool = False


def is_auto(node: Node, params: Container[str]) -> bool:
    """The word means nothing special if a param has it for a name."""
    return isinstance(node, Name) and node.text == "auto" and "auto" not in params


class Params:
    """A param stands at one while it is `auto`, and also if it has a mistake, so that its uses add no others."""

    def __init__(self, statements: Mapping[str, Statement], given: Mapping[str, float], faults: list[Fault]) -> None:
        for name, value in given.items():
            if name not in statements:
                hint = suggest(str(name), statements, "params") or "; the model declares none"
                raise StratError(f"no param {quote(name)} to set{hint}")
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
                raise StratError(f"the param {quote(name)} must be set to a number, not {quote(value)}")
        self.auto = [
            name for name in statements if is_auto(statements[name].terms[0], statements) and name not in given
        ]
        self.values, self.spans = dict.fromkeys(statements, 1.0), dict[str, Span]()
        self._statements, self._given = statements, dict.fromkeys(self.auto, 1.0) | dict(given)
        self._calculated: dict[int, float] = {}  # by the place in the text
        self.readers = defaultdict[str, list[str]](list)  # of each param that others are calculated from
        for name, statement in statements.items():
            for node in walk(statement):
                if isinstance(node, Name):
                    self.readers[node.text].append(name)
            with collecting(faults):
                self.values[name] = self._number(Name(statement.start, statement.end, name), set())
                if statement.link is not None:
                    self.spans[name] = self._span(name, statement.link, statement.extent)

    def tuned(self) -> dict[str, str]:
        """Return the params that change while `tune` searches, each with the searched one that changes it."""
        waiting = [*self.spans, *self.auto]
        tuned = {name: name for name in waiting}
        for name in waiting:  # which grows as the loop goes
            new = [reader for reader in self.readers.get(name, ()) if reader not in tuned]
            waiting += new
            tuned |= dict.fromkeys(new, tuned[name])
        return tuned

    def _span(self, name: str, link: Name, extent: Node | None) -> Span:
        if link.text != "in" or not isinstance(extent, Range):
            raise Fault(link, f"a param's range is written `param {name[:60]} = 10 in 1 .. 100`")
        lo, hi = self._number(extent.first, {name}), self._number(extent.last, {name})
        if not (lo <= hi and math.isfinite(hi - lo)):
            raise Fault(extent, "a range needs two finite ends, the lower first")
        return Span(lo, hi)

    def _number(self, node: Node, seen: set[str], depth: int = 0) -> float:
        while isinstance(node, Name) and node.text in self._statements:
            if node.text in seen:
                raise Fault(node, f"the param {quote(node.text)} depends on itself; give it a number")
            if node.text in self._given:
                return float(self._given[node.text])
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

"""The `param` statements, and arithmetic on numbers and params wherever a number stands."""

import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from stratdsl.data.expressions.functions import ARITHMETIC, FUNCTIONS, ByCell
from stratdsl.errors import StratError, quote, suggest
from stratdsl.language.diagnostics import SHOWN, Fault, collecting
from stratdsl.language.tree import MAX_DEPTH, Call, Items, Name, Node, Number, Operation, Range, Statement, height, walk
from stratdsl.support.registry import Argument, Parameter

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
        self.auto = [name for name, s in statements.items() if is_auto(s.terms[0], statements) and name not in given]
        self.values, self.spans = dict.fromkeys(statements, 1.0), dict[str, Span]()
        self._statements, self._given = statements, dict.fromkeys(self.auto, 1.0) | dict(given)
        self._evaluated: dict[int, float] = {}  # by the place in the text
        self.uses: list[tuple[Name, Argument]] = []  # outside the `param` statements
        self._misses = itertools.count()  # of unknown names, of which only those that are shown get a slow suggestion
        self.readers = defaultdict[str, list[str]](list)  # of each param that others are calculated from
        for name, statement in statements.items():
            for node in walk(statement):
                if isinstance(node, Name):
                    self.readers[node.text].append(name)
            with collecting(faults):
                self.values[name] = self._declared(Name(statement.start, statement.end, name), set())
                if statement.link is not None:
                    self.spans[name] = self._span(name, statement.link, statement.extent)

    def number(self, node: Node, parameter: Parameter) -> float:
        """Read a call's argument, and note the params that it uses."""
        kind, source = parameter.argument, ""
        if isinstance(node, Name) and node.text in self.values:
            value, source = self.values[node.text], f" (the value of {quote(node.text)})"
            self.uses.append((node, kind))
        elif isinstance(node, Number) or (isinstance(node, Name) and node.text == "inf"):
            value = float(node.text)
        elif is_arithmetic(node):
            part = replace(parameter, argument=Argument("number", infinite=True))
            known, value = len(self.uses), _evaluate(node, lambda operand: self.number(operand, part))
            if kind.whole:  # so that `tune` tries whole numbers
                whole = Argument("number", whole=True)
                self.uses[known:] = [(name, whole) for name, _ in self.uses[known:]]
                value = round(value) if abs(value) < 1e15 and abs(value - round(value)) < 1e-9 else value
        elif is_auto(node, self.values):
            raise Fault(
                node,
                "`auto` stands alone for a graph's `weight` or `scale`, `interactions` or a regularizer's strength; "
                "for arithmetic use `param w = auto`, and for another number a range: `param n = 10 in 2 .. 50`",
            )
        elif isinstance(node, Name):
            hint = suggest(node.text, self.values, "params") if next(self._misses) < SHOWN else ""
            hint = hint or f"; declare it with `param {node.text[:60]} = ...`"
            raise Fault(node, f"{quote(parameter.name)} takes a number, and there is no param {quote(node.text)}{hint}")
        else:
            hint = "; give a list its argument's name, as in `edges = [...]`" if isinstance(node, Items) else ""
            raise Fault(node, f"{quote(parameter.name)} takes a number{hint}")
        if (wanted := kind.refusal(value)) is not None:
            raise Fault(node, f"{quote(parameter.name)} must be {wanted}, not {value:g}{source}")
        return int(value) if kind.whole else value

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
        lo, hi = self._declared(extent.first, {name}), self._declared(extent.last, {name})
        if not (lo <= hi and math.isfinite(hi - lo)):
            raise Fault(extent, "a range needs two finite ends, the lower first")
        return Span(lo, hi)

    def _declared(self, node: Node, seen: set[str], depth: int = 0) -> float:
        """Work out a value in a `param` statement, which is read through the params that have been `seen`."""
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
            if node.start not in self._evaluated:
                inner = depth + height(node)
                self._evaluated[node.start] = _evaluate(node, lambda operand: self._declared(operand, set(seen), inner))
            return self._evaluated[node.start]
        raise Fault(node, "a param takes a number, or `auto`")


def is_arithmetic(node: Node) -> bool:
    return isinstance(node, Operation) or _function(node) is not None


def _function(node: Node) -> np.ufunc | None:
    if isinstance(node, Call) and node.name.text in FUNCTIONS and len(node.arguments) == 1:
        kind = FUNCTIONS[node.name.text]
        return kind.of if issubclass(kind, ByCell) else None
    return None


@np.errstate(all="ignore")
def _evaluate(node: Node, other: Callable[[Node], float]) -> float:
    """`other` gives the value of a part that is neither a number nor arithmetic, or refuses it."""
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Operation):
        for operator in node.operators:
            if operator.text not in ARITHMETIC:
                raise Fault(operator, f"a number belongs here, and {quote(operator.text)} gives a test")
        operands = [_evaluate(operand, other) for operand in node.operands]
        value, *rest = [0.0, *operands] if node.is_prefix else operands
        for operator, operand in zip(node.operators, rest, strict=True):
            value = ARITHMETIC[operator.text](value, operand)
    elif isinstance(node, Call) and (function := _function(node)):
        operands = [_evaluate(node.arguments[0][1], other)]
        value = function(*operands)
    else:
        return other(node)
    if math.isnan(value) or (math.isinf(value) and all(map(math.isfinite, operands))):
        raise Fault(node, "this has no finite value; look for a division by zero, an overflow or a negative root")
    return float(value)

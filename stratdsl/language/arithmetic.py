"""Arithmetic on numbers and params, wherever a number stands."""

import math
from collections.abc import Callable

import numpy as np

from stratdsl.data.expressions.functions import ARITHMETIC, FUNCTIONS, ByCell
from stratdsl.errors import quote
from stratdsl.language.diagnostics import Fault
from stratdsl.language.tree import Call, Node, Number, Operation


def is_arithmetic(node: Node) -> bool:
    return isinstance(node, Operation) or _function(node) is not None


def _function(node: Node) -> np.ufunc | None:
    if isinstance(node, Call) and node.name.text in FUNCTIONS and len(node.arguments) == 1:
        kind = FUNCTIONS[node.name.text]
        return kind.of if issubclass(kind, ByCell) else None
    return None


@np.errstate(all="ignore")
def calculate(node: Node, other: Callable[[Node], float]) -> float:
    """`other` gives the value of a part that is neither a number nor arithmetic, or refuses it."""
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Operation):
        for operator in node.operators:
            if operator.text not in ARITHMETIC:
                raise Fault(operator, f"a number belongs here, and {quote(operator.text)} gives a test")
        operands = [calculate(operand, other) for operand in node.operands]
        value, *rest = [0.0, *operands] if node.is_prefix else operands
        for operator, operand in zip(node.operators, rest, strict=True):
            value = ARITHMETIC[operator.text](value, operand)
    elif isinstance(node, Call) and (function := _function(node)):
        operands = [calculate(node.arguments[0][1], other)]
        value = function(*operands)
    else:
        return other(node)
    if math.isnan(value) or (math.isinf(value) and all(map(math.isfinite, operands))):
        raise Fault(node, "this has no finite value; look for a division by zero, an overflow or a negative root")
    return float(value)

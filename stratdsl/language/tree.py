"""The syntax tree. Every node knows the characters that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass

MAX_DEPTH = 50  # of the values inside one another


@dataclass(frozen=True)
class Node:
    start: int
    end: int


@dataclass(frozen=True)
class Number(Node):
    value: float
    text: str


@dataclass(frozen=True)
class String(Node):
    text: str


@dataclass(frozen=True)
class Name(Node):
    text: str
    quoted: bool = False


@dataclass(frozen=True)
class Range(Node):
    first: Node
    last: Node


@dataclass(frozen=True)
class Items(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Call(Node):
    name: Name
    arguments: tuple[tuple[Name | None, Node], ...]


@dataclass(frozen=True)
class Operation(Node):
    """Operands with operators of one precedence between them, or one operand after its operator."""

    operands: tuple[Node, ...]
    operators: tuple[Name, ...]

    @property
    def is_prefix(self) -> bool:
        return len(self.operands) == 1


@dataclass(frozen=True)
class Statement(Node):
    """`keyword [target =] term (operator term)* [link extent]`, where a valid `link` is `in`.

    The expression of a `param`, a `let` or a `keep` is one term.
    """

    keyword: Name
    terms: tuple[Node, ...]
    operators: tuple[Name, ...]
    target: Name | None = None
    link: Name | None = None
    extent: Node | None = None


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Range():
            return node.first, node.last
        case Items():
            return node.items
        case Call():
            return tuple(value for _, value in node.arguments)
        case Operation():
            return node.operands
        case Statement():
            return node.terms
    return ()


def walk(node: Node) -> Iterator[Node]:
    """Yield a value and all the values inside it."""
    yield node
    for child in children(node):
        yield from walk(child)


def height(node: Node) -> int:
    """Return how many levels of values are inside this one."""
    return max((1 + height(child) for child in children(node)), default=0)

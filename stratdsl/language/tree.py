"""The syntax tree. Every node knows the characters that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass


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
class Statement(Node):
    """`keyword [target =] term (operator term)* [link extent]`, where a valid `link` is `in`."""

    keyword: Name
    terms: tuple[Node, ...]
    operators: tuple[Name, ...]
    target: Name | None = None
    link: Name | None = None
    extent: Node | None = None


def walk(node: Node) -> Iterator[Node]:
    """A value and all the values inside it."""
    yield node
    match node:
        case Range():
            children: tuple[Node, ...] = node.first, node.last
        case Items():
            children = node.items
        case Call():
            children = tuple(value for _, value in node.arguments)
        case Statement():
            children = node.terms
        case _:
            children = ()
    for child in children:
        yield from walk(child)

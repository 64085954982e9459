"""Diagnostics are data, with one renderer: place, message, excerpt and caret."""

import bisect
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from stratdsl.errors import StratError, plural, printable
from stratdsl.language.tree import Node

SHOWN = 10
_WIDTH = 100


@dataclass(frozen=True)
class Diagnostic:
    node: Node
    message: str


class Fault(StratError):
    """An exception that carries one diagnostic up to the code that collects them."""

    def __init__(self, node: Node, message: str) -> None:
        super().__init__(message)
        self.diagnostic = Diagnostic(node, message)


@contextmanager
def collecting(diagnostics: list[Diagnostic]) -> Iterator[None]:
    """Add any fault of the block to this list, and go on after it."""
    try:
        yield
    except Fault as fault:
        diagnostics.append(fault.diagnostic)


@dataclass(frozen=True)
class Document:
    text: str
    name: str = "<model>"
    folder: Path = Path()  # that its paths start from
    encoding: str = "utf-8"

    @cached_property
    def _line_ends(self) -> list[int]:
        return [match.start() for match in re.finditer(r"\r\n?|\n", self.text)]

    def line_of(self, node: Node) -> int:
        return bisect.bisect_left(self._line_ends, node.start) + 1

    def render(self, diagnostic: Diagnostic) -> str:
        start, line = diagnostic.node.start, self.line_of(diagnostic.node)
        before = re.split(r"[\r\n]", self.text[:start])[-1]
        after = re.split(r"[\r\n]", self.text[start : start + _WIDTH])[0]
        lead = _shown(before if len(before) <= _WIDTH else "..." + before[-_WIDTH // 2 :])
        carets = "^" * max(1, _columns(_shown(after[: diagnostic.node.end - start])))
        margin = " " * len(str(line))
        return (
            f"{printable(self.name)}:{line}:{len(before) + 1}: {diagnostic.message}\n"
            f"  {line} | {lead}{_shown(after)}".rstrip()
            + f"\n  {margin} | {' ' * _columns(lead)}{carets}"
        )

    def error(self, diagnostics: Sequence[Diagnostic]) -> StratError:
        ordered = sorted(dict.fromkeys(diagnostics), key=lambda diagnostic: diagnostic.node.start)
        parts = [self.render(diagnostic) for diagnostic in ordered[:SHOWN]]
        if len(ordered) > SHOWN:
            parts.append(f"and {plural(len(ordered) - SHOWN, 'more error')}")
        return StratError("\n".join(parts))


def _shown(text: str) -> str:
    return printable(re.sub(r"\s", " ", text))


def _columns(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)

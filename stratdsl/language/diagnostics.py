"""The mistakes in a model are data, with one renderer: place, message, excerpt and caret."""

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


@dataclass(unsafe_hash=True)
class Fault(Exception):
    """A mistake at a place in the text. A check that cannot go on raises it, up to the code that is `collecting`."""

    node: Node
    message: str


@contextmanager
def collecting(faults: list[Fault]) -> Iterator[None]:
    """Add any fault of the block to this list, and go on after it."""
    try:
        yield
    except Fault as fault:
        faults.append(fault)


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

    def render(self, fault: Fault) -> str:
        start, line = fault.node.start, self.line_of(fault.node)
        before = re.split(r"[\r\n]", self.text[:start])[-1]
        after = re.split(r"[\r\n]", self.text[start : start + _WIDTH])[0]
        lead = _shown(before if len(before) <= _WIDTH else "..." + before[-_WIDTH // 2 :])
        carets = "^" * max(1, _columns(_shown(after[: fault.node.end - start])))
        margin = " " * len(str(line))
        return (
            f"{printable(self.name)}:{line}:{len(before) + 1}: {fault.message}\n"
            f"  {line} | {lead}{_shown(after)}".rstrip()
            + f"\n  {margin} | {' ' * _columns(lead)}{carets}"
        )

    def error(self, faults: Sequence[Fault]) -> StratError:
        ordered = sorted(dict.fromkeys(faults), key=lambda fault: fault.node.start)
        parts = [self.render(fault) for fault in ordered[:SHOWN]]
        if len(ordered) > SHOWN:
            parts.append(f"and {plural(len(ordered) - SHOWN, 'more error')}")
        return StratError("\n".join(parts))


def _shown(text: str) -> str:
    return printable(re.sub(r"\s", " ", text))


def _columns(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)

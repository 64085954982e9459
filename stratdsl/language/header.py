"""The data's columns, as a model's names find them."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

from stratdsl.data.readers.names import fold, match_column
from stratdsl.errors import StratError, quote, suggest
from stratdsl.language.diagnostics import SHOWN, Fault
from stratdsl.language.tree import Name, Node, String


class Header:
    """Until it is known, names are taken on trust, and a range stands for its two ends."""

    def __init__(self, names: Sequence[str] | None, lets: Iterable[str]) -> None:
        self.is_known, self._names, self._lets, self._misses = names is not None, names or (), lets, itertools.count()
        self._places = {name: place for place, name in enumerate(self._names)}
        self._alike = defaultdict[str, list[str]](list)
        for name in self._names:
            self._alike[fold(name)].append(name)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def column(self, node: Name | String) -> str:
        if not self.is_known or (node.text in self and len(self._places) == len(self._names)):
            return node.text
        try:
            alike = self._alike[fold(node.text)]
            matched = match_column(node.text, self._names if len(alike) > 1 else alike)
        except StratError as error:
            raise Fault(node, str(error)) from None
        if matched is None:
            # Comparing a word with thousands of names is slow, and only the first few faults are shown.
            hint = suggest(node.text, [*self._lets, *self._names], "columns") if next(self._misses) < SHOWN else ""
            raise Fault(node, f"no column {quote(node.text)}{hint}")
        return matched

    def between(self, node: Node, first: str, last: str) -> Sequence[str]:
        if not self.is_known:
            return list(dict.fromkeys([first, last]))
        if self._places[first] > self._places[last]:
            raise Fault(node, f"{quote(first)} comes after {quote(last)} in the data; swap the ends of the range")
        return self._names[self._places[first] : self._places[last] + 1]

"""Builds the registered object for a call, reading each argument as the type that its parameter declares."""

import contextlib
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import convert_values, label_text
from stratdsl.data.readers.options import Only
from stratdsl.data.strata import STRATA
from stratdsl.data.strata.discrete import Categories
from stratdsl.errors import StratError, quote, suggest
from stratdsl.language.diagnostics import Fault, collecting
from stratdsl.language.expressions import Expressions
from stratdsl.language.matching import match
from stratdsl.language.params import Params, is_arithmetic, is_auto
from stratdsl.language.tree import Call, Items, Name, Node, Number, Range, String
from stratdsl.support.registry import ColumnNames, Labels, Parameter, Registry, signature, usage
from stratdsl.terms.losses.indicators import Indicator

T = TypeVar("T")


@dataclass(frozen=True)
class _OnlyCall:
    """The signature of `only`."""

    name = "only"
    cols: ColumnNames
    values: Labels


@dataclass
class Reader:
    """It has a method for each kind of argument."""

    params: Params
    expressions: Expressions
    factors: Sequence[str]
    folder: Path  # that paths start from
    faults: list[Fault]
    paths: list[String] = field(default_factory=list)
    weighting: str | None = None  # as in `Plan`

    def call(self, node: Node, registry: Registry[T]) -> T | None:
        """Return the object that a call builds, or None once the mistakes in its arguments have been collected."""
        if isinstance(node, String) and "file" in registry:  # a path is short for `file(path)`
            node = Call(node.start, node.end, Name(node.start, node.end, "file"), ((None, node),))
        name = node.name if isinstance(node, Call) else node
        if not isinstance(name, Name):
            raise Fault(node, f"a call belongs here{suggest('', registry, 'calls')}")
        if name is node and "." in name.text:
            raise Fault(node, "a call belongs here, and a path goes between double quotes")
        if name.text not in registry:
            raise Fault(name, f"no {registry.noun} {quote(name.text)}{suggest(name.text, registry)}")
        kind = registry[name.text]
        if not isinstance(node, Call):
            raise Fault(node, f"{quote(name.text)} is a call; write `{usage(kind)}`")
        values, known = dict[str, Any](), len(self.faults)
        for parameter, value in match(node, kind):
            with collecting(self.faults):
                if parameter.argument.automatic and is_auto(value, self.params.values):
                    values[parameter.name] = None
                else:
                    values[parameter.name] = getattr(self, f"_{parameter.argument.kind}")(value, parameter)
        if len(self.faults) > known:
            return None
        try:
            return kind(**values)
        except ValueError as error:
            raise Fault(node, str(error)) from None

    def _number(self, node: Node, parameter: Parameter) -> float:
        return self.params.number(node, parameter)

    def _point(self, node: Node, parameter: Parameter) -> float | str:
        """Read a number, or a time in ISO's spelling."""
        if not isinstance(node, String):
            return self._number(node, parameter)
        with contextlib.suppress(StratError):
            if text := label_text(convert_values([node.text], Column(parameter.name, Kind.TIME))[0]):
                return text
        raise Fault(node, f'{quote(parameter.name)} takes a number, or a date such as "2024-03-01"')

    def _points(self, node: Node, parameter: Parameter) -> tuple[float | str, ...]:
        return tuple(self._point(item, parameter) for item in _items(node, parameter, "[0, 10, 50]"))

    def _flag(self, node: Node, parameter: Parameter) -> bool:
        if not isinstance(node, Name) or node.text.lower() not in ("true", "false"):
            hint = "; several columns go in one list, as in `[a, b]`" if isinstance(node, Name) else ""
            words = "`true`, `false` or `auto`" if parameter.argument.automatic else "`true` or `false`"
            raise Fault(node, f"{quote(parameter.name)} takes {words}{hint}")
        return node.text.lower() == "true"

    def _text(self, node: Node, parameter: Parameter) -> str:
        choices = parameter.argument.choices
        if choices and not (isinstance(node, String | Name) and node.text in choices):
            raise Fault(node, f"{quote(parameter.name)} takes " + " or ".join(f'"{choice}"' for choice in choices))
        if not isinstance(node, String) and not (choices and isinstance(node, Name)):
            raise Fault(node, f"{quote(parameter.name)} takes text between double quotes")
        return node.text

    def _sheet(self, node: Node, parameter: Parameter) -> str | float:
        return node.text if isinstance(node, String) else self._number(node, parameter)

    def _path(self, node: Node, parameter: Parameter) -> str:
        return str(self.folder / os.path.expanduser(self._pattern(node, parameter)))

    def _pattern(self, node: Node, parameter: Parameter) -> str:
        if not (text := self._text(node, parameter)).strip() or "\0" in text:
            raise Fault(node, f"{quote(parameter.name)} takes the name of a file")
        self.paths.append(String(node.start, node.end, text))
        return text

    def _label(self, node: Node, parameter: Parameter) -> str:
        if is_arithmetic(node) or (isinstance(node, Name) and node.text in self.params.values and not node.quoted):
            return label_text(self._number(node, parameter))
        if not isinstance(node, Name | String | Number) or not label_text(node.text):
            raise Fault(node, f'{quote(parameter.name)} takes a label, such as "north" or 3')
        return label_text(node.text)

    def _labels(self, node: Node, parameter: Parameter) -> tuple[str, ...]:
        labels = [self._label(item, parameter) for item in _items(node, parameter, '["low", "high"]')]
        return _distinct(node, labels, "level")

    def _na(self, node: Node, parameter: Parameter) -> tuple[str | Only, ...]:
        items = [node] if isinstance(node, Call) else _items(node, parameter, '[-999, "-", only(wave, 99)]')
        cells = [self._label(item, parameter) for item in items if not isinstance(item, Call)]
        calls = [self._only(item, parameter) for item in items if isinstance(item, Call)]
        return *_distinct(node, cells, "level"), *calls

    def _only(self, node: Call, parameter: Parameter) -> Only:
        """Its columns are those of one file, and so are checked only when that is opened."""
        if node.name.text != _OnlyCall.name:
            raise Fault(node.name, f"the one call that `na` takes is `{usage(_OnlyCall)}`")
        given = {}
        for argument, value in match(node, _OnlyCall):
            given[argument.name] = _items(value, argument, "[a, b]") if isinstance(value, Items) else [value]
        cols = signature(_OnlyCall)[0]
        ends = [(item.first, item.last) if isinstance(item, Range) else (item, item) for item in given["cols"]]
        ranges = tuple((self._name(first, cols), self._name(last, cols)) for first, last in ends)
        return Only(ranges, tuple(self._label(item, parameter) for item in given["values"]))

    def _name(self, node: Node, parameter: Parameter) -> str:
        if not isinstance(node, Name | String) or not node.text.strip():
            raise Fault(node, f"{quote(parameter.name)} takes a column's name; put one like `2020` between backticks")
        return node.text

    def _names(self, node: Node, parameter: Parameter) -> tuple[str, ...]:
        items = _items(node, parameter, "[date, site]") if isinstance(node, Items) else [node]
        return _distinct(node, [self._name(item, parameter) for item in items], "column")

    def _factor(self, node: Node, parameter: Parameter) -> str:
        if not isinstance(node, Name):
            raise Fault(node, f"{quote(parameter.name)} takes the name that a `strata` statement declares")
        if node.text not in self.factors:
            hint = suggest(node.text, self.factors, "factors") or "; declare it with a `strata` statement"
            raise Fault(node, f"no factor {quote(node.text)}{hint}")
        return node.text

    def _column(self, node: Node, parameter: Parameter) -> str:
        match parameter.name, node:
            case "weights", Call(name=Name(text="frequency" | "relative" as word), arguments=[(None, column)]):
                self.weighting, node = word, column
        if self.expressions.derives(node):
            if len(names := self.expressions.columns(node)) > 1:
                raise Fault(
                    node,
                    f"{quote(parameter.name)} takes one column, and this is a group; take one member, such as "
                    f"{quote(names[0])}, or combine them with `mean(...)` or `rms(...)`",
                )
            return names[0]
        if not isinstance(node, Name | String):
            raise Fault(node, f"{quote(parameter.name)} takes one column; put a name like `2020` between backticks")
        return self.expressions.header.column(node)

    def _columns(self, node: Node, parameter: Parameter) -> tuple[str, ...]:
        names: list[str] = []
        known = len(self.faults)
        for item in node.items if isinstance(node, Items) else [node]:
            if parameter.name == "features" and isinstance(item, Call) and item.name.text == "categories":
                with collecting(self.faults):
                    if isinstance(call := self.call(item, STRATA), Categories):
                        names.append(Indicator.of(call.c, call.levels or ()))
                continue
            if self.expressions.derives(item):
                names += self.expressions.columns(item)
                continue
            ends = []
            for end in (item.first, item.last) if isinstance(item, Range) else (item,):
                with collecting(self.faults):
                    ends.append(self._column(end, parameter))
            names += self.expressions.header.between(item, *ends) if len(ends) == 2 else ends
        if not names and parameter.required and len(self.faults) == known:
            raise Fault(node, f"{quote(parameter.name)} needs at least one column")
        return _distinct(node, names, "column")


def _items(node: Node, parameter: Parameter, example: str) -> tuple[Node, ...]:
    if not isinstance(node, Items) or not node.items:
        raise Fault(node, f"{quote(parameter.name)} takes a list, such as {example}")
    return node.items


def _distinct(node: Node, names: list[str], noun: str) -> tuple[str, ...]:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise Fault(node, f"the {noun} {quote(repeated[0])} is listed twice")
    return tuple(names)

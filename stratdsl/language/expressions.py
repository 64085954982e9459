"""Checks the expressions of `let`, `keep` and a call's columns, and turns them into `Formulas`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial, reduce
from typing import Any

import numpy as np

from stratdsl.data.columns import Kind
from stratdsl.data.expressions import functions as f
from stratdsl.data.expressions.formulas import KEEP, Builder
from stratdsl.data.readers import label_text
from stratdsl.data.readers.times import to_days
from stratdsl.data.strata import STRATA
from stratdsl.errors import nearest, quote, quoted, suggest
from stratdsl.language.diagnostics import Fault
from stratdsl.language.header import Header
from stratdsl.language.matching import match
from stratdsl.language.params import Params
from stratdsl.language.tree import MAX_DEPTH, Call, Items, Name, Node, Number, Operation, Range, Statement, String, walk
from stratdsl.support.registry import Argument, Parameter, signature

MAX_FUNCTIONS = 200_000  # once groups are spelled out
MAX_SERIES = 100  # calls that read earlier rows, each of which is a pass over the data

_ANY_NUMBER = Parameter("a param", Argument("number", infinite=True), None)
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")


class Type(StrEnum):
    COLUMN = "a column"  # of the data, which is read as whatever its use needs
    NUMBER = "a number"
    TEST = "a test"
    LABEL = "a label"
    TIME = "a time"


@dataclass(frozen=True)
class Term:
    """One column's worth of an expression."""

    place: int
    type: Type
    text: str
    member: str | None = None  # its name in a group
    source: str | None = None  # the column of the data that it is, or the text of a literal label


class Expressions:
    """A value is a list of terms: one without a `member`, or the members of a group."""

    def __init__(self, lets: Mapping[str, Statement], params: Params, header: Header) -> None:
        self.builder, self._lets, self._params, self.header = Builder(), lets, params, header
        self.types: dict[str, Type] = {}  # of the derived columns
        self.reads: dict[str, list[Name]] = {}  # the uses of params that each derived column depends on
        self.used: set[str] = set()
        self._values: dict[str, tuple[list[Term], int, list[tuple[Name, Argument]]] | Fault] = {}
        self._open: list[str] = []
        self._depth = self._deepest = self._series = 0

    def derives(self, node: Node) -> bool:
        """Say whether a call's argument is anything but columns of the data."""
        if isinstance(node, Range):
            return self.derives(node.first) or self.derives(node.last)
        return isinstance(node, Call | Operation) or (isinstance(node, Name | String) and bool(self._owner(node.text)))

    def columns(self, node: Node) -> list[str]:
        """Return the names under which the rows will hold this value."""
        known = len(self._params.uses)
        if not any(isinstance(part, Name | String) for part in walk(node)):
            raise Fault(node, "this reads no column; put a name like `2020-01` between backticks")
        terms = self._value(node, column_first=True)
        for term in terms:
            self._publish(term.text, term, known)
        return [term.text for term in terms]

    def keep(self, node: Node) -> None:
        known, terms = len(self._params.uses), self._value(_with_tests_for_empty(node))
        places = [self._test(term, node) for term in terms]
        places += [self.builder.places[KEEP.name]] if KEEP.name in self.builder.places else []
        every = reduce(lambda a, b: self._add(f.Infix("and", a, b), KEEP.name, node), places)
        self._publish(KEEP.name, Term(every, Type.TEST, KEEP.name), known)

    def check(self, target: Name) -> None:
        """Find the mistakes in a `let`, and give its columns their names, whether or not it is used."""
        if target.text in self._params.values:
            raise Fault(target, f"{quote(target.text)} is also a param; give this column another name")
        for term in self._let(target.text, target):
            if term.text in self.header:
                raise Fault(target, f"the data already has a column {quote(term.text)}; give this one another name")
            self._publish(term.text, term, len(self._params.uses))

    def _publish(self, name: str, term: Term, known: int) -> None:
        if term.type is not Type.COLUMN or term.source != name:
            self.builder.places[name], self.types[name] = term.place, term.type
            self.reads.setdefault(name, []).extend(use for use, _ in self._params.uses[known:])

    def _add(self, function: f.Function, text: str, node: Node) -> int:
        if len(self.builder.texts) >= MAX_FUNCTIONS:
            raise Fault(
                node, f"with groups spelled out, a model's expressions may have {MAX_FUNCTIONS:,} parts at most"
            )
        return self.builder.add(function, text)

    def _reach(self, depth: int, node: Node) -> None:
        if depth > MAX_DEPTH:
            raise Fault(node, f"an expression may nest {MAX_DEPTH} deep at most, counting each `let` that it reads")
        self._deepest = max(self._deepest, depth)

    def _value(self, node: Node, column_first: bool = False) -> list[Term]:
        """With `column_first`, a name or a string that stands alone is a column, and no param or label."""
        self._reach(self._depth + 1, node)
        self._depth += 1
        try:
            match node:
                case Number():
                    return [self._constant(node.value, node)]
                case String() if column_first:
                    return self._name(Name(node.start, node.end, node.text), column_first)
                case String():
                    return [self._label(node)]
                case Name():
                    return self._name(node, column_first)
                case Range():
                    return self._range(node)
                case Items():
                    return self._items(node, node.items)
                case Operation():
                    return self._operation(node)
            assert isinstance(node, Call)
            return self._call(node)
        finally:
            self._depth -= 1

    def _constant(self, value: float, node: Node) -> Term:
        text = repr(float(value)).removesuffix(".0")
        return Term(self._add(f.Constant(float(value)), text, node), Type.NUMBER, text)

    def _label(self, node: String | Name) -> Term:
        if not (label := label_text(node.text)):
            raise Fault(node, 'an empty cell is missing, and equals no label; `keep x != ""` drops its row')
        return Term(self._add(f.Constant(label), label, node), Type.LABEL, f'"{label}"', source=label)

    def _read(self, name: str, node: Node, member: str | None = None) -> Term:
        return Term(self._add(f.Read(name), name, node), Type.COLUMN, name, member, name)

    def _owner(self, name: str) -> str | None:
        """Return the `let` that declares this name, or whose member it would be."""
        group = name.partition(".")[0]
        is_member = group in self._lets and name not in self.header
        return name if name in self._lets else group if is_member else None

    def _name(self, node: Name, column_first: bool) -> list[Term]:
        name, params = node.text, self._params
        if owner := self._owner(name):
            self.used.add(owner)
            terms = self._let(owner, node)
            return terms if owner == name else [replace(terms[self._find(node, terms)], member=None, text=name)]
        if not node.quoted and not column_first:
            if name in params.values and name in self.header:
                raise Fault(node, f"{quote(name)} is both a param and a column; rename the param")
            if name in params.values or (name == "inf" and name not in self.header):
                return [self._constant(params.number(node, _ANY_NUMBER), node)]
            if name in ("true", "false") and name not in self.header:
                return [self._label(node)]
        return [self._read(self.header.column(node), node)]

    def _find(self, node: Name, terms: list[Term]) -> int:
        names = [term.text for term in terms]
        if node.text in names:
            return names.index(node.text)
        if not self.header.is_known:  # the members of a range are not known yet
            return 0
        raise Fault(node, f"no column {quote(node.text)}{suggest(node.text, names, 'members')}")

    def _let(self, name: str, use: Node) -> list[Term]:
        if name in self._open:
            circle = " reads ".join(map(quote, [*self._open[self._open.index(name) :], name]))
            raise Fault(use, f"{circle}, which is a circle; a `let` needs a name that differs from all that it reads")
        if name not in self._values:
            self._define(name)
        if isinstance(defined := self._values[name], Fault):
            raise defined
        terms, depth, uses = defined
        self._reach(self._depth + depth, use)
        self._params.uses += uses
        return terms

    def _define(self, name: str) -> None:
        known, outer, self._deepest = len(self._params.uses), self._deepest, self._depth
        self._open.append(name)
        try:
            terms = [
                replace(term, text=name if term.member is None else f"{name}.{term.member}")
                for term in self._value(self._lets[name].terms[0])
            ]
            self.builder.members |= {term.text: (name, term.member) for term in terms if term.member is not None}
            self._values[name] = terms, self._deepest - self._depth, list(dict.fromkeys(self._params.uses[known:]))
        except Fault as fault:
            self._values[name] = fault
        self._open.pop()
        self._deepest = outer

    def _range(self, node: Range) -> list[Term]:
        first, last = node.first, node.last
        if not isinstance(first, Name | String) or not isinstance(last, Name | String):
            raise Fault(node, "a range runs from one column's name to another's, as in `log(a .. e)`")
        if not self.derives(node):
            names = self.header.between(node, self.header.column(first), self.header.column(last))
            return [self._read(name, node, name) for name in names]
        owner = self._owner(first.text)
        if owner is None or owner != self._owner(last.text) or owner in (first.text, last.text):
            raise Fault(node, "a range runs over the data's columns or over one group; list the others, as in `[a, b]`")
        self.used.add(owner)
        terms = self._let(owner, node)
        start, end = (self._find(Name(bound.start, bound.end, bound.text), terms) for bound in (first, last))
        if start > end and self.header.is_known:
            raise Fault(node, f"{quote(first.text)} comes after {quote(last.text)}; swap the ends of the range")
        return terms[start : max(start, end) + 1]

    def _items(self, node: Node, items: Sequence[Node]) -> list[Term]:
        if not (terms := [term for item in items for term in self._value(item)]):
            raise Fault(node, "this list needs at least one column")
        for names in ([term.member or term.text for term in terms], [term.text for term in terms]):
            if len(set(names)) == len(names):
                return [replace(term, member=name) for term, name in zip(terms, names, strict=True)]
        if not self.header.is_known:
            return [replace(term, member=term.text) for term in terms]
        raise Fault(node, f"{quote(next(name for name in names if names.count(name) > 1))} is listed twice")

    def _each(self, node: Node, make: Callable[..., Term], *values: list[Term]) -> list[Term]:
        """Apply `make` member by member. Groups with the same members pair by name, and others by place."""
        groups = [value for value in values if value[0].member is not None]
        names, columns = [term.member for term in (groups or values)[0]], []
        for value in values:
            by_name = {term.member: term for term in value}
            if by_name.keys() == set(names):
                columns.append([by_name[name] for name in names])
            elif value[0].member is None or not self.header.is_known:
                columns.append(value[:1] * len(names))
            elif len(value) == len(names):
                columns.append(value)
            else:
                raise Fault(
                    node, f"these groups have {len(names):,} and {len(value):,} columns, so they do not pair up"
                )
        return [replace(make(*terms), member=name) for name, *terms in zip(names, *columns, strict=True)]

    def _as(self, term: Term, kind: Kind, node: Node, loose: bool = False) -> int:
        """Return the place of the term as an operand of this kind."""
        if term.type is Type.COLUMN:
            assert term.source is not None
            return self._add(f.Read(term.source, kind, loose), term.source, node)
        if kind is Kind.ORDER and term.source and _ISO_TIME.fullmatch(term.source):
            try:
                return self._constant(float(to_days(np.array(term.source, "datetime64[us]"))), node).place
            except ValueError:
                raise Fault(node, f"{term.text} is no date in the calendar") from None
        if not suits(term.type, kind):
            hint = {
                Kind.ORDER: '; labels are compared by `==` and `!=`, and a date is written "2020-01-31"',
                Kind.NUMBER: "; a column's name goes between backticks" if term.source else "",
            }.get(kind, "")
            wanted = "a time" if kind is Kind.TIME else "a number"
            raise Fault(node, f"{quote(term.text)} is {term.type}, where {wanted} is needed{hint}")
        return term.place

    def _test(self, term: Term, node: Node) -> int:
        if term.type is not Type.TEST:
            raise Fault(
                node, f'{quote(term.text)} is {term.type}, not a test; compare it, as in `x > 0` or `x == "yes"`'
            )
        return term.place

    def _operation(self, node: Operation) -> list[Term]:
        _refuse_lookalikes(node)
        values = []
        for operand in node.operands:
            form = "({})" if isinstance(operand, Operation) else "{}"
            values.append([replace(term, text=form.format(term.text)) for term in self._value(operand)])
        signs = [operator.text for operator in node.operators]
        if node.is_prefix:
            return self._each(node, partial(self._prefix, node, signs[0]), *values)
        if signs[0] in f.COMPARISONS:  # `a < b < c` is `a < b and b < c`
            pairs = zip(signs, values, values[1:], strict=False)
            values = [self._each(node, partial(self._infix, node, sign), a, b) for sign, a, b in pairs]
            signs = ["and"] * (len(values) - 1)
        result = values[0]
        for sign, value in zip(signs, values[1:], strict=True):
            result = self._each(node, partial(self._infix, node, sign), result, value)
        return result

    def _prefix(self, node: Node, sign: str, term: Term) -> Term:
        """Compute `not x` as 1 - x, and `-x` as 0 - x."""
        if sign == "not":
            text, operation = f"not {term.text}", f.Infix("-", self._constant(1, node).place, self._test(term, node))
            return Term(self._add(operation, text, node), Type.TEST, text)
        operation = f.Infix(sign, self._constant(0, node).place, self._as(term, Kind.NUMBER, node))
        return Term(self._add(operation, sign + term.text, node), Type.NUMBER, sign + term.text)

    def _infix(self, node: Node, sign: str, a: Term, b: Term) -> Term:
        text = f"{a.text} {sign} {b.text}"
        if sign in ("and", "or"):
            operands = [self._test(term, node) for term in (a, b)]
        else:
            kind = _kind_of_operands(sign, a, b)
            # Beside a date, a number such as 20240301 is a time, and a small one counts days since 1970.
            dated = kind is Kind.ORDER and any(term.type in (Type.LABEL, Type.TIME) for term in (a, b))
            kinds = (Kind.DAYS if dated and term.type is Type.COLUMN else kind for term in (a, b))
            operands = [self._as(term, wanted, node) for term, wanted in zip((a, b), kinds, strict=True)]
        place = self._add(f.Infix(sign, *operands), text, node)
        return Term(place, Type.NUMBER if sign in f.ARITHMETIC else Type.TEST, text)

    def _call(self, node: Call) -> list[Term]:
        name = node.name.text
        if name in STRATA:
            raise Fault(
                node.name,
                f"{quote(name)} makes a factor, so it stands only after `strata NAME =`; an expression can compare a "
                'column with a number, a label or a date, as in `date >= "2020-01-01"`',
            )
        if name not in f.FUNCTIONS:
            hint = suggest(name, f.FUNCTIONS) if nearest(name, f.FUNCTIONS) else ""
            hint = hint or f"; the functions are {quoted(f.FUNCTIONS, 30)}"
            raise Fault(node.name, f"no function {quote(name)}{hint}")
        kind: Any = f.FUNCTIONS[name]
        if issubclass(kind, f.Across):
            return [self._across(node, kind)]
        serial = issubclass(kind, f.Earlier | f.Change)
        self._series += serial
        if serial and self._series > MAX_SERIES:
            raise Fault(node, f"a model may have {MAX_SERIES} calls that read earlier rows; one call can take a group")
        given = {parameter.name: value for parameter, value in match(node, kind)}
        values, options = [], {}
        for declared in signature(kind):
            value = given.get(declared.name)
            if declared.argument.kind != "operand":
                options[declared.name] = self._params.number(value, declared) if value else declared.default
            elif value:
                values.append(self._value(value, column_first=serial))
        if "on" in given and values[0][0].member is None and values[1][0].member is not None:
            raise Fault(given["on"], "one column takes one column or test as `on`; `any(...)` makes one of several")
        return self._each(node, partial(self._apply, node, kind, options), *values)

    def _apply(self, node: Node, kind: Any, options: dict[str, float], *terms: Term) -> Term:
        arguments = [*(term.text for term in terms), *(repr(option).removesuffix(".0") for option in options.values())]
        text, result = f"{kind.name}({', '.join(arguments)})", Type.NUMBER
        if kind is f.Where:
            types = {term.type for term in terms[1:]}
            result = Type.LABEL if Type.LABEL in types else Type.TEST if types == {Type.TEST} else Type.NUMBER
            read = Kind.LABEL if result is Type.LABEL else Kind.NUMBER
            operands = [self._test(terms[0], node), *(self._as(term, read, node) for term in terms[1:])]
        elif issubclass(kind, f.Change) and terms[1:]:
            operands, options = [self._as(terms[0], Kind.NUMBER, node)], options | {"on": self._marks(terms[1], node)}
            text = f"{kind.name}({arguments[0]}, {arguments[2]}, on = {arguments[1]})"
        elif kind is f.Datetime:
            result, operands = Type.TIME, [self._as(term, Kind.TIME, node, bool(i)) for i, term in enumerate(terms)]
        else:
            operands = [self._as(term, Kind.NUMBER, node) for term in terms]
            result = Type.TEST if kind is f.Lag and terms[0].type is Type.TEST else result
        function, add = kind(*operands, **options), partial(self._add, text=text, node=node)
        if isinstance(function, f.Change):
            function = function.spelled_out(add)
        return Term(add(function), result, text)

    def _marks(self, term: Term, node: Node) -> int:
        """Return the place of this test, or of one that is true wherever this column has a value."""
        if term.type is Type.TEST:
            return term.place
        place = self._as(term, Kind.NUMBER, node)
        return self._add(f.Infix("==", place, place), term.text, node)

    def _across(self, node: Call, kind: Any) -> Term:
        several = len(node.arguments) > 1 and not any(name for name, _ in node.arguments)
        items = [value for _, value in (node.arguments if several else match(node, kind))]
        values, name = [self._value(item) for item in items], kind.name
        if several and any(value[0].member is not None for value in values):
            raise Fault(node, f"write `{name}([...])` for one value per row, or `where(...)` for one per member")
        if not several and values[0][0].member is None and kind is not f.AnyOf:
            raise Fault(
                node,
                f"{quote(name)} works across the columns of one row, so it needs several; down a column, use "
                "`trailing_mean`, `ewma` or `prepare center`, which see no later or held-out row",
            )
        terms = [term for value in values for term in value]
        shown = items[0].text if isinstance(items[0], Name) and not several else ", ".join(term.text for term in terms)
        if kind is f.AnyOf:
            result, operands = Type.TEST, [self._test(term, node) for term in terms]
        else:
            result, operands = Type.NUMBER, [self._as(term, Kind.NUMBER, node) for term in terms]
        return Term(self._add(kind(tuple(operands)), f"{name}({shown})", node), result, f"{name}({shown})")


def _refuse_lookalikes(node: Operation) -> None:
    """Refuse what is valid as it stands, but was surely meant as a date, or as a test of membership."""
    signs = [operator.text for operator in node.operators]
    numbers = [operand.text for operand in node.operands if isinstance(operand, Number)]
    if signs == ["-", "-"] and _ISO_TIME.fullmatch(date := "-".join(numbers)):
        raise Fault(node, f'this is a subtraction; a date goes between double quotes, as in "{date}"')
    for operand in node.operands if "==" in signs else ():
        items = operand.items if isinstance(operand, Items) else ()
        if len(items) > 1 and all(isinstance(item, Number | String) for item in items):
            raise Fault(operand, 'to allow any of several values, write `x == "a" or x == "b"`')


def _with_tests_for_empty(node: Node) -> Node:
    """Read `keep x != ""` as `keep x == x`. Its result is missing for an empty cell, which only `keep` takes for no."""
    match node:
        case Operation(operands=(column, String(text="")), operators=(Name(text="!=") as sign,)):
            return replace(node, operands=(column, column), operators=(replace(sign, text="=="),))
        case Operation(operators=(Name(text="and" | "or"), *_)):
            return replace(node, operands=tuple(map(_with_tests_for_empty, node.operands)))
    return node


def suits(actual: Type, kind: Kind) -> bool:
    """Say whether a value of this type can be read as that kind."""
    allowed = {Type.LABEL: (), Type.TIME: (Kind.TIME, Kind.ORDER)}.get(actual, (Kind.NUMBER, Kind.ORDER))
    return actual is Type.COLUMN or kind is Kind.LABEL or kind in allowed


def _kind_of_operands(sign: str, *terms: Term) -> Kind:
    """Times are compared and subtracted as days. Two columns of the data may hold either times or numbers."""
    types = {term.type for term in terms}
    dated = any(term.type is Type.LABEL and _ISO_TIME.fullmatch(term.source or "") for term in terms)
    if sign in ("==", "!=") and not dated and (Type.LABEL in types or types == {Type.COLUMN}):
        return Kind.LABEL
    return Kind.ORDER if sign in (*f.COMPARISONS, "-") and not types & {Type.NUMBER, Type.TEST} else Kind.NUMBER

"""Checks a syntax tree and builds its `Plan`, reporting as many mistakes as possible in one pass."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from stratdsl.data.prepare.steps import STEPS
from stratdsl.data.splits import SPLITS
from stratdsl.data.strata import STRATA
from stratdsl.data.tables.assembly import Assembly
from stratdsl.data.tables.join import JOINS
from stratdsl.data.tables.reshape import RESHAPES
from stratdsl.data.tables.sources import SOURCES, DataFile, Matrices
from stratdsl.data.time.order import ORDERS
from stratdsl.errors import quote, suggest
from stratdsl.graphs.calls import GRAPHS
from stratdsl.language import matrices
from stratdsl.language.arguments import Reader
from stratdsl.language.dependence import leaks, misuses
from stratdsl.language.diagnostics import Diagnostic, Document, Fault, collecting
from stratdsl.language.meaning import conflicts
from stratdsl.language.params import Params, Span
from stratdsl.language.plan import Plan
from stratdsl.language.tree import Call, Name, Node, Statement, String, walk
from stratdsl.solvers.problem import SOLVERS
from stratdsl.support.registry import Argument, Registry
from stratdsl.terms.couplings import COUPLINGS
from stratdsl.terms.losses import LOSSES
from stratdsl.terms.regularizers import REGULARIZERS

MAX_FACTORS = 24
MAX_CALLS = 1000  # that one statement joins; the terms of a sum are compared in pairs


@dataclass(frozen=True)
class Form:
    registry: Registry[Any] | None
    example: str
    operator: str = ""
    repeats: bool = False
    named: bool = False
    tunable: bool = True


FORMS = {
    "data": Form(SOURCES, 'data "returns.csv"', tunable=False),
    "reshape": Form(RESHAPES, "reshape wide(rows = date, columns = ticker, values = ret)", tunable=False),
    "join": Form(JOINS, 'join file("vix.csv", on = date)', repeats=True, tunable=False),
    "order": Form(ORDERS, "order time(date, by = site)", tunable=False),
    "let": Form(None, "let r = 100 * returns(a .. e)", repeats=True, named=True),
    "keep": Form(None, 'keep age >= 18 and sex == "F"', repeats=True),
    "split": Form(SPLITS, "split random(0.6, 0.2, 0.2)", tunable=False),
    "param": Form(None, "param w = 10", repeats=True, named=True),
    "strata": Form(STRATA, "strata season = month(date)", repeats=True, named=True),
    "graph": Form(GRAPHS, "graph path(regime) * cycle(season)", operator="*"),
    "coupling": Form(COUPLINGS, "coupling l1()"),
    "prepare": Form(STEPS, "prepare standardize(a .. e)", repeats=True),
    "loss": Form(LOSSES, "loss gaussian(a .. e)"),
    "regularize": Form(REGULARIZERS, "regularize trace(0.1) + shrink(1)", operator="+"),
    "solver": Form(SOLVERS, "solver admm(tol = 1e-6)", tunable=False),
}


def check(
    document: Document,
    statements: Sequence[Statement],
    overrides: Mapping[str, float] | None = None,
    header: Sequence[str] | None = None,
) -> Plan:
    """Check a model. Its column names are checked only if the data's `header` is given."""
    return _Checker(document, statements).plan(overrides or {}, header)


def declared_tables(document: Document, statements: Sequence[Statement]) -> tuple[DataFile | Matrices | None, Assembly]:
    """Return the call of `data`, and how its table is reshaped and joined. Other statements may have mistakes."""
    reader = Reader({}, [], None, document.folder)
    sources, reshapes, joins = (_calls(reader, statements, keyword) for keyword in ("data", "reshape", "join"))
    if reader.diagnostics:
        raise document.error(reader.diagnostics)
    declared = sources[0][0] if sources else None
    return declared, Assembly.of(declared, reshapes[0][0] if reshapes else None, [call for call, _ in joins])


def _calls(reader: Reader, statements: Sequence[Statement], keyword: str) -> list[tuple[Any, Node]]:
    """Return each call in the statements with this keyword, or None for one with a mistake, and its place."""
    if (registry := FORMS[keyword].registry) is None:
        return []
    nodes = [node for statement in statements if statement.keyword.text == keyword for node in statement.terms]
    return [(reader.call(_as_call(node) if keyword in ("data", "join") else node, registry), node) for node in nodes]


class _Checker:
    def __init__(self, document: Document, statements: Sequence[Statement]) -> None:
        self._document, self._diagnostics = document, list[Diagnostic]()
        self._statements: dict[str, list[Statement]] = {keyword: [] for keyword in FORMS}
        self._named: dict[str, dict[str, Statement]] = {"param": {}, "let": {}, "strata": {}}
        for statement in statements:
            with collecting(self._diagnostics):
                self._declare(statement)
        if not self._diagnostics and not self._statements["loss"]:
            end = len(document.text.rstrip())
            problem = f"a model needs a loss, such as `{FORMS['loss'].example}`"
            self._diagnostics.append(Diagnostic(Node(end, end), problem))

    def _declare(self, statement: Statement) -> None:
        keyword, target = statement.keyword.text, statement.target
        if keyword not in FORMS:
            raise Fault(statement.keyword, f"no statement {quote(keyword)}{suggest(keyword, FORMS, 'statements')}")
        form = FORMS[keyword]
        if form.named != (target is not None) or (statement.link is not None and keyword != "param"):
            raise Fault(statement.link or statement, f"a {quote(keyword)} statement looks like `{form.example}`")
        if self._statements[keyword] and not form.repeats:
            cure = f"join the calls with `{form.operator}`" if form.operator else "keep one"
            line = self._document.line_of(self._statements[keyword][0])
            raise Fault(statement.keyword, f"line {line} already has a {quote(keyword)} statement; {cure}")
        if target is not None:
            if (earlier := self._named[keyword].setdefault(target.text, statement)) is not statement:
                raise Fault(target, f"line {self._document.line_of(earlier)} already declares {quote(target.text)}")
            if keyword == "strata" and len(self._named[keyword]) > MAX_FACTORS:
                raise Fault(target, f"a model may have {MAX_FACTORS} factors at most")
        if len(statement.terms) > MAX_CALLS:
            count = f"a statement may join {MAX_CALLS:,} calls at most, and this one has {len(statement.terms):,}"
            raise Fault(statement.terms[MAX_CALLS], f"{count}; write calls of one kind as one, and add their weights")
        self._statements[keyword].append(statement)
        for operator in statement.operators:
            if operator.text != form.operator:
                rule = f"joins its calls with `{form.operator}`" if form.operator else "takes one value"
                raise Fault(operator, f"a {quote(keyword)} statement {rule}")

    def plan(self, overrides: Mapping[str, float], header: Sequence[str] | None) -> Plan:
        values, spans, auto = self._params(overrides)
        reader = Reader(values, list(self._named["strata"]), header, self._document.folder, self._named["let"])
        calls: dict[str, list[tuple[Any, Node]]] = {}
        weighting = None
        if losses := self._statements["loss"]:
            loss, weighting = _without_weighting(losses[0].terms[0])
            losses[0] = replace(losses[0], terms=(loss,))
        for keyword in FORMS:
            known = len(reader.uses)
            for statement in self._statements[keyword]:
                with collecting(self._diagnostics):
                    if keyword == "keep":
                        reader.expressions.keep(statement.terms[0])
                    elif keyword == "let" and statement.target:
                        reader.expressions.check(statement.target.text)
            calls[keyword] = _calls(reader, self._statements[keyword], keyword)
            for name, argument in reader.uses[known:]:
                if name.text in spans:
                    with collecting(self._diagnostics):
                        spans[name.text] = _narrow(spans[name.text], name, argument, keyword)
        self._diagnostics += reader.diagnostics
        valid = {keyword: [call for call, _ in placed if call] for keyword, placed in calls.items()}
        if valid["loss"]:
            plan = Plan(self._document, valid["loss"][0], values, spans, paths=reader.paths, weighting=weighting)
            plan.places = [pair for placed in calls.values() for pair in placed]
            plan.strata = {name: call for name, (call, _) in zip(self._named["strata"], calls["strata"], strict=False)}
            plan.graphs = {call.strata: call for call in valid["graph"]}
            plan.joins, plan.steps, plan.regularizers = valid["join"], valid["prepare"], valid["regularize"]
            for keyword in ("data", "reshape", "order", "split", "coupling", "solver"):
                if valid[keyword]:
                    setattr(plan, keyword, valid[keyword][0])
            plan.formulas = reader.expressions.builder.formulas()
            self._diagnostics += misuses(plan, reader.expressions, self._tuned([*spans, *auto]))
            self._diagnostics += conflicts(plan, valid["graph"], header is not None)
            self._diagnostics += [plan.diagnostic(call, text) for call, text in matrices.conflicts(plan, header)]
        if self._diagnostics:
            raise self._document.error(self._diagnostics)
        unread = [name for name in self._named["let"] if name not in reader.expressions.used]
        plan.warnings += [f"the column {quote(name)} is not used" for name in unread]
        plan.warnings += leaks(plan)
        aliased = {node.text for s in self._statements["param"] for node in walk(s) if isinstance(node, Name)}
        used = aliased | {use.text for use, _ in reader.uses}
        for unused in [name for name in values if name not in used]:
            plan.warnings.append(f"the param {quote(unused)} is not used")
            spans.pop(unused, None)
        plan.auto = [name for name in auto if name in used]
        return plan

    def _tuned(self, searched: Sequence[str]) -> dict[str, str]:
        """Return the params that change when those `searched` do, each with the one that changes it."""
        tuned, readers = {name: name for name in searched}, defaultdict[str, list[str]](list)
        for name, statement in self._named["param"].items():
            for node in walk(statement):
                if isinstance(node, Name):
                    readers[node.text].append(name)
        waiting = list(searched)
        for name in waiting:  # which grows as the loop goes
            new = [reader for reader in readers[name] if reader not in tuned]
            waiting += new
            tuned |= dict.fromkeys(new, tuned[name])
        return tuned

    def _params(self, overrides: Mapping[str, float]) -> tuple[dict[str, float], dict[str, Span], list[str]]:
        params = Params(self._named["param"], overrides)
        # A faulty param stands at one, so that its uses add no errors of their own.
        values, spans = dict.fromkeys(self._named["param"], 1.0), {}
        for name in values:
            with collecting(self._diagnostics):
                values[name] = params.value(name)
                if span := params.span(name):
                    spans[name] = span
        return values, spans, [name for name in values if params.is_auto(name)]


def _as_call(node: Node) -> Node:
    if isinstance(node, String):
        return Call(node.start, node.end, Name(node.start, node.end, "file"), ((None, node),))
    return node


def _without_weighting(loss: Node) -> tuple[Node, str | None]:
    """Return the call with `weights = c` in place of `frequency(c)` or `relative(c)`, and that word."""
    if not isinstance(loss, Call):
        return loss, None
    for place, argument in enumerate(loss.arguments):
        match argument:
            case Name(text="weights") as key, Call(
                name=Name(text="frequency" | "relative" as word), arguments=[(None, c)]
            ):
                return replace(loss, arguments=(*loss.arguments[:place], (key, c), *loss.arguments[place + 1 :])), word
    return loss, None


def _narrow(span: Span, use: Name, argument: Argument, keyword: str) -> Span:
    if not FORMS[keyword].tunable:
        raise Fault(use, f"the arguments of {quote(keyword)} cannot be tuned; take the range off {quote(use.text)}")
    for end in (span.lo, span.hi):
        if (wanted := argument.refusal(end)) is not None:
            raise Fault(use, f"this argument must be {wanted}, but the range of {quote(use.text)} ends at {end:g}")
    return replace(span, whole=span.whole or argument.whole)

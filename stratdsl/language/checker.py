"""Checks a syntax tree and builds its `Plan`, reporting as many mistakes as possible in one pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from stratdsl.data.prepare.steps import STEPS
from stratdsl.data.splits import SPLITS
from stratdsl.data.strata import STRATA
from stratdsl.data.tables.join import JOINS
from stratdsl.data.tables.reshape import RESHAPES
from stratdsl.data.tables.sources import SOURCES
from stratdsl.data.time.order import ORDERS
from stratdsl.errors import quote, suggest
from stratdsl.graphs.calls import GRAPHS
from stratdsl.language import matrices
from stratdsl.language.arguments import Reader
from stratdsl.language.dependence import leaks, misuses
from stratdsl.language.diagnostics import Document, Fault, collecting
from stratdsl.language.expressions import Expressions
from stratdsl.language.header import Header
from stratdsl.language.meaning import conflicts
from stratdsl.language.params import Params, Span
from stratdsl.language.plan import Plan
from stratdsl.language.tree import Name, Node, Statement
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
    document: Document, statements: Sequence[Statement], given: Mapping[str, float], header: Sequence[str] | None
) -> Plan:
    """Check a model, with the `given` values for params. Its column names are checked only if there is a `header`."""
    declared = _Declarations(document, statements)
    faults, lets = declared.faults, declared.named["let"]
    params = Params(declared.named["param"], given, faults)
    expressions = Expressions(lets, params, Header(header, lets))
    reader = Reader(params, expressions, list(declared.named["strata"]), document.folder, faults)
    calls = {keyword: _read(keyword, declared.statements[keyword], reader) for keyword in FORMS}
    valid = {keyword: [call for call, _ in placed if call] for keyword, placed in calls.items()}
    if not valid["loss"]:
        raise document.error(faults)
    plan = Plan(document, valid["loss"][0], params.values, params.spans, paths=reader.paths, weighting=reader.weighting)
    plan.places = [pair for placed in calls.values() for pair in placed]
    plan.strata = {name: call for name, (call, _) in zip(declared.named["strata"], calls["strata"], strict=False)}
    plan.graphs = {call.strata: call for call in valid["graph"]}
    plan.joins, plan.steps, plan.regularizers = valid["join"], valid["prepare"], valid["regularize"]
    for keyword in ("data", "reshape", "order", "split", "coupling", "solver"):
        if valid[keyword]:
            setattr(plan, keyword, valid[keyword][0])
    plan.formulas = expressions.builder.formulas()
    faults += misuses(plan, expressions, params.tuned())
    faults += conflicts(plan, valid["graph"], header is not None)
    faults += [plan.fault(call, text) for call, text in matrices.conflicts(plan, header)]
    if faults:
        raise document.error(faults)
    plan.warnings += [f"the column {quote(name)} is not used" for name in lets if name not in expressions.used]
    plan.warnings += leaks(plan)
    used = {*params.readers, *(use.text for use, _ in params.uses)}
    plan.warnings += [f"the param {quote(name)} is not used" for name in params.values if name not in used]
    plan.spans = {name: span for name, span in params.spans.items() if name in used}
    plan.auto = [name for name in params.auto if name in used]
    return plan


class _Declarations:
    """A model's well-formed statements by their keyword, and those that declare a name by that name too."""

    def __init__(self, document: Document, statements: Sequence[Statement]) -> None:
        self._document, self.faults = document, list[Fault]()
        self.statements: dict[str, list[Statement]] = {keyword: [] for keyword in FORMS}
        self.named: dict[str, dict[str, Statement]] = {"param": {}, "let": {}, "strata": {}}
        for statement in statements:
            with collecting(self.faults):
                self._declare(statement)
        if not self.faults and not self.statements["loss"]:
            end = len(document.text.rstrip())
            self.faults.append(Fault(Node(end, end), f"a model needs a loss, such as `{FORMS['loss'].example}`"))

    def _declare(self, statement: Statement) -> None:
        keyword, target = statement.keyword.text, statement.target
        if keyword not in FORMS:
            raise Fault(statement.keyword, f"no statement {quote(keyword)}{suggest(keyword, FORMS, 'statements')}")
        form = FORMS[keyword]
        if form.named != (target is not None) or (statement.link is not None and keyword != "param"):
            raise Fault(statement.link or statement, f"a {quote(keyword)} statement looks like `{form.example}`")
        if self.statements[keyword] and not form.repeats:
            cure = f"join the calls with `{form.operator}`" if form.operator else "keep one"
            line = self._document.line_of(self.statements[keyword][0])
            raise Fault(statement.keyword, f"line {line} already has a {quote(keyword)} statement; {cure}")
        if target is not None:
            if (earlier := self.named[keyword].setdefault(target.text, statement)) is not statement:
                raise Fault(target, f"line {self._document.line_of(earlier)} already declares {quote(target.text)}")
            if keyword == "strata" and len(self.named[keyword]) > MAX_FACTORS:
                raise Fault(target, f"a model may have {MAX_FACTORS} factors at most")
        if len(statement.terms) > MAX_CALLS:
            count = f"a statement may join {MAX_CALLS:,} calls at most, and this one has {len(statement.terms):,}"
            raise Fault(statement.terms[MAX_CALLS], f"{count}; write calls of one kind as one, and add their weights")
        self.statements[keyword].append(statement)
        for operator in statement.operators:
            if operator.text != form.operator:
                rule = f"joins its calls with `{form.operator}`" if form.operator else "takes one value"
                raise Fault(operator, f"a {quote(keyword)} statement {rule}")


def _read(keyword: str, statements: list[Statement], reader: Reader) -> list[tuple[Any, Node]]:
    """Return each call of these statements, or None for one with a mistake, and its place.

    The spans of the params that they use are narrowed to what those uses allow.
    """
    registry, uses, spans = FORMS[keyword].registry, reader.params.uses, reader.params.spans
    known, calls = len(uses), []
    for statement in statements:
        for node in statement.terms:
            call = None
            with collecting(reader.faults):
                if registry is not None:
                    call = reader.call(node, registry)
                elif keyword == "keep":
                    reader.expressions.keep(node)
                elif keyword == "let" and statement.target:
                    reader.expressions.check(statement.target)
            if registry is not None:
                calls.append((call, node))
    for name, argument in uses[known:]:
        if name.text in spans:
            with collecting(reader.faults):
                spans[name.text] = _narrow(spans[name.text], name, argument, keyword)
    return calls


def _narrow(span: Span, use: Name, argument: Argument, keyword: str) -> Span:
    if not FORMS[keyword].tunable:
        raise Fault(use, f"the arguments of {quote(keyword)} cannot be tuned; take the range off {quote(use.text)}")
    for end in (span.lo, span.hi):
        if (wanted := argument.refusal(end)) is not None:
            raise Fault(use, f"this argument must be {wanted}, but the range of {quote(use.text)} ends at {end:g}")
    return replace(span, whole=span.whole or argument.whole)

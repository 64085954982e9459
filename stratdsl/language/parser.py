"""Text to syntax tree. Each statement is parsed alone, so that one mistake does not hide the next."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from lark import Lark, Token, UnexpectedToken, v_args
from lark.tree import Meta
from lark.visitors import Transformer_NonRecursive

from stratdsl.errors import StratError, printable, quote
from stratdsl.language.diagnostics import Document, Fault, collecting
from stratdsl.language.tree import (
    MAX_DEPTH,
    Call,
    Items,
    Name,
    Node,
    Number,
    Operation,
    Range,
    Statement,
    String,
    children,
)

MAX_CHARACTERS = 250_000
MAX_NESTING = 20
MAX_OPERATIONS = 1000  # operators and calls in one term

_CLOSERS = {"LPAR": "RPAR", "LSQB": "RSQB"}
_OPERATORS = ("STAR", "SLASH", "PLUS", "MINUS", "CARET", "COMPARISON", "AND", "OR")
_ATOMS = ("NAME", "QUOTED", "MEMBER", "NUMBER", "STRING")
_COMPUTED = ("param", "let", "keep")  # the statements whose operators compute, rather than join calls
_STRAYS = {
    '"': "this string is not closed on its line",
    "`": "this column name needs a closing backtick on its line",
    **dict.fromkeys("'‘’“”„«»", 'text goes between straight double quotes, as in "returns.csv"'),
    ".": "a decimal point needs a digit after it, a range is `a .. b`, and a path goes between double quotes",
    **dict.fromkeys("&|!~", "tests are combined by `and`, `or` and `not`, and `!=` is 'not equal'"),
    ";": "statements end with their line, and arguments are parted by commas",
}


@functools.cache
def _lark() -> Lark:
    # A wheel holds the grammar beside this file; a checkout holds it at the top level.
    here = Path(__file__).parent
    path = next(path for path in (here / "strat.lark", here.parents[1] / "grammar" / "strat.lark") if path.exists())
    grammar = path.read_text("utf-8")
    return Lark(grammar, start=["start", "outside"], parser="lalr", lexer="basic", propagate_positions=True)


def parse(document: Document) -> tuple[Statement, ...]:
    if len(document.text) > MAX_CHARACTERS:
        raise StratError(
            f"{printable(document.name)} has {len(document.text):,} characters, and a model may have "
            f"{MAX_CHARACTERS:,}; if this is a data file, `stratdsl init` writes a model for it"
        )
    statements, faults = [], list[Fault]()
    for tokens in _statements(list(_lark().lex(document.text))):
        with collecting(faults):
            statements.append(_parse_statement(tokens))
    if faults:
        raise document.error(faults)
    return tuple(statements)


def _statements(tokens: list[Token]) -> Iterator[list[Token]]:
    current: list[Token] = []
    depth, ended = 0, False
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.type == "NEWLINE":
            ended = bool(current) and depth <= 0 and current[-1].type not in _OPERATORS
            continue
        token = _in_context(token, current, following, depth > 0)
        if ended and token.type not in _OPERATORS:
            yield current
            current, depth = [], 0
        ended = False
        depth += (token.type in _CLOSERS) - (token.type in _CLOSERS.values())
        current.append(token)
    if current:
        yield current


def _in_context(token: Token, earlier: list[Token], following: Token | None, inside: bool) -> Token:
    """`and`, `or` and `not` are operators only where no name could stand."""
    if token.type == "DOTS" and earlier[:1] == ["param"]:
        return token.update("_TO")
    if token.type != "NAME" or not earlier:
        return token
    ends_value = len(earlier) > 1 and earlier[-1].type in (*_ATOMS, *_CLOSERS.values())
    if token in ("and", "or") and ends_value and earlier[0] != "param":
        return token.update(token.upper())
    in_expression = inside or earlier[0] in ("let", "keep")
    if token == "not" and in_expression and not ends_value and following is not None:
        starts_value = following.type in (*_ATOMS, *_CLOSERS) and following not in ("and", "or")
        return token.update("NOT") if starts_value else token
    return token


def _parse_statement(tokens: list[Token]) -> Statement:
    _check_tokens(tokens)
    parser = _lark().parse_interactive("", "start")
    for place, token in enumerate(tokens):
        try:
            parser.feed_token(token)
        except UnexpectedToken as error:
            raise Fault(_span(token), _unexpected(token, tokens[:place], error.expected)) from None
    try:
        statement = _Builder().transform(parser.feed_eof(tokens[-1]))
    except UnexpectedToken:
        last = tokens[-1]
        raise Fault(_span(last), f"the statement ends too soon: something must follow {quote(last)}") from None
    for term in statement.terms if statement.extent is None else (*statement.terms, statement.extent):
        _check_size(term)
    return statement


def _check_size(term: Node) -> None:
    level, count = [term], 0
    for _ in range(MAX_DEPTH):
        count += sum(len(node.operators) if isinstance(node, Operation) else isinstance(node, Call) for node in level)
        if not (level := [child for node in level for child in children(node)]):
            break
    if level:
        raise Fault(Node(level[0].start, level[0].end), f"an expression may nest {MAX_DEPTH} deep at most")
    if count > MAX_OPERATIONS:
        raise Fault(
            Node(term.start, term.end),
            f"an expression may have {MAX_OPERATIONS:,} operators and calls at most; `sum(a .. e)` adds many columns",
        )


def _check_tokens(tokens: list[Token]) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.type == "STRAY":
            general = f"{quote(token)} means nothing here; put a column name that has it between backticks"
            raise Fault(_span(token), _STRAYS.get(token, general))
        if token.type in _CLOSERS:
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise Fault(_span(token), f"brackets may nest {MAX_NESTING} deep at most")
        elif token.type in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop().type] != token.type):
            raise Fault(_span(token), f"this {quote(token)} closes no bracket of its kind")
    if opened:
        raise Fault(_span(opened[-1]), f"this {quote(opened[-1])} is never closed")


def _unexpected(token: Token, earlier: list[Token], expected: set[str]) -> str:
    problem = f"unexpected {quote(token)}"
    inside = sum((t.type in _CLOSERS) - (t.type in _CLOSERS.values()) for t in earlier) > 0
    if not earlier:
        return f"{problem}; a statement starts with a keyword, such as `loss`"
    if token.type == "SLASH" and (earlier[-1].type == "SLASH" or len(earlier) == 1):
        return f"{problem}; a comment starts with `#`, and a path goes between double quotes"
    if token.type == earlier[-1].type == "STAR":
        return f"{problem}; a power is written `x ^ 2`"
    if earlier[0] in ("let", "keep") and token == "in":
        return f'{problem}; to allow any of several values, write `x == "a" or x == "b"`'
    if token in ("AND", "OR", "And", "Or"):
        return f"{problem}; `and` and `or` are written in lower case"
    if token.type == "LPAR" and earlier[-1].type == "MEMBER":
        return f"{problem}; a function's name has no dot, as in `log(x)` or `lag(x, 1)`"
    if token.type == "EQUAL" and earlier[0] in ("let", "keep") and "COMPARISON" in expected:
        return f"{problem}; a test of equality is written `==`"
    if "STRING" in expected and "STAR" not in expected:
        return f"{problem}; a number, a name, a string, a list or a call belongs here"
    if inside and token.type in _ATOMS:
        return f"{problem}; put a comma between arguments, and backticks around a column name that is not one word"
    if not inside and earlier[0] in ("let", "keep"):
        return f"{problem}; an operator belongs here, and a column name that is not one word goes between backticks"
    return problem if inside else f"{problem}; each statement has a line of its own, with `*` or `+` between its calls"


def _span(token: Token) -> Node:
    return Node(token.start_pos or 0, token.end_pos or 0)


def _name(token: Token) -> Name:
    span, text = _span(token), "-" if token.type == "MINUS" else token.replace("`", "")
    return Name(span.start, span.end, text, "`" in token)


def _joined(node: Node) -> Iterator[Node]:
    """Yield the calls of a statement, and the operators between them, in turn."""
    if not isinstance(node, Operation) or node.is_prefix or node.operators[0].text not in ("+", "*"):
        yield node
        return
    yield from _joined(node.operands[0])
    for operator, operand in zip(node.operators, node.operands[1:], strict=True):
        yield operator
        yield from _joined(operand)


def _terms(keyword: Token, value: Node) -> tuple[Any, Any]:
    parts = (value,) if keyword in _COMPUTED else tuple(_joined(value))
    return parts[::2], parts[1::2]


@v_args(meta=True)
class _Builder(Transformer_NonRecursive[Token, Statement]):
    def number(self, meta: Meta, children: list[Token]) -> Node:
        return Number(meta.start_pos, meta.end_pos, float(children[0]), str(children[0]))

    def prefix(self, meta: Meta, children: list[Any]) -> Node:
        sign, operand = _name(children[0]), children[1]
        infinite = sign.text == "-" and operand == Name(sign.end, operand.end, "inf")
        if infinite or (sign.text != "not" and isinstance(operand, Number) and operand.text[0] != "-"):
            text = sign.text.strip("+") + operand.text
            return Number(meta.start_pos, meta.end_pos, float(text), text)
        return Operation(meta.start_pos, meta.end_pos, (operand,), (sign,))

    def infix(self, meta: Meta, children: list[Any]) -> Node:
        return Operation(meta.start_pos, meta.end_pos, tuple(children[::2]), tuple(map(_name, children[1::2])))

    def bracketed(self, meta: Meta, children: list[Node]) -> Node:
        return replace(children[0], start=meta.start_pos, end=meta.end_pos)

    def string(self, meta: Meta, children: list[Token]) -> Node:
        return String(meta.start_pos, meta.end_pos, children[0][1:-1])

    def name(self, meta: Meta, children: list[Token]) -> Node:
        return _name(children[0])

    def range(self, meta: Meta, children: list[Node]) -> Node:
        return Range(meta.start_pos, meta.end_pos, children[0], children[-1])

    def items(self, meta: Meta, children: list[Node]) -> Node:
        return Items(meta.start_pos, meta.end_pos, tuple(children))

    def argument(self, meta: Meta, children: list[Any]) -> tuple[Name | None, Node]:
        return _name(children[0]) if len(children) == 2 else None, children[-1]

    def call(self, meta: Meta, children: list[Any]) -> Node:
        return Call(meta.start_pos, meta.end_pos, _name(children[0]), tuple(children[1:]))

    def plain(self, meta: Meta, children: list[Any]) -> Statement:
        return Statement(meta.start_pos, meta.end_pos, _name(children[0]), *_terms(*children))

    def binding(self, meta: Meta, children: list[Any]) -> Statement:
        keyword, target, value, link, extent = children
        terms, operators = _terms(keyword, value)
        return Statement(
            meta.start_pos, meta.end_pos, _name(keyword), terms, operators, _name(target), link and _name(link), extent
        )

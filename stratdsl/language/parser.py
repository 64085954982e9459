"""Text to syntax tree. Each statement is parsed alone, so that one mistake does not hide the next."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedToken, v_args
from lark.lark import PostLex
from lark.tree import Meta

from stratdsl.errors import StratError, printable, quote
from stratdsl.language.diagnostics import Document, Fault
from stratdsl.language.tree import Call, Items, Name, Node, Number, Range, Statement, String

MAX_CHARACTERS = 250_000
MAX_NESTING = 20

_CLOSERS = {"LPAR": "RPAR", "LSQB": "RSQB"}
_OPERATORS = ("STAR", "PLUS")
_STRAYS = {
    '"': "this string is not closed on its line",
    "`": "this column name needs a closing backtick on its line",
    **dict.fromkeys("'‘’“”„«»", 'text goes between straight double quotes, as in "returns.csv"'),
    ".": "a decimal point needs a digit after it, a range is `a .. b`, and a path goes between double quotes",
    "-": "`-` can only begin a number; put a column name that has one between backticks",
    ";": "statements end with their line, and arguments are parted by commas",
    "/": "a model holds no arithmetic, a comment starts with `#`, and a path goes between double quotes",
}


class _KeepAll(PostLex):
    always_accept = ("NEWLINE", "STRAY")

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        return stream


@functools.cache
def _lark() -> Lark:
    # A wheel holds the grammar beside this file; a checkout holds it at the top level.
    here = Path(__file__).parent
    path = next(path for path in (here / "strat.lark", here.parents[1] / "grammar" / "strat.lark") if path.exists())
    return Lark(path.read_text("utf-8"), parser="lalr", lexer="basic", postlex=_KeepAll(), propagate_positions=True)


def parse(document: Document) -> tuple[Statement, ...]:
    if len(document.text) > MAX_CHARACTERS:
        raise StratError(
            f"{printable(document.name)} has {len(document.text):,} characters, and a model may have "
            f"{MAX_CHARACTERS:,}; if this is a data file, `stratdsl init` writes a model for it"
        )
    statements, diagnostics = [], []
    for tokens in _statements(list(_lark().lex(document.text))):
        try:
            statements.append(_parse_statement(tokens))
        except Fault as fault:
            diagnostics.append(fault.diagnostic)
    if diagnostics:
        raise document.error(diagnostics)
    return tuple(statements)


def _statements(tokens: list[Token]) -> Iterator[list[Token]]:
    current: list[Token] = []
    depth, ended = 0, False
    for token in tokens:
        if token.type == "NEWLINE":
            ended = bool(current) and depth <= 0 and current[-1].type not in _OPERATORS
            continue
        if ended and token.type not in _OPERATORS:
            yield current
            current, depth = [], 0
        ended = False
        depth += (token.type in _CLOSERS) - (token.type in _CLOSERS.values())
        current.append(token)
    if current:
        yield current


def _parse_statement(tokens: list[Token]) -> Statement:
    _check_tokens(tokens)
    parser = _lark().parse_interactive("")
    for place, token in enumerate(tokens):
        try:
            parser.feed_token(token)
        except UnexpectedToken as error:
            raise Fault(_span(token), _unexpected(token, tokens[:place], error.expected)) from None
    try:
        return _Builder().transform(parser.feed_eof(tokens[-1]))
    except UnexpectedToken:
        raise Fault(
            _span(tokens[-1]), f"the statement ends too soon: something must follow {quote(tokens[-1])}"
        ) from None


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
    found = f"unexpected {quote(token)}"
    inside = sum((t.type in _CLOSERS) - (t.type in _CLOSERS.values()) for t in earlier) > 0
    if not earlier:
        return f"{found}; a statement starts with a keyword, such as `loss`"
    if "STRING" in expected and "STAR" not in expected:
        return f"{found}; a number, a name, a string, a list or a call belongs here"
    if inside and token.type in _OPERATORS:
        return f"{found}; a model holds no arithmetic, so write the number itself or a `param`"
    if inside and token.type in ("NAME", "NUMBER", "STRING", "QUOTED"):
        return f"{found}; put a comma between arguments, and backticks around a column name that is not one word"
    return found if inside else f"{found}; each statement has a line of its own, with `*` or `+` between its calls"


def _span(token: Token) -> Node:
    return Node(token.start_pos or 0, token.end_pos or 0)


def _name(token: Token) -> Name:
    span, quoted = _span(token), token.type == "QUOTED"
    return Name(span.start, span.end, token[1:-1] if quoted else str(token), quoted)


@v_args(meta=True)
class _Builder(Transformer[Token, Statement]):
    def number(self, meta: Meta, children: list[Token]) -> Node:
        text = children[0].replace("−", "-")
        return Number(meta.start_pos, meta.end_pos, float(text), text)

    def string(self, meta: Meta, children: list[Token]) -> Node:
        return String(meta.start_pos, meta.end_pos, children[0][1:-1])

    def name(self, meta: Meta, children: list[Token]) -> Node:
        return _name(children[0])

    def range(self, meta: Meta, children: list[Node]) -> Node:
        return Range(meta.start_pos, meta.end_pos, children[0], children[1])

    def items(self, meta: Meta, children: list[Node]) -> Node:
        return Items(meta.start_pos, meta.end_pos, tuple(children))

    def argument(self, meta: Meta, children: list[Any]) -> tuple[Name | None, Node]:
        return _name(children[0]) if len(children) == 2 else None, children[-1]

    def call(self, meta: Meta, children: list[Any]) -> Node:
        return Call(meta.start_pos, meta.end_pos, _name(children[0]), tuple(children[1:]))

    def terms(self, meta: Meta, children: list[Any]) -> tuple[tuple[Node, ...], tuple[Name, ...]]:
        return tuple(children[::2]), tuple(map(_name, children[1::2]))

    def plain(self, meta: Meta, children: list[Any]) -> Statement:
        return Statement(meta.start_pos, meta.end_pos, _name(children[0]), *children[1])

    def binding(self, meta: Meta, children: list[Any]) -> Statement:
        keyword, target, (terms, operators), link, extent = children
        return Statement(
            meta.start_pos, meta.end_pos, _name(keyword), terms, operators, _name(target), link and _name(link), extent
        )

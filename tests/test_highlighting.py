"""The TextMate grammar, run by a tokenizer for the few features that it uses."""

import json
import re
from pathlib import Path

import pytest

from stratdsl.language.checker import FORMS

ROOT = Path(__file__).parents[1]
GRAMMAR = json.loads((ROOT / "grammar/strat.tmLanguage.json").read_text(encoding="utf-8"))


def rules(group):
    for rule in group["patterns"]:
        rule = GRAMMAR["repository"][rule["include"][1:]] if "include" in rule else rule
        yield from [rule] if "match" in rule or "begin" in rule else rules(rule)


def tokens(text):
    """Each token's text and scope. The earliest match wins, and of those the first rule."""
    found, stack = [], [GRAMMAR]
    for line in text.splitlines():
        at = 0
        while True:
            options = [(stack[-1]["end"], None)] if len(stack) > 1 else []
            options += [(rule.get("match") or rule["begin"], rule) for rule in rules(stack[-1])]
            matches = [(match, rule) for pattern, rule in options if (match := re.compile(pattern).search(line, at))]
            if not matches:
                break
            match, rule = min(matches, key=lambda pair: pair[0].start())
            at = match.end()
            if rule is None:
                stack.pop()
            elif "begin" in rule:
                stack.append(rule)
            else:
                captures = rule.get("captures", {"0": rule}).items()
                found += [(match[int(group)], own["name"].removesuffix(".strat")) for group, own in captures]
    assert len(stack) == 1
    return found


def keywords(rule):
    return set(re.search(r"\(([a-z|]+)\)", GRAMMAR["repository"][rule]["match"])[1].split("|"))


def test_the_keywords_are_the_parsers():
    assert keywords("statement") == set(FORMS)
    assert keywords("binding") == {keyword for keyword, form in FORMS.items() if form.named}


@pytest.mark.parametrize("keyword", FORMS)
def test_a_statement_opens_with_its_keyword(keyword):
    assert tokens(FORMS[keyword].example)[0] == (keyword, "keyword.control")


def test_a_param():
    assert tokens("param w2 = -1.5e3 in 0..49 # in `x`") == [
        ("param", "keyword.control"),
        ("w2", "variable.other.definition"),
        ("=", "keyword.operator"),
        ("-1.5e3", "constant.numeric"),
        ("in", "keyword.operator.word"),
        ("0", "constant.numeric"),
        ("..", "keyword.operator"),
        ("49", "constant.numeric"),
        ("# in `x`", "comment.line.number-sign"),
    ]


def test_columns_may_look_like_anything():
    assert tokens("loss gaussian([h00, `a # (`,\ndata, in, info], mean = true)")[1:] == [
        ("gaussian", "entity.name.function"),
        ("h00", "variable.other"),
        ("`a # (`", "variable.other.quoted"),
        ("data", "variable.other"),
        ("in", "variable.other"),
        ("info", "variable.other"),
        ("mean", "variable.parameter"),
        ("=", "keyword.operator"),
        ("true", "constant.language"),
    ]


def test_an_expression():
    found = tokens("keep not (a-1 >= -2 ^ b) and where(x == 1, [or, and], c / 2)")
    assert [text for text, scope in found if scope == "keyword.operator.word"] == ["not", "and"]
    assert [text for text, scope in found if scope == "keyword.operator"] == ["-", ">=", "^", "==", "/"]
    assert [text for text, scope in found if scope == "variable.other"] == ["a", "b", "x", "or", "and", "c"]


def test_a_backslash_does_not_escape():
    assert tokens(r'data "C:\#1\" # x')[1:] == [
        ('"C:\\#1\\"', "string.quoted.double"),
        ("# x", "comment.line.number-sign"),
    ]


def test_the_extension_names_its_files():
    contributes = json.loads((ROOT / "grammar/package.json").read_text())["contributes"]
    (language,), (grammar,) = contributes["languages"], contributes["grammars"]
    assert (grammar["scopeName"], grammar["language"]) == (GRAMMAR["scopeName"], language["id"])
    assert json.loads((ROOT / "grammar" / grammar["path"]).read_text(encoding="utf-8")) == GRAMMAR
    assert json.loads((ROOT / "grammar" / language["configuration"]).read_text())["comments"] == {"lineComment": "#"}

import sys
from random import Random

import pytest

import stratdsl
from stratdsl.compiler.program import Program
from stratdsl.language.checker import FORMS
from stratdsl.language.diagnostics import Document
from stratdsl.language.params import Span
from stratdsl.support.registry import signature
from tests.support import LOSS_CALLS, refusal, scale, solve, table


def plan(text, header=None, **params):
    return Program.of(Document(text)).plan(params, header)


def test_lines_continue_inside_brackets_and_beside_operators():
    found = plan(
        "graph path(a) *  # after\r\n\r\n  # alone\r\n cycle(b)\r\n  # before\r\n * path(c)\r\n"
        "regularize trace(\n 1,\n)\n + l1(2)\rloss gaussian([x,\n y])\n"
        "strata a = month(d)\nstrata b = hour(d)\nstrata c = week(d)"
    )
    assert list(found.graphs) == list(found.strata) == ["a", "b", "c"]
    assert [term.g for term in found.regularizers] == [1, 2]


def test_columns_may_be_keywords_quoted_or_in_another_case():
    header = ["data", "loss", "in", "range", "inf", "true", "VIX close", "é", "Other"]
    found = plan("loss gaussian([data .. true, `VIX close`, é, other])", header)
    assert found.loss.cols == tuple(header)


def test_what_a_name_means_follows_from_its_argument():
    found = plan("param x = 3\nstrata x = quantiles(x, x)\ngraph path(x, x)\nloss gaussian(x)", ["x"])
    assert (found.strata["x"].c, found.strata["x"].count, found.graphs["x"].weight) == ("x", 3, 3)


def test_numbers_and_ranges():
    found = plan(
        "param k=5 in 1..49\nparam g = .5E-1\nstrata s = quantiles(x, k)\n"
        "loss squared(y)\nregularize box(-inf, +2) + l1(g)"
    )
    assert found.spans == {"k": Span(1, 49, whole=True)}
    assert (found.regularizers[0].lo, found.regularizers[0].hi, found.regularizers[1].g) == (-float("inf"), 2, 0.05)


def test_a_backslash_is_literal_and_nothing_is_evaluated():
    assert plan('data "C:\\new\\{1+1}#.csv"\nloss poisson(n)').data.path == "C:\\new\\{1+1}#.csv"
    assert "no loss `__import__`" in refusal('loss __import__("os")')


def test_params_can_be_set_and_can_name_each_other():
    text = "param b = a\nparam a = 2\nloss gaussian(x)\nregularize trace(b)"
    assert plan(text).regularizers[0].g == 2
    assert plan(text, a=7).regularizers[0].g == 7
    assert "no param `aa` to set; did you mean `a`?" in refusal(text, params={"aa": 1})
    assert "not -1 (the value of `b`)" in refusal(text, params={"a": -1})
    assert "depends on itself" in refusal("param a = b\nparam b = a\nloss gaussian(x)")


def test_limits_on_size_and_nesting():
    assert "brackets may nest 20 deep" in refusal("loss gaussian(" + "[" * 5000 + "]" * 5000 + ")")
    assert "a model may have 250,000" in refusal("#" * 250_001)
    assert "24 factors at most" in refusal("".join(f"strata s{i} = hour(t)\n" for i in range(70)) + "loss poisson(n)")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "m.strat").write_bytes("# café\r\nloss\u00a0gaussian(é)\r\n".encode(encoding))
    data = table().rename(columns={"a": "é"})
    assert stratdsl.load(tmp_path / "m.strat").solve(data).theta[0, 0] == pytest.approx(1 / (data.é**2).mean())


def test_a_mistake_at_load_also_shows_those_that_need_the_header(tmp_path):
    table().to_csv(tmp_path / "rows.csv")
    (tmp_path / "m.strat").write_text('data "rows.csv"\nloss gaussian(kinds)\nregularize trce(1)')
    with pytest.raises(stratdsl.StratError, match=r"(?s)did you mean `kind`.*did you mean `trace`"):
        stratdsl.load(tmp_path / "m.strat")


WORDS = [*FORMS, *(name for form in FORMS.values() for name in form.registry or ()), "in", "true", "inf", "a", "`b c`"]
MARKS = ["(", ")", "[", "]", ",", "=", "..", "*", "+", "\n", "#", '"', '"x"', "0", "-1", "2.5", "1e999", "\x1b", "`"]


def texts(random):
    """The language's words in any order, and characters from ASCII, from many scripts and from all of Unicode."""
    for _ in range(300):
        yield " ".join(random.choices(WORDS + MARKS * 3, k=random.randrange(15)))
        limits = random.choices([0x80, 0x100, 0x3100, sys.maxunicode + 1], k=random.randrange(41))
        yield "".join(chr(random.randrange(limit)) for limit in limits).encode(errors="ignore").decode()


def test_any_text_gives_a_model_or_a_diagnostic():
    for text in texts(Random(0)):
        try:
            assert stratdsl.parse(text).text == text
        except stratdsl.StratError as error:
            assert str(error).startswith("<model>:"), text
            assert "\x1b" not in str(error), text


NUMBERS = ["0", "1", "2", "3", "0.5", "-1", "inf", "1e15", "1e-300", "p"]
COLUMNS = ["a", "i", "n", "yes", "kind", "w"]
BY_KIND = {
    "number": NUMBERS,
    "column": COLUMNS,
    "columns": [*COLUMNS, "a .. c", "[y, y2]", "[]"],
    "series": [*COLUMNS, "lag(a)", "trailing_mean(lag(i, 2), p)"],
    "factor": ["s", "t"],
    "flag": ["true", "false"],
    "point": [*NUMBERS, '"2020-01-01"'],
    "points": ["[-inf, 0, inf]", "[0, 1]", '["2020-01-01", inf]'],
    "labels": ["[0, 1, 2]", "[low]"],
    "label": ["0", "low"],
    "path": ['"absent.csv"'],
    "text": ['"keep"', '","', '"cp1251"'],
}
ANYTHING = [value for values in BY_KIND.values() for value in values]


def any_call(random, keyword):
    """A quarter of the optional arguments are given, and one argument in thirty may be of the wrong kind."""
    registry = FORMS[keyword].registry
    name = random.choice([name for name in registry if registry[name].__module__.startswith("stratdsl.")])
    arguments = []
    for parameter in signature(registry[name]):
        values = BY_KIND[parameter.argument.kind] if random.randrange(30) else ANYTHING
        if parameter.required or random.random() < 0.25:
            arguments.append(f"{parameter.name} = {random.choice(values)}")
    return f"{name}({', '.join(arguments)})"


def any_model(random, changes):
    """A sound model, in which this many statements are then replaced or added at random."""
    statements = {"strata": "categories(j)", "graph": "path(s) * path(t)", "loss": random.choice(LOSS_CALLS)}
    for keyword in random.sample([*statements, "split", "coupling", "prepare", "regularize"], changes):
        statements[keyword] = any_call(random, keyword)
    lines = ["param p = 2", "strata s = integers(i, 0, 2)", f"strata t = {statements.pop('strata')}"]
    return "\n".join(lines + [f"{keyword} {call}" for keyword, call in statements.items()])


def test_any_well_formed_model_gives_a_fit_or_a_message():
    """A bound is clipped at its own fit's objective, so it is held against that of another fit."""
    data, certified = table(), 0
    for seed in range(300):
        text = any_model(Random(seed), changes=1 + seed % 4)
        try:
            fit = solve(text, data, max_iterations=30)
        except stratdsl.StratError:
            continue
        if fit.status == "optimal" and "negative_binomial" not in text:  # whose objective depends on the fitted size
            certified += 1
            early, rounding = solve(text, data, max_iterations=3), 1e-11 * (scale(fit) + abs(fit.objective))
            assert fit.lower_bound <= early.objective + rounding, text
            assert early.lower_bound is None or early.lower_bound <= fit.objective + rounding, text
    assert certified >= 25


@pytest.mark.parametrize("loss", ["gaussian(a)", "student(a)"])
def test_a_strength_whose_square_underflows_gives_a_fit(loss):
    fit = solve(
        f"strata s = integers(i, 0, 2)\nstrata t = categories(j)\nloss {loss}\nregularize shrink(1e-300)", table()
    )
    assert fit.status in ("optimal", "stationary")


def test_the_limits_on_sums_and_chains():
    def total(count):
        return "loss gaussian(a .. c)\nregularize " + "+".join(["l1(1)"] * count)

    def chain(count):
        return "loss poisson(n)\nparam p0 = 2\n" + "\n".join(f"param p{i + 1} = p{i}" for i in range(count))

    stratdsl.parse(total(1000))
    assert "may join 1,000 calls at most, and this one has 2,000" in refusal(total(2000))
    assert stratdsl.parse(chain(100)).params["p100"] == 2
    assert "through 100 others at most" in refusal(chain(101))


def test_only_the_mistakes_that_are_shown_get_a_suggestion(monkeypatch):
    asked = []
    monkeypatch.setattr("stratdsl.errors.nearest", lambda word, names: asked.append(word) or ["a"])
    message = refusal(f"loss gaussian([{', '.join(f'a{i}' for i in range(500))}])", table())
    assert (message.count("did you mean `a`?"), len(asked)) == (10, 10)
    assert message.endswith("and 490 more errors")

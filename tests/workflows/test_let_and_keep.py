"""`let` and `keep` in every workflow, against models of columns that were made beforehand."""

import json

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from tests.scores import means
from tests.support import refusal, solve

pytestmark = pytest.mark.filterwarnings("ignore:(dropped|left) ")

RAW = """order time(day)
param h = 3 in 1 .. 30
let r = 100 * returns(a .. b)
keep abs(r) < 4
strata s = quantiles(ewma(rms(r), h), 3)
graph path(s, 1 / 2)
loss gaussian(r)
"""
MADE = "strata s = quantiles(level, 3)\ngraph path(s, 0.5)\nloss gaussian([a, b])\n"
SPLIT = "split chronological(day, 0.6, 0.2, 0.2)\n"


def prices(rows=120):
    steps = 0.015 * np.random.default_rng(0).standard_normal((rows, 2))
    data = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), columns=["a", "b"])
    return data.assign(day=pd.date_range("2021-01-01", periods=rows))


def made(data, h=3):
    r = 100 * data[["a", "b"]].pct_change()
    level = np.sqrt((r**2).mean(axis=1)).ewm(halflife=h).mean().shift()
    return r.assign(day=data.day, level=level)[(r.abs() < 4).all(axis=1)].dropna()


def test_a_fit_is_that_of_the_columns_made_by_hand():
    fit, expected = solve(SPLIT + RAW, prices()), solve(SPLIT + MADE, made(prices()))
    np.testing.assert_allclose(fit.theta, expected.theta, atol=1e-6)
    assert fit.scores["test"] == pytest.approx(expected.scores["test"])
    assert set(fit.to_frame().row) == {"a", "b"}
    assert not [warning for warning in fit.warnings if "leaks" in warning]


def test_a_saved_fit_continues_on_later_rows_and_replays_its_own(tmp_path):
    data = prices()
    solve(RAW, data[:90]).save(tmp_path / "fit.npz")
    fit, by_hand = stratdsl.load_fit(tmp_path / "fit.npz"), solve(MADE, made(data[:90]))
    assert means(fit.score(data[90:])) == pytest.approx(means(by_hand.score(made(data).loc[90:])))
    assert means(fit.score(data)) == pytest.approx(means(by_hand.score(made(data))))
    tomorrow = fit.predict(data.loc[[90], ["day"]])
    assert tomorrow["r.a_std"][90] == pytest.approx(by_hand.predict(made(data)).a_std[90])
    given = fit.predict(data[90:], given="a")["r.b_mean"].dropna()
    np.testing.assert_allclose(given, by_hand.predict(made(data).loc[90:], given="a").b_mean, atol=1e-6)
    with pytest.warns(stratdsl.StratWarning, match="by `day`, the new rows skip 10 rows"):
        fit.score(data[100:])
    with pytest.warns(stratdsl.StratWarning, match="neither follow the fitted ones nor begin with them"):
        fit.score(data[80:])
    with pytest.raises(stratdsl.StratError, match="the fit needs the column `b`"):
        fit.score(data.drop(columns="b"))
    with pytest.raises(stratdsl.StratError, match="the fit needs the column `a`"):
        fit.predict(data.loc[90:91, ["day"]])


def test_draws_are_scored_as_drawn():
    data, fit = prices(), solve("let y = log(a)\nloss gaussian(y, mean = true)", prices())
    drawn = fit.sample(data, seed=0)
    with pytest.warns(stratdsl.StratWarning, match="has a column `y`, which is used as it is"):
        assert fit.score(drawn) == fit.score(drawn[["y"]]) != fit.score(data)


@pytest.mark.filterwarnings("ignore:the best")
@pytest.mark.parametrize("folds", [None, 2])
def test_each_trial_derives_its_own_columns(folds):
    trials = stratdsl.parse(SPLIT + RAW).tune(prices(), folds=folds, trials=3).trials
    assert len({trial["params"]["h"] for trial in trials}) == 3
    other = stratdsl.parse(SPLIT + "param w = 0.5 in 0.5 .. 1\n" + MADE.replace("0.5", "w"))
    for trial in trials:
        expected = other.tune(made(prices(), trial["params"]["h"]), folds=folds, trials=1).trials[0]
        assert trial["score"] == pytest.approx(expected["score"], abs=1e-3)


def test_check_accounts_for_every_row(tmp_path, capsys):
    data = pd.DataFrame({"x": [1, 2, 0, 4, 5, None, 7, 8, 9, 10], "age": [30, 30, 30, 30, -1, 30, 30, 30, None, 30]})
    data.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "m.strat").write_text('data "rows.csv"\nlet y = difference(log(x))\nkeep age > 0\nloss gaussian(y)')
    assert main(["check", str(tmp_path / "m.strat"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["row_counts"] == {
        "read": 10,
        "unmatched": 0,
        "without_history": 1,
        "not_kept": 1,
        "missing": 5,
        "used": 3,
    }
    sign, undefined, _ = found["warnings"]
    assert "line 4: `x` goes from 2 to 0" in sign
    assert "line 4: a result that is not finite" in undefined
    assert "`log(x)` in 1 row;" in undefined
    assert main(["check", str(tmp_path / "m.strat")]) == 0
    assert "10 read, 1 without history, 1 not kept, 5 missing, 3 used" in capsys.readouterr().out


def test_a_branch_that_is_not_taken_and_a_row_that_is_not_kept_raise_no_doubt():
    data = pd.DataFrame({"n": [3, -1, 0, 2, 5]})
    assert solve("let y = where(n > 0, log(n), 0)\nloss gaussian(y)", data).warnings == []
    assert solve("keep n >= 0\nloss poisson(n)", data).theta == pytest.approx(2.5)
    assert solve("keep n > 0\nloss poisson(log(n))", data).warnings == ["dropped 2 rows of 5: 2 not kept"]


def test_a_misspelled_label_is_doubted():
    data = pd.DataFrame({"x": [1, 2, 3], "sex": ["female", "male", "Male"]})
    warning = solve('keep sex != "femle"\nloss poisson(x)', data).warnings[0]
    assert warning.startswith("no row of `sex` is `femle`; did you mean `female`")


def test_a_refusal_of_all_rows_gives_its_cause():
    assert "`log(-a)` in 120 rows" in refusal("let y = log(-a)\nloss gaussian(y)", prices())


def test_the_command_line_takes_a_members_short_name(run, tmp_path):
    solve(RAW, prices()).save(tmp_path / "fit.npz")
    prices().to_csv(tmp_path / "rows.csv", index=False)
    short, full = (
        run("predict", tmp_path / "fit.npz", tmp_path / "rows.csv", "--given", name) for name in ("a", "r.a")
    )
    assert short.out == full.out
    assert short.out.startswith("day,a,b,r.b_mean")


def test_labels_and_times_are_derived_too():
    data = pd.DataFrame({"d": ["2021-03-02", "2021-03-01"] * 2, "t": ["07:30", "23:00", "01:00", "07:00"]})
    data = data.assign(x=[4.0, 2, 3, 1], sex=[*"FMfM"])
    text = 'let at = datetime(d, t)\norder time(at)\nlet who = where(sex == "F", "woman", "man")\n'
    fit = solve(text + "strata h = hour(at)\nstrata w = categories(who)\nloss poisson(x)\nregularize box(1, 9)", data)
    assert fit.levels["w"] == ("man", "woman")
    assert np.argwhere(fit.rows).tolist() == [[1, 1], [7, 0], [7, 1], [23, 0]]
    assert solve(text + "loss poisson(difference(x))", data).theta == pytest.approx(1)
    assert solve("loss bernoulli(x > 1)", data).theta == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("factor", "leaks"), [("rms(r)", True), ("a", True), ("r.b ^ 2", True), ("lag(rms(r))", False), ("other", False)]
)
def test_a_factor_of_the_same_rows_answer_is_doubted(factor, leaks):
    text = f"let r = returns(a .. b)\nstrata s = quantiles({factor}, 2)\nloss gaussian(r)"
    warnings = solve(text, prices().assign(other=range(120))).warnings
    assert any("leaks the answer" in warning for warning in warnings) == leaks


def test_the_new_words_stay_names():
    data = prices().set_axis(["let", "and", "keep"], axis=1).assign(**{"not": 1.0, "or": range(120)})
    released = 'param not = 2\nparam or = not in 1 .. 3\nstrata and = quantiles(lag("or", or), +2)\n'
    released += "graph path(and, not)\nloss gaussian([let .. and, not])\nregularize box(-inf, inf) +\n trace(or)"
    assert solve(released, data).rows.sum() == 118
    assert solve("let keep2 = and - let\nkeep not (or < 9) and not == 1\nloss gaussian(keep2)", data).rows.sum() == 111


@pytest.mark.parametrize(
    ("text", "value"),
    [("1 / 10", 0.1), ("2 ^ 3 ^ 2", 512), ("-2 ^ 2 + 5", 1), ("(1 + k) * k -1", 11), ("sqrt(k + 1) - -1", 3)],
)
def test_arithmetic_stands_for_a_number(text, value):
    model = stratdsl.parse(f"param k = 3\nparam w = {text}\nloss gaussian(a)\nregularize trace({text})")
    plan = model._program.plan()
    assert plan.params["w"] == plan.regularizers[0].g == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("let y = " + "-" * 5000 + "a", "may nest 50 deep"),
        ("let y = " + "+".join("a" * 1002), "may have 1,000 operators"),
        ("".join(f"let v{i} = v{i + 1}\n" for i in range(900)) + "let v900 = a", "may nest 50 deep"),
        ("".join(f"param v{i} = v{i + 1} + v{i + 1}\n" for i in range(900)) + "param v900 = 1", "may nest 50 deep"),
        ("let y = " + "+".join(f"lag(a, {i})" for i in range(1, 200)), "100 calls that read earlier rows"),
    ],
    ids=range(5),
)
def test_an_expression_is_limited(text, message):
    assert message in refusal(text + "\nloss gaussian(a)", prices())


def test_the_estimator_takes_y_for_a_derived_target():
    pytest.importorskip("sklearn")
    from stratdsl.sklearn import StratifiedModel

    data, text = prices(), "let y = log(b)\nlet x = log(a)\nloss squared(y, features = x)"
    expected = np.polyval(np.polyfit(np.log(data.a), np.log(data.b), 1), np.log(data.a))
    for arguments in ([data], [data[["a"]], np.log(data.b)]):
        estimator = StratifiedModel(text).fit(*arguments)
        np.testing.assert_allclose(estimator.predict(data[["a"]]), expected, atol=1e-4)
        assert estimator.score(*arguments) == pytest.approx(-np.std(np.log(data.b) - expected), abs=1e-5)


def test_the_columns_of_a_sort_are_weighed_first(monkeypatch):
    monkeypatch.setattr("stratdsl.parallel.resources.available_memory", lambda: 10_000)
    text, data = "order time(day)\nloss gaussian(returns([a, b, c]))", prices().assign(c=np.arange(1, 121) ** 2)
    assert solve(text, data).status == "optimal"
    assert "reading 120 of them in that order would need about 1.2e-05 GB" in refusal(text, data[::-1])


def test_predict_keeps_any_let_and_tells_it_from_a_column_in_another_case():
    data = pd.DataFrame({"VIX": np.arange(20.0, 40), "y": np.sin(np.arange(20))})
    lets = "let vix = log(VIX)\nlet g = 3 * [vix, y]\nlet v = 2 * vix\nlet spare = g.y + 1\n"
    kept = solve(f"{lets}loss squared(y, features = v)", data).predict(data, keep=["vix", "VIX", "g", "spare"])
    expected = np.c_[np.log(data.VIX), data.VIX, 3 * np.log(data.VIX), 3 * data.y + 1]
    np.testing.assert_allclose(kept[["vix", "VIX", "g.vix", "spare"]], expected)


def test_predict_keeps_a_let_that_only_renames_labels_or_dates(tmp_path):
    days = pd.date_range("2024-01-01", periods=20).strftime("%Y-%m-%d")
    data = pd.DataFrame({"code": ["1301", "AAPL"] * 10, "date": days, "y": np.sin(np.arange(20))})
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    fit = solve("let ticker = code\nlet day = date\nlet z = y\nloss squared(y)", path)
    kept = fit.predict(path, keep=["ticker", "day", "z"])
    assert (list(kept.ticker), list(kept.day)) == (list(data.code), list(days))
    np.testing.assert_allclose(kept.z.to_numpy(), data.y)


@pytest.mark.parametrize("form", ["days", "%Y%m%d", "%Y-%m-%d", "unix"])
def test_a_date_is_compared_with_a_column_in_any_form(form):
    dates = pd.date_range("2020-01-01", periods=60)
    days = (dates - pd.Timestamp(0)).days
    written = {"days": days, "unix": 86400 * days}.get(form, dates.strftime(form))
    data = pd.DataFrame({"t": written, "y": np.sin(np.arange(60))})
    text = 'order time(t)\nkeep t >= "2020-02-01"\nloss squared(y, features = t - "2020-01-01")'
    fit = solve(text, data)
    assert fit.rows.sum() == 29
    line = np.polyval(np.polyfit(np.arange(31, 60), data.y[31:], 1), np.arange(31, 60))
    np.testing.assert_allclose(fit.predict(data).iloc[31:, -1].astype(float), line, atol=1e-5)

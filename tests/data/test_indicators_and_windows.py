"""`categories(c)` among features, and bins of times, each against the same thing done in pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.support import GRID, assert_backends_agree, refusal, solve, table

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")


@pytest.mark.parametrize(
    "loss",
    [
        "squared(y, {})",
        "poisson(n, features = {}, exposure = w)",
        "logistic(yes, {})",
        "squared(y, {}, intercept = false)",
    ],
)
def test_indicators_are_dummy_columns(loss):
    rows = table()
    dummies = pd.get_dummies(rows, columns=["kind"], prefix_sep="=", dtype=float)
    tail = "\nregularize sum_squares(0.5)\nprepare standardize([a, b])"
    ours = assert_backends_agree(GRID + "loss " + loss.format("[a, categories(kind), b]") + tail, rows)
    plain = solve(GRID + "loss " + loss.format("[a, `kind=low` .. `kind=top`, b]") + tail, dummies)
    ours = pickle.loads(pickle.dumps(ours))
    pd.testing.assert_frame_equal(ours.to_frame(), plain.to_frame(), atol=1e-8)
    some = rows.kind == "mid"
    assert ours.score(rows[some].assign(kind="MID")) == pytest.approx(plain.score(dummies[some]))
    pd.testing.assert_frame_equal(ours.predict(rows[some]), plain.predict(dummies[some]), atol=1e-8)
    assert ours.sample(rows, seed=0).kind.equals(rows.kind)


def test_with_no_penalty_the_differences_are_those_of_least_squares():
    rows = table()
    fit = solve("loss squared(y, features = [a, categories(kind)])", rows, tol=1e-12)
    design = np.column_stack([rows.a, rows.kind == "mid", rows.kind == "top", np.ones(len(rows))])
    slope, low, mid, top, _ = fit.theta[:, 0]
    np.testing.assert_allclose([slope, mid - low, top - low], np.linalg.lstsq(design, rows.y)[0][:3], atol=1e-5)
    assert (low, fit.status, fit.warnings) == (0, "optimal", [])


def test_levels_come_from_training_rows_only():
    rows = table().assign(part=["train"] * 80 + ["test"] * 10)
    rows.loc[[85, 86], "kind"], rows.loc[3, "kind"] = "new", None
    fit = solve("split column(part)\nloss squared(y, categories(kind))", rows)
    assert list(fit.to_frame().feature) == ["kind=low", "kind=mid", "kind=top", "(intercept)"]
    assert (fit.scores["train"]["rows"], fit.scores["test"]["rows"]) == (79, 8)
    assert "`new` is not a level of the feature `kind`" in str(fit.warnings)
    with pytest.raises(stratdsl.StratError, match="row 86, column `kind`: `new` is not a level"):
        fit.predict(rows)
    listed = 'loss squared(y, categories(kind, levels = ["top", "new", "mid", "low"]))\nregularize sum_squares(1)'
    assert solve(listed, rows[:80]).predict(rows).y_mean.isna().sum() == 1


def test_mistakes_among_features():
    assert "`categories(kind)`" in refusal("loss squared(y, features = [a, kind])", table())
    assert "both a feature and a target" in refusal("loss logistic(kind, categories(kind))", table())
    assert "did you mean `kind`" in refusal("loss squared(y, categories(kin))", table())


def dated(unit="D"):
    return table(100).assign(t=pd.date_range("2020-01-01", periods=100, freq=unit).astype(str))


@pytest.mark.parametrize("call", ["bins(t, 4)", "quantiles(t, 4)"])
def test_times_are_cut_into_consecutive_windows(call):
    fit = pickle.loads(pickle.dumps(solve(f"strata s = {call}\nloss poisson(n)", dated()[::-1])))
    assert fit.levels["s"][::3] == ("[2020-01-01, 2020-01-26)", "[2020-03-16, 2020-04-09]")
    np.testing.assert_allclose(fit.theta, dated().n.to_numpy().reshape(4, 25).mean(axis=1), rtol=1e-3)
    found = fit.predict({"t": ["1990-01-01", "2020-01-25 23:59", "2020-01-26", "2030-01-01"]})
    assert list(found.n_mean) == list(fit.theta[[0, 0, 1, 3]])
    hourly = solve(f"strata s = {call}\nloss poisson(n)", dated("h"))
    assert (hourly.levels["s"][0], list(hourly.rows)) == ("[2020-01-01, 2020-01-02 00:45:00)", [25] * 4)


def test_a_derived_time_is_cut_too():
    rows = dated("h").assign(day=lambda rows: rows.t.str[:10], clock=lambda rows: rows.t.str[11:])
    fit = pickle.loads(pickle.dumps(solve("strata s = bins(datetime(day, clock), 4)\nloss poisson(n)", rows)))
    plain = solve("strata s = bins(t, 4)\nloss poisson(n)", rows)
    assert fit.levels == plain.levels
    assert fit.score(rows) == plain.score(rows)


def test_windows_take_dates_for_their_ends():
    fit = solve('strata s = bins(t, edges = ["2020-01-01", "1 Feb 2020", "2021-01-01"])\nloss gaussian(a)', dated())
    assert list(fit.rows) == [31, 69]
    assert fit.precision(s="2020-02-01") == fit.theta[1]
    assert "2020-01-01 is outside the bins" in refusal('strata s = bins(t, 2, "2020-02-01")\nloss poisson(n)', dated())
    assert "all numbers or all dates" in refusal('strata s = bins(t, 2, 0, "2020-02-01")\nloss poisson(n)')
    assert "or a date such as" in refusal('strata s = bins(t, 2, "soon")\nloss poisson(n)')


@pytest.mark.parametrize("count", [1, 3])
def test_times_and_numbers_are_not_taken_for_each_other(count):
    model, numbered = f"strata s = bins(t, {count})\nloss poisson(n)", dated().assign(t=range(100))
    for fitted, new, message in [(dated(), numbered, "not a date"), (numbered, dated(), "not a number")]:
        with pytest.raises(stratdsl.StratError, match=message):
            solve(model, fitted).score(new)

"""A path follows the labels' meaning, and labels match in any spelling."""

import calendar

import numpy as np
import pandas as pd
import pytest

from tests.support import refusal, solve


def fit(labels, graph="path(s)", call="categories(x)"):
    column = call.partition("(")[2].partition(",")[0].rstrip(")")
    return solve(f"strata s = {call}\ngraph {graph}\nloss poisson(n)", pd.DataFrame({column: labels, "n": 1}))


MEANT = [
    calendar.month_abbr[1:],
    [name.upper() for name in calendar.month_name[1:]],
    ["Aug.", "Sept.", "Oct.", "Nov."],
    ["Jan", "Apr", "Jul", "Oct"],
    ["Februar", "März", "April", "Mai"],
    calendar.day_name[:],
    ["Mon", "Tues", "Wed", "Thurs", "Fri"],
    ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"],
    ["(0,5]", "(5,10]", "(10,100]", "(100,200]", "(200,1e+03]"],
    ["(-inf, -10.0]", "(-10.0, -2.5]", "(-2.5, 0.0]", "(0.0, inf]"],
    ["[-Inf,-1)", "[-1,0.5)", "[0.5, Inf)"],
    ["<1", "1-4", "5-9", "10-14", "85+"],
    ["Under 5 years", "5 to 9 years", "10 to 14 years", "85 years and over"],
    ["< 1 year", "1–4 years", "5–14 years", "≥15 years"],
    ["0", "1-4", "5 - 9", "10", ">10"],
    ["Y_LT5", "Y5-9", "Y10-14", "Y_GE85"],
    ["age_0_4", "age_5_9", "age_10_14", "age_85_plus"],
    ["Less than $5,000", "$5,000-$9,999", "$10,000 to $99,999", "$100,000 or more"],
    ["<500", "500-2k", "2-10k", "10k-1M", "1M+"],
    ["-10 to -5", "-5 to 0", "0 to 5", "5 to 10"],
    ["1W", "1M", "6M", "1Y", "2Y", "10Y"],
    ["0-6 months", "6-12 months", "1-4 years", "5+ years"],
    ["2-week", "6-month", "1-year"],
    ["0", "500", "1k", "20k"],
    ["30 s", "5 min", "1 h", "12 h"],
    ["0.25 mg", "0.5 mg", "2 mg", "10 mg"],
    ["-10°C", "-5°C", "0°C", "5°C"],
    ["week1", "week2", "week10"],
    ["site-1", "site-2", "site-10"],
    ["t-2", "t-1", "t0", "t+1"],
    ["1st", "2nd", "3rd", "4th", "10th"],
    ["Q3 2020", "Q4 2020", "Q1 2021"],
    ["2020-W9", "2020-W10", "2021-W1"],
    ["2019-20", "2020-21", "2021-22"],
    ["Nov 2020", "Dec 2020", "Jan 2021"],
    ["30/12/2020", "31/12/2020", "01/01/2021"],
    ["2020-12-30", "2020-12-31", "2021-01-04"],
    ["9:00", "9:30", "10:00"],
    ["12 AM", "9 AM", "12 PM", "1 PM"],
    ["v1.2", "v1.9", "v1.10"],
    ["FY98", "FY99", "FY00", "FY01"],
    ["98/99", "99/00", "00/01"],
    [f"site{n:02}" for n in range(100)],
    ["Mon", "Tues", "Weds", "Thurs", "Fri"],
    ["1.2.9", "1.2.10", "1.10.0"],
    ["1. poor", "2. fair", "3. very good"],
    ["202011", "202012", "202101", "202102"],
    ["0.1", "1", "10", "100"],
    ["0.1", "0.2", "0.3", "0.4"],
    ["1990", "1994", "1998"],
]


@pytest.mark.parametrize("levels", MEANT, ids=lambda levels: levels[0])
def test_a_path_follows_the_labels_meaning(levels):
    found = fit(levels[::-1])
    assert (found.levels["s"], found.warnings) == (tuple(levels), [])


def test_months_give_the_fit_of_their_numbers():
    data = pd.DataFrame({"number": range(1, 13), "name": calendar.month_abbr[1:], "y": np.arange(12.0) ** 2})
    named, numbered = (
        solve(f"strata s = categories({c})\ngraph cycle(s)\nloss squared(y)", data) for c in ("name", "number")
    )
    np.testing.assert_array_equal(named.theta, numbered.theta)
    assert named.warnings == numbered.warnings == []


def test_other_factors_and_classes_stay_sorted_by_code_point():
    months = pd.Categorical(["Jan", "Feb", "Mar"], ["Jan", "Feb", "Mar"], ordered=True)
    assert fit(months, "complete(s)").levels["s"] == ("Feb", "Jan", "Mar")
    classes = solve("loss categorical(x)", pd.DataFrame({"x": months}))._record.recipe.loss.pooled.classes
    assert classes == ("Feb", "Jan", "Mar")


@pytest.mark.parametrize(
    ("levels", "how"),
    [
        (["high", "low", "mid"], "in alphabetical order"),
        (["FR", "SA", "TH"], "in alphabetical order"),
        (["0-4", "5-9", "10-14", "Unknown"], "only a guess"),
        (["1 g", "5 mg", "50 mg"], "only a guess"),
        (["1km", "2km", "500m"], "only a guess"),
        (["Q1 21", "Q2 20", "Q3 20"], "only a guess"),
    ],
)
def test_an_order_with_no_meaning_is_shown(levels, how):
    found = fit(levels)
    (warning,) = found.warnings
    assert found.levels["s"] == tuple(levels)
    assert f"{how}: `{levels[0]}`, `{levels[1]}`" in warning
    assert "`categories(x, levels = [...])`" in warning


def test_no_warning_where_the_order_is_stated_or_cannot_matter():
    assert fit(["low", "mid", "high"], call="categories(x, [low, mid, high])").warnings == []
    assert fit([1, 2, 9], call="categories(x, [1, 2, 9])").warnings == []
    assert fit(["low", "high"]).warnings == fit(["low", "mid", "high"], "cycle(s)").warnings == []


GRADES = ["low", "mid", "high", "top"]


@pytest.mark.parametrize("form", ["pandas", "arrow", "arrow in pandas", "parquet", "files of some categories"])
def test_an_ordered_categorical_gives_the_order(form, tmp_path):
    data = pd.DataFrame({"x": pd.Categorical(["top", "mid", "high", "low", None], GRADES, ordered=True), "n": 1})
    if form != "pandas":
        table = pytest.importorskip("pyarrow").Table.from_pandas(data)
        if form == "parquet":
            data.to_parquet(tmp_path / "a.parquet", row_group_size=2)
        for name, own in (("a", GRADES[1:]), ("b", GRADES[:2])) if form.startswith("files") else ():
            pd.DataFrame({"x": pd.Categorical(own, own, ordered=True), "n": 1}).to_parquet(tmp_path / f"{name}.parquet")
        frames = {"arrow": table, "arrow in pandas": table.to_pandas(types_mapper=pd.ArrowDtype)}
        data = frames.get(form, tmp_path / "*.parquet")
    found = solve("strata s = categories(x)\ngraph path(s)\nloss poisson(n)", data)
    assert found.levels["s"] == tuple(GRADES)
    assert not any("path" in warning for warning in found.warnings)


def test_an_unordered_categorical_gives_none():
    assert fit(pd.Categorical(GRADES, GRADES)).levels["s"] == tuple(sorted(GRADES))


@pytest.mark.parametrize(
    ("labels", "graph", "column", "gap", "cure"),
    [
        ([2000, 2001, 2020, 2021], "path", "x", "`2001` to `2020`", "`integers(x, 2000, 2021)`"),
        ([1, 2, 4], "path", "x", "`2` to `4`", "`integers(x, 1, 4)`"),
        ([0.5, 1, 1.5, 2.5], "path", "x", "`1.5` to `2.5`", "levels = [...]"),
        ([202011, 202012, 202102], "path", "x", "`202012` to `202102`", "levels = [...]"),
        (range(4, 10), "cycle", "x", "`9` to `4`", "`integers(x, lo, hi)`"),
        (range(1, 7), "cycle", "month", "`6` to `1`", "`integers(month, lo, hi)`"),
        (calendar.month_abbr[4:10], "cycle", "x", "`Sep` to `Apr`", "levels = [...]"),
        (["Nov", "Dec", "Jan", "Feb"], "path", "x", "`Feb` to `Nov`", "levels = [...]"),
        (pd.Categorical(["low", "mid", "top"], GRADES, ordered=True), "path", "x", "`mid` to `top`", "levels = [...]"),
    ],
)
def test_a_gap_in_the_levels_is_named(labels, graph, column, gap, cure):
    (warning,) = fit(labels, f"{graph}(s)", f"categories({column})").warnings
    assert f"the {graph} on `s` joins {gap} as neighbours" in warning
    assert cure in warning


@pytest.mark.parametrize("labels", [range(24), range(1, 13), range(5, 360, 10), calendar.day_abbr[:5]])
def test_a_whole_cycle_has_no_gap(labels):
    assert fit(labels, "cycle(s)").warnings == []


def test_unicode_forms_of_a_label_are_one_level():
    found = fit(["Ridge", "Ridge", "Ｒｉｄｇｅ", "field", "ﬁeld", "102", "10²"], "complete(s)")
    assert dict(zip(found.levels["s"], found.rows, strict=True)) == {"102": 1, "10²": 1, "Ridge": 3, "field": 2}
    assert found.score({"x": ["ｒｉｄｇｅ"], "n": [1]})["rows"] == 1


@pytest.mark.parametrize(
    ("meant", "slip"),
    [
        ("Harbour", "Harbour."),
        ("Harbour", "Harbor"),
        ("Valley", "Vallye"),
        ("Valley", "Vakley"),
        ("New York", "New-York"),
        ("Zürich", "Zurich"),
        ("site1", "site 1"),
        ("01001", "1001"),
    ],
)
def test_a_label_that_is_nearly_another_is_named(meant, slip):
    found = fit([meant, "Ridge"] * 19 + [slip], "complete(s)")
    assert len(found.levels["s"]) == 3
    (warning,) = found.warnings
    assert f"`{slip}` (1 row) is nearly `{meant}`" in warning


@pytest.mark.parametrize(
    "pair",
    [
        *("site1 site2", "site1 site10", "siteA siteB", "North Northeast", "North South", "Iran Iraq", "Zambia Gambia"),
        *("male female", "AA AA-", "AA AA+", "C C++", "1 -1", "15 1.5", "0.5 0.05", "<5 >5", "Type_II Type_III"),
        "1-12 11-2",
    ],
)
def test_distinct_labels_are_not_doubted(pair):
    common, rare = pair.split()
    assert fit([common, "Ridge"] * 19 + [rare], "complete(s)").warnings == []


def test_two_common_labels_are_not_doubted():
    assert fit(["Clark", "Clarke", "Ridge"] * 9, "complete(s)").warnings == []


def test_a_code_matches_without_its_leading_zeros(tmp_path):
    (tmp_path / "e.csv").write_text("from,to\n01001,01003\n01003,13001\n")
    found = fit([1001.0, 1003.0, 1003.0, 13001.0], f'edges(s, "{tmp_path / "e.csv"}")')
    assert (found.levels["s"], found.rows.tolist()) == (("01001", "01003", "13001"), [1, 2, 1])
    assert fit(["007", "8"], call="categories(x, [7, 8])").rows.tolist() == [1, 1]
    text = 'strata s = categories(x, ["07", "007"])\nloss poisson(n)'
    assert solve(text, {"x": ["07", "007"], "n": 1}).rows.tolist() == [1, 1]
    assert "`7` is not a level" in refusal(text, {"x": ["7"], "n": 1})

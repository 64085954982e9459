import numpy as np
import pandas as pd
import pytest

from stratdsl.data.columns import Block
from stratdsl.data.order_statistics import Sample
from stratdsl.data.table import LocalTable
from stratdsl.runtime import machine
from tests.support import refusal, solve, table


def counts(call, values):
    """A fit whose rows a stratum show where the values went."""
    return solve(f"strata s = {call}\ngraph path(s)\nloss poisson(n)", pd.DataFrame({"x": values, "n": 1}))


def test_labels_that_differ_in_spacing_are_one_level():
    fit = counts("categories(x)", ["New York", "New  York", "New York", "Newark"])
    assert (fit.levels["s"], fit.rows.tolist()) == (("New York", "Newark"), [3, 1])
    assert "read `New  York` as `New York`" in fit.warnings[0]


def test_the_hour_of_dates_with_no_time_is_doubted():
    assert "`x` has no time of day" in counts("hour(x)", ["2024-01-05", "2024-01-06"]).warnings[0]
    assert not counts("hour(x)", ["2024-01-05", "2024-01-06 07:00"]).warnings


def test_bins_are_half_open_but_for_the_last():
    fit = counts("bins(x, 2, 0, 10)", [0, 4.99, 5, 10])
    assert (fit.rows.tolist(), fit.levels["s"]) == ([2, 2], ("[0, 5)", "[5, 10]"))
    assert counts("bins(x, edges = [-inf, 1, 3, inf])", [-9, 1, 2, 3]).rows.tolist() == [1, 2, 1]
    assert counts("bins(x, 3)", [10, 11, 13, 16]).levels["s"] == ("[10, 12)", "[12, 14)", "[14, 16]")


def test_quantile_edges_are_numpys():
    values = np.random.default_rng(0).standard_normal(103)
    assert counts("quantiles(x, 7)", values)._record.recipe.axes[0].edges == tuple(
        np.quantile(values, np.linspace(0, 1, 8))
    )


@pytest.mark.parametrize(
    ("values", "count", "rows"),
    [
        ([0] * 100 + [1] * 101, 2, [100, 101]),
        ([0] * 101 + [1] * 100, 2, [101, 100]),
        ([0] * 90 + [1] * 5 + [2] * 5, 3, [90, 5, 5]),
        ([0] * 50 + [1] * 50, 5, [50, 50]),
        ([7] * 9, 3, [9]),
        ([0] * 60 + list(range(1, 41)), 4, [60, 15, 25]),
    ],
)
def test_tied_quantiles(values, count, rows):
    fit = counts(f"quantiles(x, {count})", values)
    assert fit.rows.tolist() == rows
    assert any(f"not {count}, because many values of `x` are tied" in w for w in fit.warnings) == (len(rows) < count)


def any_numbers(random, count):
    """Whole numbers that tie, any others, and those at the ends of the floating-point range near zero."""
    kinds = [random.integers(-5, 6, count), random.uniform(-9, 9, count), random.choice([-0.0, 5e-324, -1e-300], count)]
    return np.choose(random.choice(3, count, p=random.dirichlet([0.3] * 3)), kinds).tolist()


@pytest.mark.parametrize("seed", range(100))
def test_quantiles_across_blocks_are_exact(seed):
    random = np.random.default_rng(seed)
    counts = random.permutation([random.choice([1, 2, 7, 600]), *random.choice([0, 1, 30, 600], seed % 4)])
    parts = [any_numbers(random, count) for count in counts]
    blocks = [Block({"x": np.array(part * 9, float)}, np.arange(len(part) * 9), "") for part in parts]
    sample, fractions = Sample(LocalTable(blocks), lambda block: block.values["x"]), np.linspace(0, 1, 12)
    whole = np.concatenate([block.values["x"] for block in blocks])
    np.testing.assert_array_equal(sample.quantiles(fractions), np.quantile(whole, fractions))


@pytest.mark.parametrize(
    ("call", "size", "place"),
    [("hour", 24, 23), ("weekday", 7, 3), ("week", 53, 52), ("month", 12, 11), ("day_of_year", 366, 365)],
)
def test_calendar_fields_use_the_clock_time_as_written(call, size, place):
    rows = counts(f"{call}(x)", ["2020-12-31T23:30:00-08:00"]).rows
    assert (len(rows), rows.argmax()) == (size, place)


def test_the_order_of_levels():
    assert counts("categories(x)", ["10", "9", "3.0", "3"]).levels["s"] == ("3", "9", "10")
    assert counts("categories(x)", ["b", "Z", "10", "9"]).levels["s"] == ("10", "9", "Z", "b")
    assert counts('categories(x, [top, "low", 3])', ["LOW ", "top", "low"]).rows.tolist() == [1, 2, 0]


def test_labels_in_another_case_are_one_level():
    fit = counts("categories(x)", ["north", "North", "north", "south"])
    assert (fit.levels["s"], fit.rows.tolist()) == (("north", "south"), [3, 1])
    assert "read `North` as `north`" in fit.warnings[0]


def test_a_no_break_space_is_a_space():
    assert counts("categories(x)", ["New York", "New\u00a0York"]).levels["s"] == ("New York",)


def test_na_among_numbers_stays_a_label_with_a_warning():
    fit = counts("categories(x)", ["2", "10", "NA"])
    assert fit.levels["s"] == ("10", "2", "NA")
    assert "`NA` is a label of `x` like any other" in fit.warnings[0]
    assert solve("strata s = categories(x)\nloss poisson(n)", {"x": ["EU", "AS", "NA"], "n": 1}).warnings == []


def test_the_last_factor_is_fastest():
    data = table()
    fit = solve("strata j = integers(j, 0, 3)\nstrata i = categories(i)\nloss poisson(n)", data)
    np.testing.assert_array_equal(fit.rows[:3], pd.crosstab(data.j, data.i))


@pytest.mark.parametrize(
    ("call", "values", "message"),
    [
        ("integers(x, 0, 3)", [1, 4], "row 2, column `x`: 4 is not one of the whole numbers 0 to 3"),
        ("integers(x, 0, 3)", [1.5], "row 1, column `x`: 1.5 is not one of the whole numbers"),
        ("bins(x, 2, 0, 1)", [0, 1, 1.25], "row 3, column `x`: 1.25 is outside the bins"),
        (
            "categories(x, [north, south])",
            ["nort"],
            "`nort` is not a level of `s`, as it is not in the list of levels; did you mean `north`?",
        ),
    ],
)
def test_a_value_outside_its_strata(call, values, message):
    assert message in refusal(f"strata s = {call}\nloss poisson(n)", pd.DataFrame({"x": values, "n": 1}))


def test_derived_columns_see_earlier_rows_only():
    data = pd.DataFrame({"x": [0, 2, 4, 6, 2, 0], "n": [1, 2, 3, 4, 5, 6]})
    lagged = solve("strata s = integers(lag(x, 2), 0, 6)\nloss poisson(n)", data, tol=1e-12)
    np.testing.assert_allclose(lagged.theta[::2], [3, 4, 5, 6], rtol=1e-4)
    assert lagged.warnings[0] == "dropped 2 rows of 6: 2 without the history for `lag(x, 2)`"
    averaged = solve("strata s = integers(trailing_mean(x, 2), 0, 6)\nloss poisson(n)", data, tol=1e-12)
    np.testing.assert_allclose(averaged.theta[[1, 3, 5, 4]], [3, 4, 5, 6], rtol=1e-4)


def test_missing_cells_are_dropped_and_counted_by_column():
    data = table()
    data.loc[[1, 2], "a"], data.loc[[2, 3], "b"], data.loc[4, "y"] = np.nan, np.nan, np.nan
    assert solve("loss gaussian(a .. c)", data).warnings == [
        'dropped 3 rows of 90: 2 missing `a` and 2 missing `b`; `missing = "keep"` in the loss would use 3 of them'
    ]
    assert "row 2: `a` is missing" in refusal('data file("x", missing = "error")\nloss gaussian(a .. c)', data)


@pytest.mark.parametrize(
    ("loss", "message"),
    [("poisson(y)", "row 1: `y` is -1; it must be a count"), ("poisson(n, weights = y)", "it must be a weight")],
)
def test_values_that_a_loss_cannot_take(loss, message):
    assert message in refusal(f"loss {loss}", table().assign(y=-1))


def test_a_random_split_is_the_documented_permutation():
    fit = solve(
        "split random(0.5, 0.25, 0.25, seed = 7)\nstrata k = integers(k, 0, 10)\nloss poisson(k)", {"k": range(11)}
    )
    assert np.flatnonzero(fit.rows).tolist() == sorted(np.random.default_rng(7).permutation(11)[:6])
    assert [score["rows"] for score in fit.scores.values()] == [6, 2, 3]


def test_a_chronological_split_keeps_equal_times_together():
    data = {"day": [f"2020-01-0{d}" for d in (5, 1, 2, 2, 2, 3, 4, 6)], "k": range(8)}
    fit = solve("split chronological(day, 0.25, 0.5, 0.25)\nstrata k = integers(k, 0, 7)\nloss poisson(k)", data)
    assert np.flatnonzero(fit.rows).tolist() == [1, 2, 3, 4]
    assert [score["rows"] for score in fit.scores.values()] == [4, 2, 2]


def test_held_out_rows_teach_nothing_and_unseen_levels_are_skipped():
    data = {"x": [1, 2, 3, 99, 5], "g": list("aabac"), "n": 1, "fold": ["train", " TRAIN", "Train", "later", "later"]}
    fit = solve(
        "split column(fold)\nstrata q = quantiles(x, 2)\nstrata g = categories(g)\nloss poisson(n)", pd.DataFrame(data)
    )
    assert fit.levels == {"q": ("[1, 2)", "[2, 3]"), "g": ("a", "b")}
    assert {name: score["rows"] for name, score in fit.scores.items()} == {"train": 3, "later": 1}
    assert "skipped 1 row of `later` with a level that the fit lacks: `c`" in fit.warnings[-1]


@pytest.mark.parametrize("split", ["random(0.6, 0.2, 0.2)", "chronological(y2, 0.6, 0.2, 0.2)"])
@pytest.mark.parametrize("loss", ["gaussian(a .. c, mean = true, weights = w)", "logistic(kind, a .. c)"])
def test_files_streamed_through_disk_give_the_frames_fit(tmp_path, monkeypatch, loss, split):
    monkeypatch.setattr(machine, "MEMORY_BYTES", 0)
    data = table(300)
    for part, rows in enumerate(np.split(np.arange(300), [2, 3, 120, 250])):
        data.iloc[rows].to_csv(tmp_path / f"part{part}.csv", index=False)
    text = f"""split {split}\nstrata s = quantiles(trailing_mean(y, 4), 3)\nstrata i = categories(i)
        graph path(s, 3) * path(i, 3)\nprepare winsorize(a .. c, 0.1, 0.9)\nprepare whiten(a .. c)\nloss {loss}"""
    whole, streamed = solve(text, data, tol=1e-10), solve(text, tmp_path / "part*.csv", tol=1e-10)
    np.testing.assert_array_equal(streamed.rows, whole.rows)
    np.testing.assert_allclose(streamed.theta, whole.theta, atol=1e-4)
    assert streamed.scores["test"] == pytest.approx(whole.scores["test"], rel=1e-4)

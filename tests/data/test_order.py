"""Earlier means earlier in time, however the rows are laid out."""

import json

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.data.columns import Block, Column, Kind
from stratdsl.data.expressions.functions import Earlier
from stratdsl.data.table import LocalTable
from stratdsl.data.time import order
from stratdsl.runtime import machine
from tests.support import refusal, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*(without the history|too little history)")

LOSS = "graph path(s)\nloss gaussian([a, b])\n"
LAGGED = "strata s = quantiles(trailing_mean(lag(x), 3), 4)\n" + LOSS
BY_HAND = "strata s = quantiles(known, 4)\n" + LOSS
BY_SITE = "order time(day, by = site)\n"
CHRONOLOGICAL = "split chronological(day, 0.7, test = 0.3)\n"


def panel(sites=("north", "south", "west"), days=40):
    """Oldest first. `known` is the factor of LAGGED, by pandas."""
    random = np.random.default_rng(0)
    dates = pd.date_range("2021-01-20", periods=days).strftime("%Y-%m-%d")
    data = pd.MultiIndex.from_product([dates, sites], names=["day", "site"]).to_frame(index=False)
    data[["x", "a", "b"]] = random.standard_normal((len(data), 3))
    return data.assign(known=data.groupby("site").x.transform(lambda x: x.shift(2).rolling(3).mean()))


def series():
    return panel(["north"], 60)


LAYOUTS = {
    "by day": lambda data: data,
    "by site": lambda data: data.sort_values(["site", "day"]),
    "newest first": lambda data: data[::-1],
    "shuffled": lambda data: data.sample(frac=1, random_state=1),
    "halves swapped": lambda data: pd.concat([data[50:], data[:50]]),
}


def in_files(data, folder):
    for part, rows in enumerate(np.split(np.arange(len(data)), [2, 3, 31, 70])):
        data.iloc[rows].to_csv(folder / f"part{part}.csv", index=False)
    return folder / "part*.csv"


def doubts(fit):
    return [warning for warning in fit.warnings if not warning.startswith("dropped")]


def assert_same(fit, expected):
    np.testing.assert_array_equal(fit.rows, expected.rows)
    np.testing.assert_allclose(fit.theta, expected.theta, atol=1e-6)
    assert fit.scores["test"] == pytest.approx(expected.scores["test"])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_of_a_panel_gives_one_fit(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "MEMORY_BYTES", 0)
    fit = solve(BY_SITE + CHRONOLOGICAL + LAGGED, in_files(LAYOUTS[layout](panel()), tmp_path))
    assert_same(fit, solve(CHRONOLOGICAL + BY_HAND, panel()))
    assert doubts(fit) == []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_chronological_split_gives_the_order(layout):
    fit = solve(CHRONOLOGICAL + LAGGED, LAYOUTS[layout](series()))
    assert_same(fit, solve(CHRONOLOGICAL + BY_HAND, series()))
    assert doubts(fit) == []


def test_groups_of_two_columns_forgive_case_and_leave_out_rows_with_no_place():
    data = panel(["n1", "n2", "s1", "s2"])
    data = data.assign(side=data.site.str[0], number=data.site.str[1])
    data.loc[::3, "side"] = data.side.str.upper()
    strays = pd.concat([data[:1].assign(day=None), data[:1].assign(side=None)])
    fit = solve("order time(day, by = [side, number])\n" + CHRONOLOGICAL + LAGGED, pd.concat([strays, data]))
    assert_same(fit, solve(CHRONOLOGICAL + BY_HAND, data))


def test_folds_use_the_order():
    text = "param w = 1 in 0.1 .. 10\n" + CHRONOLOGICAL
    with pytest.warns(stratdsl.StratWarning):
        fit, expected = (
            stratdsl.parse(text + model.replace("path(s)", "path(s, w)")).tune(data, folds=2, trials=3)
            for model, data in ((BY_SITE + LAGGED, panel()[::-1]), (BY_HAND, panel()))
        )
    scores = [[trial["score"] for trial in own._record.trials] for own in (fit, expected)]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.parametrize("layout", ["by site", "shuffled"])
def test_a_saved_fit_replays_the_order_and_keeps_the_rows_where_they_are(layout, tmp_path):
    solve(BY_SITE + LAGGED, panel()).save(tmp_path / "fit.npz")
    fit, by_hand = stratdsl.load_fit(tmp_path / "fit.npz"), solve(BY_HAND, panel())
    data = LAYOUTS[layout](panel()).reset_index(drop=True)
    files = in_files(data, tmp_path)
    with pytest.warns(stratdsl.StratWarning, match="12 missing `known`"):
        assert fit.score(files) == pytest.approx(by_hand.score(data))
    predicted = fit.predict(files)
    assert list(predicted.columns[:3]) == ["day", "site", "x"]
    assert predicted[["day", "site"]].to_numpy().tolist() == data[["day", "site"]].to_numpy().tolist()
    np.testing.assert_allclose(predicted.a_std, by_hand.predict(data).a_std, atol=1e-6)
    np.testing.assert_allclose(fit.sample(data, seed=1).a, by_hand.sample(data, seed=1).a, atol=1e-6)
    with pytest.raises(stratdsl.StratError, match="the fit needs the column `site`"):
        fit.score(data.drop(columns="site"))


def test_the_order_of_a_split_is_replayed_but_adds_no_column():
    fit, data = solve(CHRONOLOGICAL + LAGGED, series()), series()
    forwards = fit.predict(data)
    assert "day" not in forwards
    pd.testing.assert_frame_equal(fit.predict(data[::-1])[::-1], forwards)
    with pytest.warns(stratdsl.StratWarning, match="has no column `day`, so earlier rows are those above"):
        pd.testing.assert_frame_equal(fit.predict(data.drop(columns="day")), forwards)


def test_a_row_needs_no_value_of_its_own():
    data = series()
    tomorrow = data.assign(x=data.x.mask(data.index == 59))
    fit = solve(LAGGED, tomorrow)
    assert fit.rows.sum() == fit.score(tomorrow)["rows"] == 56
    blank = tomorrow.assign(a=np.nan, b=np.nan)
    assert fit.predict(blank).a_std[59] == fit.predict(data).a_std[59] > 0
    assert solve(LAGGED.replace("[a, b]", "[a, x]"), tomorrow).rows.sum() == 55
    assert "row 60: `x` is missing" in refusal('data file("x", missing = "error")\n' + LAGGED, tomorrow)


def test_a_fit_of_format_1_keeps_the_files_order_and_its_need_of_a_value(tmp_path):
    data = series()
    solve(CHRONOLOGICAL + LAGGED, data).save(tmp_path / "fit.npz")
    arrays = dict(np.load(tmp_path / "fit.npz"))
    meta = {
        key: value for key, value in json.loads(str(arrays["meta"])).items() if key not in ("order", "needs_own_values")
    }
    np.savez(tmp_path / "fit.npz", **arrays | {"meta": json.dumps(meta | {"format": 1})})
    stratdsl.load_fit(tmp_path / "fit.npz").save(tmp_path / "fit.npz")
    fit = stratdsl.load_fit(tmp_path / "fit.npz")
    with pytest.warns(stratdsl.StratWarning, match="`day` runs backwards"):
        assert fit.score(data[::-1]) == pytest.approx(fit.score(data[::-1].drop(columns="day")), rel=1e-12)
    assert fit.score(data.assign(x=data.x.mask(data.index == 59)))["rows"] == 55


@pytest.mark.parametrize(
    ("text", "data", "warning"),
    [
        ("", series()[::-1], "row 2: `day` runs backwards (59 rows in all)"),
        ("", LAYOUTS["by site"](panel()), "row 41: `day` runs backwards (2 rows in all)"),
        ("", series().assign(day=range(60))[::-1], "row 2: `day` runs backwards"),
        ("", panel(), "row 2: `day` repeats (80 rows in all)"),
        (CHRONOLOGICAL, panel(), "row 2: `day` repeats (80 rows in all)"),
        ("order time(day)\n", LAYOUTS["by site"](panel()), "row 41: `day` repeats (80 rows in all)"),
        (BY_SITE, pd.concat([panel(), panel()[7:8]]), "row 121: `day` repeats within a group (1 row in all)"),
    ],
)
def test_an_unsettled_order_is_doubted(text, data, warning):
    (doubt,) = doubts(solve(text + LAGGED, data))
    assert warning in doubt
    assert "`order time(day" in doubt


def test_an_unnamed_index_of_times_is_checked_too():
    data = series().drop(columns="day").set_index(pd.date_range("2021-01-01", periods=60))
    assert doubts(solve(LAGGED, data)) == []
    assert "`rename_axis(" in doubts(solve(LAGGED, data[::-1]))[0]
    assert doubts(solve("order time(date)\n" + LAGGED, data[::-1].rename_axis("date"))) == []


def test_files_named_out_of_order_are_doubted(tmp_path):
    series()[30:].to_csv(tmp_path / "feb.csv", index=False)
    series()[:30].to_csv(tmp_path / "jan.csv", index=False)
    assert "jan.csv, line 2: `day` runs backwards" in doubts(solve(LAGGED, tmp_path / "*.csv"))[0]


@pytest.mark.parametrize(
    ("text", "data"),
    [
        (LAGGED, series()),
        (LAGGED, series().assign(born=series().day.to_numpy()[::-1])),
        (LAGGED, series().assign(day=np.arange(60) % 7)),
        (LAGGED, series().assign(day=[*series().day[:-1], "soon"])),
        (CHRONOLOGICAL + BY_HAND, panel()[::-1]),
    ],
)
def test_an_order_that_is_sound_or_unused_is_not_doubted(text, data):
    assert doubts(solve(text, data)) == []


@pytest.mark.parametrize("step", ["15min", "1h"])
def test_rows_stay_in_order_when_the_clocks_go_back(step):
    data = series().assign(day=pd.date_range("2021-11-06 20:00", periods=60, freq=step, tz="America/New_York"))
    fit = solve(CHRONOLOGICAL + LAGGED, data)
    assert_same(fit, solve(CHRONOLOGICAL + BY_HAND, data))
    assert doubts(fit) == []


def test_only_rows_out_of_order_need_memory_for_a_sort(monkeypatch):
    monkeypatch.setattr("stratdsl.parallel.resources.available_memory", lambda: 1000)
    assert solve(BY_SITE + LAGGED, LAYOUTS["by site"](panel())).status == "optimal"
    assert "row 4: `day` runs backwards, and sorting 120 rows would need" in refusal(BY_SITE + LAGGED, panel()[::-1])


@pytest.mark.parametrize(("text", "data"), [(BY_SITE, panel()), (CHRONOLOGICAL, series())])
def test_the_estimator_follows_the_order(text, data):
    pytest.importorskip("sklearn")
    from stratdsl.sklearn import StratifiedModel

    estimator, expected = StratifiedModel(text + LAGGED).fit(data[::-1]), solve(BY_HAND, data)
    np.testing.assert_allclose(estimator.fit_.theta, expected.theta, atol=1e-6)
    assert estimator.score(data[::-1]) == pytest.approx(-expected.scores["train"]["nll"])
    assert StratifiedModel(CHRONOLOGICAL + LAGGED).fit(series().drop(columns="day")).fit_.rows.sum() == 56


def test_columns_may_be_called_order_and_time():
    data = series().rename(columns={"x": "order", "day": "time"})
    fit = solve("order time(time)\n" + LAGGED.replace("(x)", "(order)"), data[::-1])
    np.testing.assert_allclose(fit.theta, solve(BY_HAND, data).theta, atol=1e-6)
    assert "take it out of `by`" in refusal("order time(time, by = time)\nloss gaussian(a)", data)


class RunningSums(Earlier):
    """Its state depends on every earlier row, and its value is a vector."""

    def advance(self, state, inputs):
        start = np.zeros(2) if state is None else state
        return start + inputs.cumsum(axis=0), start + inputs.sum(axis=0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_walk_carries_any_state_across_blocks(layout):
    data = LAYOUTS[layout](panel().assign(day=np.arange(120.0) // 3))
    blocks = [
        Block(
            {Column(name, Kind.NUMBER): part[name].to_numpy() for name in "ab"}
            | {Column("day", Kind.ORDER): part.day.to_numpy(), Column("site", Kind.LABEL): pd.Categorical(part.site)},
            part.index.to_numpy(),
            "",
        )
        for part in (data[:1], data[1:1], data[1:70], data[70:])
    ]
    table = LocalTable(blocks)
    timeline = order.Timeline.of(table, order.Order("day", ("site",), True))
    walked, _ = timeline.walk(table, RunningSums(0), lambda block: block.numbers(["a", "b"]), ["c", "d"], {})
    sums = walked.gather(lambda block: np.c_[block.values["c"], block.values["d"]])
    np.testing.assert_allclose(sums, panel().groupby("site")[["a", "b"]].cumsum().loc[data.index])

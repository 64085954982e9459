"""Derived columns are those of the same steps in pandas, and none of them reads a later row."""

import functools

import numpy as np
import pandas as pd
import pytest

from stratdsl.compiler.program import Program
from stratdsl.data.columns import Column, Kind
from stratdsl.data.expressions.deriving import derive
from stratdsl.data.expressions.functions import TrailingMean, TrailingStd
from stratdsl.data.readers import FileOptions, open_frame
from stratdsl.data.readers import table as readers
from stratdsl.data.table import LocalTable
from stratdsl.language.diagnostics import Document


def within(data, function):
    """A function of each site's series, oldest first."""
    return lambda values: values.loc[data.sort_values("day").index].groupby(data.site).transform(function)


def on_rows(data, values, marked):
    """Each site's last value in each stretch of rows that ends in a marked one, as a series of those rows."""
    rows = data.assign(values=values, marked=marked).sort_values("day")
    stretch = rows[::-1].groupby("site").marked.cumsum()
    return rows.groupby(["site", stretch])["values"].transform("last")[rows.marked].dropna().groupby(data.site)


EARLIER = {
    "lag(a)": lambda d: within(d, lambda x: x.shift())(d.a),
    "lag(b, 1 + 2)": lambda d: within(d, lambda x: x.shift(3))(d.b),
    "trailing_mean(a * b, 4)": lambda d: within(d, lambda x: x.rolling(4).mean().shift())(d.a * d.b),
    "trailing_std(lag(c), 3)": lambda d: within(d, lambda x: x.rolling(3).std().shift(2))(d.c),
    "ewma(a, 2.5)": lambda d: within(d, lambda x: x.ewm(halflife=2.5).mean().shift())(d.a),
    "ewma(abs(difference(b)), 7)": lambda d: within(d, lambda x: x.diff().abs().ewm(halflife=7).mean().shift())(d.b),
}
OTHERS = {
    "100 * returns(a)": lambda d: within(d, lambda x: 100 * (x / x.shift() - 1))(d.a),
    "log_returns(b, rows = 2)": lambda d: within(d, lambda x: np.log(x).diff(2))(d.b),
    "returns(a, on = a)": lambda d: on_rows(d, d.a, d.a.notna()).pct_change(),
    "difference(a, 2, on = c > 1)": lambda d: on_rows(d, d.a, d.c > 1).diff(2),
    "difference(b, 2, on = c)": lambda d: on_rows(d, d.b, d.c.notna()).diff(2),
    "log_returns(c, on = c > 0)": lambda d: np.log1p(on_rows(d, d.c, d.c > 0).pct_change()),
    "any(a .. c > 2)": lambda d: (d[[*"abc"]] > 2).any(axis=1)[d[[*"abc"]].notna().any(axis=1)],
    "any(a > 2)": lambda d: (d.a > 2)[d.a.notna()],
    "a - b - 2 * c / 4 / a": lambda d: d.a - d.b - 2 * d.c / 4 / d.a,
    "-a ^ 2 + 2 ^ -b -1": lambda d: -(d.a**2) + 2**-d.b - 1,
    "log(c) + sqrt(a) * exp(-b) + floor(c)": lambda d: np.log(d.c[d.c > 0]) + d.a**0.5 * np.exp(-d.b) + d.c // 1,
    "1 / (c - c)": lambda d: d.c * np.nan,
    "mean(a .. c) + sum([a, c])": lambda d: (d.a + d.b + d.c) / 3 + d.a + d.c,
    "max(a, b, 2) - min(a .. c)": lambda d: np.maximum(d.a, d.b).clip(2) - d[[*"abc"]].min(axis=1, skipna=False),
    "rms(g - mean(g))": lambda d: np.log(d[["a", "b"]]).std(axis=1, ddof=0, skipna=False),
    "g.b / later": lambda d: np.log(d.b) / (d.a + 1),
    "where(c > 0, a, 0)": lambda d: d.a.where(d.c > 0, 0).mask(d.c.isna()),
    'where(site == "North", 1, c)': lambda d: d.c.mask(d.site == "north", 1),
    "1 < a <= b": lambda d: (d.a.astype("Float64") > 1) & (d.a.astype("Float64") <= d.b.astype("Float64")),
    "not a > 2 or c < 0 and b > 1": lambda d: (e := d.convert_dtypes(), ~(e.a > 2) | (e.c < 0) & (e.b > 1))[1],
    'day >= "2021-02-01"': lambda d: d.day >= "2021-02-01",
    "day - born": lambda d: (d.day - d.born).dt.days,
}
EXPRESSIONS = EARLIER | OTHERS


def random_table(seed, shuffled):
    random = np.random.default_rng(seed)
    days = pd.date_range("2021-01-10", periods=40)
    data = pd.MultiIndex.from_product([days, ["north", "south", "west"]], names=["day", "site"]).to_frame(index=False)
    data[[*"abc"]] = random.uniform([0.5, 0.5, -1], 3, (len(data), 3))
    data[[*"abc"]] = data[[*"abc"]].mask(random.random((len(data), 3)) < 0.06)
    data = data.assign(born=pd.Timestamp("1980-03-01"))[random.random(len(data)) < 0.9]
    return (data.sample(frac=1, random_state=seed) if shuffled else data).reset_index(drop=True)


def derived(data, past=None):
    """Every expression's column, in blocks of 17 rows that wait on disk, and the history after them."""
    lets = "".join(f"let v{place} = {text}\n" for place, text in enumerate(EXPRESSIONS))
    names = [f"v{place}" for place in range(len(EXPRESSIONS))]
    text = f"order time(day, by = site)\n{lets}let g = log(a .. b)\nlet later = a + 1\n"
    program = Program.of(Document(f"{text}loss gaussian([{', '.join(names)}])"))
    source = open_frame(data, FileOptions(), [])
    plan, wanted = program.plan(header=source.header), [Column(name, Kind.NUMBER) for name in names]
    columns = plan.formulas.sources([*wanted, *plan.row_order.columns])
    table = LocalTable.spool((block for part in source.partitions() for block in part.read(columns)), memory=0)
    assert len(table) > 1
    result = derive(table, plan.formulas, wanted, plan.row_order, past)
    values = np.concatenate(list(result.table.scan(lambda block: block.numbers(names))))
    return pd.DataFrame(values, data.index, list(EXPRESSIONS)), result.history


@functools.cache
def derived_at(seed):
    data = random_table(seed, shuffled=seed % 2)
    return data, derived(data)[0]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(readers, "BATCH_ROWS", 17)


@pytest.mark.parametrize("seed", range(4))
def test_the_columns_are_those_of_pandas(seed):
    data, columns = derived_at(seed)
    for text, by_hand in EXPRESSIONS.items():
        expected = by_hand(data).astype(float).reindex(data.index)
        np.testing.assert_allclose(columns[text], expected, rtol=1e-9, atol=1e-12, err_msg=text)


@pytest.mark.parametrize("seed", range(4))  # in order or shuffled, with a hole or other values
def test_a_row_changes_no_earlier_row_and_none_of_its_own_series(seed):
    (data, before), random = derived_at(seed), np.random.default_rng(seed)
    row = random.choice(data.index[data.day.between("2021-01-20", "2021-02-10") & data.a.notna()])
    changed = data.copy()
    changed.loc[row, [*"abc"]] = np.nan if seed % 3 == 0 else random.uniform(5, 9, 3)
    after = derived(changed)[0]
    later = (data.site == data.site[row]) & (data.day >= data.day[row])
    pd.testing.assert_frame_equal(before[~later], after[~later], check_exact=True)
    pd.testing.assert_series_equal(before.loc[row, [*EARLIER]], after.loc[row, [*EARLIER]], check_exact=True)
    assert not before.loc[later, [*EARLIER]].equals(after.loc[later, [*EARLIER]])


@pytest.mark.parametrize("shuffled", [False, True])
def test_later_rows_continue_and_any_others_start_afresh(shuffled):
    data, whole = derived_at(int(shuffled))
    old = data.day < "2021-02-01"
    past = derived(data[old])[1]
    past = type(past).thaw(*past.freeze())
    pd.testing.assert_frame_equal(derived(data[~old], past)[0], whole[~old], rtol=1e-12)
    pd.testing.assert_frame_equal(derived(data, past)[0], whole)
    overlap = data[data.day >= "2021-01-25"]
    pd.testing.assert_frame_equal(derived(overlap, past)[0], derived(overlap)[0])


@pytest.mark.parametrize("rows", [500, 501, 700, 2099])
def test_a_window_is_untouched_by_what_has_left_it(rows):
    values = 1000 + np.random.default_rng(0).normal(size=2100) / 100
    values[100], values[150], values[1300:2050] = 1e15, np.nan if rows < 2000 else 0, 1000.1
    windows = [values[row - rows : row] for row in range(rows, len(values))]
    means, deviations = (
        kind(0, rows).advance(None, values[:, None])[0][rows:, 0] for kind in (TrailingMean, TrailingStd)
    )
    np.testing.assert_allclose(means, [window.mean() for window in windows], rtol=1e-12)
    np.testing.assert_allclose(deviations, [(window - window[0]).std(ddof=1) for window in windows], rtol=1e-10)

"""Files of the kinds that people bring, from the model or the flags to the fitted values."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.cli import main
from stratdsl.errors import StratError

pytestmark = pytest.mark.filterwarnings("ignore:dropped", "ignore:.*skipped", "ignore:.*no training rows")
HOURS = list(range(24))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def means(strata, data):
    return stratdsl.parse(f"strata s = {strata}\nloss squared(x)").solve(data)


def test_options_are_saved_and_replayed_and_flags_override_them():
    Path("d.csv").write_text("x,z\nx,y\n7,7\n1,0\n3,0\n-200.0,0\n")
    model = stratdsl.parse('data file("d.csv", na = [-200], header = 2, skip = 1)\nloss squared(x)')
    model.solve().save("f.npz")
    fit = stratdsl.load_fit("f.npz")
    assert fit.theta.item() == pytest.approx(2)
    assert fit.score("d.csv")["rows"] == fit.score(pd.DataFrame({"x": [1, 2, -200]}))["rows"] == 2
    assert main(["sample", "f.npz", "d.csv", "--skip", "0", "--na", "-1", "--out", "o.csv"]) == 0
    assert len(pd.read_csv("o.csv")) == 4


@pytest.mark.parametrize(
    "times",
    [
        [f"{h}:30" for h in HOURS],
        [f"{h:02}.00.00" for h in HOURS],
        [f"{h % 12 or 12}:00:05 {'AP'[h // 12]}M" for h in HOURS],
        [2021010100 + h for h in HOURS],
        [f"20210101{h:02}:00" for h in HOURS],
        [datetime.time(h, 59) for h in HOURS],
        pd.to_timedelta(HOURS, unit="h"),
    ],
    ids=["colon", "dots", "halves", "compact", "compact with minutes", "objects", "since midnight"],
)
def test_hours(times):
    assert means("hour(t)", {"t": times, "x": HOURS}).theta.ravel() == pytest.approx(HOURS, abs=1e-6)


@pytest.mark.parametrize(
    "times",
    [[199001, 199004], ["1990M01", "1990M04"], ["1990Q1", "1990-Q2"], pd.period_range("1990", periods=2, freq="Q")],
)
def test_months(times):
    assert np.flatnonzero(means("month(t)", {"t": times, "x": [1, 2]}).rows).tolist() == [0, 3]


@pytest.mark.parametrize(
    ("strata", "cell", "message"),
    [("month(t)", "17:00", "no date"), ("hour(t)", "25:00", "not a date"), ("hour(t)", 5601010100, "plain number")],
)
def test_what_gives_no_hour_or_month(strata, cell, message):
    with pytest.raises(StratError, match=message):
        means(strata, {"t": [cell], "x": [1]})


def test_a_workbooks_filled_times_keep_their_hour():
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["t", "x"])
    for hour in HOURS:
        book.active.append([45292 + hour / 24 - 3e-8, hour])
        book.active.cell(hour + 2, 1).number_format = "yyyy-mm-dd hh:mm:ss"
    book.save("d.xlsx")
    assert means("hour(t)", "d.xlsx").theta.ravel() == pytest.approx(HOURS, abs=1e-6)


def test_an_open_ended_age_is_a_level_but_no_measurement():
    data = {"age": ["109", "110+"], "x": [1, 2]}
    assert means("integers(age, 109, 110)", data).theta.ravel() == pytest.approx([1, 2])
    with pytest.raises(StratError, match="open-ended"):
        stratdsl.parse("loss squared(age)").solve(data)


def test_durations_and_short_floats_as_labels():
    pytest.importorskip("pyarrow")
    days = {"g": pd.to_timedelta([10, 2, 1], unit="D"), "x": [10, 2, 1]}
    assert means("categories(g)", days).levels["s"] == ("1 days", "2 days", "10 days")
    given = 'categories(g, levels = ["86400 seconds", "172800000000 microseconds", "10 days 00:00:00"])'
    assert means(given, days).theta.ravel() == pytest.approx([1, 2, 10])
    floats = {"g": pd.array([0.1, 0.2], "float32[pyarrow]"), "x": [1, 2]}
    assert means("categories(g)", floats).levels["s"] == ("0.1", "0.2")


def test_parquet_as_pandas_and_spark_write_it():
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    frame = pd.DataFrame({"p": pd.period_range("2020-01", periods=2, freq="M"), "x": [1, 2]})
    frame.set_axis(pd.RangeIndex(1990, 2000, 5, name="year")).to_parquet("d.parquet")
    assert means("categories(p)", "d.parquet").levels["s"] == ("2020-01", "2020-02")
    assert means("categories(year)", "d.parquet").levels["s"] == ("1990", "1995")
    table = arrow.table({"t": [datetime.datetime(9999, 12, 31)], "x": [1]})
    parquet.write_table(table, "d.parquet", use_deprecated_int96_timestamps=True)
    assert means("month(t)", "d.parquet").rows[11] == 1


def test_a_parquet_glob_reads_as_its_folder_does():
    pytest.importorskip("pyarrow")
    for folder in ("k=007", "k=a%2Fb", "k=__HIVE_DEFAULT_PARTITION__", "_temporary/0/k=007"):
        Path("ds", folder).mkdir(parents=True)
        pd.DataFrame({"x": [1.0, 2.0]}).to_parquet(Path("ds", folder, "part-0.parquet"))
    for data in ("ds", "ds/**/*.parquet", "ds/*/*"):
        fit = means("categories(k)", data)
        assert (fit.levels["s"], fit.rows.tolist()) == (("007", "a/b"), [2, 2])


def test_mixed_and_nested_cells_are_written():
    pytest.importorskip("pyarrow"), pytest.importorskip("openpyxl")
    frame = pd.DataFrame({"g": [101, "A7"], "x": [1, 2]})
    frame.to_excel("d.xlsx", index=False)
    means("categories(g)", "d.xlsx").save("f.npz")
    assert main(["predict", "f.npz", "d.xlsx", "--out", "o.parquet"]) == 0
    assert pd.read_parquet("o.parquet")["g"].tolist() == ["101", "A7"]
    pd.DataFrame({"g": ["A7"], "list": [[1, 2]], "struct": [{"a": 1}]}).to_parquet("d.parquet")
    assert main(["sample", "f.npz", "d.parquet", "--out", "o.csv"]) == 0
    assert pd.read_csv("o.csv").loc[0, ["list", "struct"]].tolist() == ["[1, 2]", "{'a': 1}"]


@pytest.mark.parametrize(
    ("top", "first", "flags", "parts"),
    [
        ("", lambda i: f"{i % 7 - 3.5}", [], ["header = 0", "column_1"]),
        (",a,b\n", lambda i: f"{1990 + i // 12}{i % 12 + 1:02}", [], ["month(column_1)", "chronological(column_1"]),
        ("t,a,b\n", lambda i: f"{i % 24}:00", [], ["hour(t)", "split random"]),
        ("age,a,b\n", lambda i: f"{i % 111}{'+' * (i % 111 == 110)}", [], ["integers(age, 0, 110)"]),
        ("c,a,b\n", lambda i: f"{i / 7:.3f}" if i % 9 else "-", ["--na", "-", "--na", "-9"], ['na = ["-", -9]']),
    ],
)
def test_init(top, first, flags, parts):
    values = np.random.default_rng(0).normal(size=(120, 2))
    Path("d.csv").write_text(top + "".join(f"{first(i)},{a},{b}\n" for i, (a, b) in enumerate(values)))
    assert main(["init", "d.csv", *flags]) == 0
    assert [part for part in parts if part not in Path("d.strat").read_text()] == []

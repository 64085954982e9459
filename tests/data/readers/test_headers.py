import gzip

import numpy as np
import pandas as pd
import pytest

from stratdsl.data.readers import FileOptions, open_files, open_frame
from stratdsl.errors import StratError

DAYS = pd.date_range("2022-01-03", periods=4, name="Date")


def prices(fields, tickers):
    columns = pd.MultiIndex.from_product([fields, tickers], names=["Price", "Ticker"])
    return pd.DataFrame(np.arange(4.0 * len(columns)).reshape(4, -1) + 0.5, DAYS, columns)


def saved(frame, form, folder, expected):
    if form == "frame":
        return open_frame(frame, expected=expected)
    pytest.importorskip({"excel": "openpyxl", "parquet": "pyarrow"}.get(form, "csv"))
    getattr(frame, f"to_{form}")(path := folder / f"d.{'xlsx' if form == 'excel' else form}")
    return open_files(path, expected=expected)


@pytest.mark.parametrize("form", ["csv", "excel", "parquet", "frame"])
@pytest.mark.parametrize(
    ("fields", "tickers", "expected", "names"),
    [
        (["Close"], ["A", "B"], [], ["A", "B"]),
        (["Close"], ["A", "B"], ["Date", "A"], ["A", "B"]),
        (["Close"], ["A", "B"], ["Date", "Close A"], ["Close A", "Close B"]),
        (["Close", "Open"], ["A"], [], ["Close", "Open"]),
        (["Close", "Open"], ["A", "B"], [], ["Close A", "Close B", "Open A", "Open B"]),
        (["Close", "Open"], ["A", "B"], ["Date", "Open B"], ["Close A", "Close B", "Open A", "Open B"]),
    ],
)
def test_levels_of_names(tmp_path, collect, form, fields, tickers, expected, names):
    frame = prices(fields, tickers)
    source = saved(frame, form, tmp_path, expected)
    assert [name for name in source.header if name != "Date"] == names
    read = collect(source, **{"Date": "time", names[-1]: "number"})
    assert read["Date"] == [str(day.date()) for day in DAYS]
    assert read[names[-1]] == frame.iloc[:, -1].tolist()


def test_a_frames_tuples_still_name_its_columns():
    assert "('Close', 'A')" in open_frame(prices(["Close"], ["A", "B"]), expected=["('Close', 'A')"]).header


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("Date,Close,Close\n,A,B\n2022-01-03,1.5,2\n", ["Date", "A", "B"]),
        (",x,x,y\n,mean,std,mean\ng,,,\nnorth,1.5,2,3\nsouth,1,2,3\n", ["g", "x mean", "x std", "y mean"]),
        (",Yield,Yield\n,2,10\nDate,,\n2022-01-03,1.5,2.5\n2022-01-04,1.5,2.5\n", ["Date", "2", "10"]),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4\n', ["column_1", "a", "b"]),
        ("# a b\n1.5 2\n3 4\n5 6\n", ["a", "b"]),
        ("Land, by age;\t1 May 2024\n\n  Year  Age  All\n  2000  0  1.5\n  2000  1  2.5\n", ["Year", "Age", "All"]),
        ("Made up\n\n        a    b\n199001  1.5  2\n199002  1.5  2\n199003  1.5  2\n", ["column_1", "a", "b"]),
        ("wind speed\n1\n2\n", ["wind speed"]),
        ("date time\n2020-01-01 10:00\n2020-01-01 11:00\n", ["date time"]),
    ],
)
def test_names(opened, text, header):
    assert opened(text).header == header


@pytest.mark.parametrize("expected", [[], ["t", "x"]])
@pytest.mark.parametrize(
    ("top", "note"),
    [
        ("t,x,y\nUTC,m/s,hPa\n", "line 2, above the data: `UTC m/s hPa`"),
        ("t,x,y\nUTC,1,hPa\n", "line 2"),
        ("t,x,y\n,[K],\n", "line 2"),
        ("t,x,y\n----,----,----\n", "line 2"),
        ('"TOA5","mast","CR1000","4711","Std.32"\n"t","x","y"\n"TS","Volts","Deg C"\n"","Min","Avg"\n', "lines 3 to 4"),
    ],
)
def test_units_are_skipped_with_a_note(opened, collect, top, note, expected):
    source = opened(top + "2020-01-01 10:00,1,2.5\n2020-01-01 11:00,3,4\n", expected)
    assert source.header == ["t", "x", "y"]
    assert collect(source, x="number")["x"] == [1, 3]
    assert len(source.notes) == 1
    assert note in source.notes[0]


@pytest.mark.parametrize("first", ["a,oops,", "a,ERR,ERR", "z,oops,2", "z,<0.1,<0.1", "z,#DIV/0!,#DIV/0!", "z,oops,"])
def test_a_damaged_first_row_is_not_taken_for_units(opened, collect, first):
    with pytest.raises(StratError, match="line 2, column `x`"):
        collect(opened(f"g,x,y\n{first}\na,1,2\nb,3,4\nb,5,6\n", ["x"]), x="number")


@pytest.mark.parametrize("first", ["z,,", "z,NA,NA", "z,?,?", "z,gone,gone"])
def test_a_first_row_of_gaps_is_a_row(opened, collect, first):
    source = opened(f"g,x,y\n{first}\na,1,2\nb,3,4\n", ["x"], na=["gone"])
    assert (collect(source, x="number")["x"], source.notes) == ([None, 1, 3], [])


@pytest.mark.parametrize("options", [{}, {"header": 0}])
@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,4\n5,6\n",
        "1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n5.0e+00 6.0e+00\n",
        "a,2,setosa\nb,4,setosa\nc,6,virginica\n",
        "2020-01-01;2,0\n2020-01-02;4,0\n2020-01-03;6,0\n",
        "1,2,,,\n1,4,5,6,7\n1,6,5,6,7\n",
        '1.0   2\t"a b"\n3.0   4\t"c d"\n5.0   6\t"e f"\n',
        "Made up\n1,2,3,4\n1,4,3,4\n1,6,3,4\n",
    ],
)
def test_no_header(opened, collect, text, options):
    source = opened(gzip.compress(text.encode()), ["column_1", "column_2"], **options)
    assert collect(source, column_2="number")["column_2"] == [2, 4, 6]


@pytest.mark.parametrize("text", ["g,h\nA,B\n1,2\n2,1\n", "g,h\n1,2\n\nA,B\n3,1\n", "g,h,h\nz,,\ny,1.5,2\nx,1.5,2\n"])
def test_odd_labels_are_rows(opened, collect, text):
    source = opened(text, ["g"])
    assert (len(collect(source, g="label")["g"]), source.notes) == (3, [])


def test_units_that_a_model_also_uses_as_names_are_no_header(opened):
    assert opened("t,x,y\ns,m,kg\n0.5,1.5,2\n1.5,2.5,3\n", ["s", "m", "x"]).header == ["t", "x", "y"]


def test_a_header_of_numbers_stays_a_header(opened):
    assert opened(",2019,2020\n1,2,3\n2,4,5\n", ["column_1", "2019"]).header == ["column_1", "2019", "2020"]
    assert opened("0,1\n1.5,2.5\n3.5,0.5\n", ["column_1"]).header == ["0", "1"]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("options", "name", "values"),
    [
        ({"header": 2}, "x", [1, 2, 3]),
        ({"header": 2, "skip": 1}, "x", [2, 3]),
        ({"header": 0, "skip": 2}, "column_1", [1, 2, 3]),
        ({"header": 3}, "1", [2, 3]),
    ],
)
def test_header_and_skip(tmp_path, collect, form, options, name, values):
    frame, path = pd.DataFrame([["p", "q"], ["x", "y"], [1, 9], [2, 9], [3, 9]]), tmp_path / f"d.{form}"
    pytest.importorskip("openpyxl")
    (frame.to_csv if form == "csv" else frame.to_excel)(path, header=False, index=False)
    assert collect(open_files(path, FileOptions(**options)), **{name: "number"})[name] == values


def test_skip_reaches_beyond_the_first_lines(opened, collect):
    source = opened(
        ("note " * 40 + "\n") * 300 + "x,y\n" + "".join(f"{i},0\n" for i in range(400)), header=301, skip=398
    )
    assert collect(source, x="number")["x"] == [398, 399]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"header": 9}, "blank or past the end"), ({"skip": 5}, "no rows"), ({"skip": -1}, "0 or more")],
)
def test_a_header_or_skip_that_cannot_be(opened, options, message):
    with pytest.raises(StratError, match=message):
        opened("x\n1\n", **options)

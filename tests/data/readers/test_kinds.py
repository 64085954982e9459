import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import FileOptions, convert_values, label_text
from stratdsl.errors import StratError


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "1,234"], [1234.5, 1234, 1.234]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,234", "1,5e3"], [1.234, 0.234, 1500]),
        (["1 234,5", "1\u00a0234", "1\u202f234"], [1234.5, 1234, 1234]),
        (["1'234.5", "1’234"], [1234.5, 1234]),
        (["5%", "1.1 %", "-.5%"], [0.05, 0.011, -0.005]),
        (["\u22122", "+3", "(4.5)", "6-", "-$1,200.50", "7 €", "１２"], [-2, 3, -4.5, -6, -1200.5, 7, 12]),
        (["", "NA", "n/a", " NaN ", "null", "#N/A", "1"], [None] * 6 + [1]),
        (["true", "FALSE"], [1, 0]),
        (["True", "", "2"], [1, None, 2]),
        (["123456789012345678901234567890"], [123456789012345678901234567890.0]),
    ],
)
def test_numbers(column, cells, numbers, sep):
    assert column(cells, "number", sep) == numbers


@pytest.mark.parametrize(
    ("cell", "message"),
    [(text, "is not a number; correct it") for text in ["abc", "1_000", "1,23,4", "0x10", "#DIV/0!", "-", "%"]]
    + [(text, "is infinite") for text in ["inf", "-Infinity", "1e999"]]
    + [("2,5", 'is not a number where the decimal mark is "."')],
)
def test_what_is_not_a_number(column, cell, message):
    with pytest.raises(StratError, match=f"data.csv, line 4, column `x`: `{cell}` {message}"):
        column(["0.5", "0.5", cell], "number")


@pytest.mark.parametrize(("cell", "sep"), [("1,234", ","), ("1,234", ";"), ("1.234", ";"), ("1,234", "\t")])
def test_an_ambiguous_number_names_the_option(column, cell, sep):
    with pytest.raises(StratError, match=r'line 3.*ambiguous.*`decimal = ","`'):
        column(["7", cell], "number", sep)
    assert column([cell], "number", sep, decimal=cell[1]) == [1.234]
    assert column([cell], "number", sep, decimal=".,".replace(cell[1], "")) == [1234]


@pytest.mark.parametrize("sep", ",\t")
def test_a_dot_is_decimal_outside_semicolon_files(column, sep):
    assert column(["1.234"], "number", sep) == [1.234]


def test_another_column_settles_the_decimal_mark(opened, collect):
    assert collect(opened("x;y\n1.234;0,5\n"), x="number")["x"] == [1234]


def test_labels(column):
    cells = ["NA", "007", " a ", "A", "", "3.0", "3", "1.10", "-0.0", "1e3", "nan"]
    assert column(cells, "label") == ["NA", "007", "a", "A", None, "3", "3", "1.10", "0", "1e3", "nan"]
    assert column(["3,0", "2,5", "1.000"], "label", ";") == ["3", "2.5", "1000"]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (3.0, "3"),
        (np.float32(0.1), "0.1"),
        (np.int64(-7), "-7"),
        (Decimal("3.00"), "3"),
        (np.True_, "True"),
        (b"a ", "a"),
        (dt.date(2020, 1, 3), "2020-01-03"),
        (np.datetime64("2020-01-03"), "2020-01-03"),
        (dt.datetime(2020, 1, 3, 9), "2020-01-03 09:00:00"),
        *[(null, "") for null in (None, np.nan, np.float32("nan"), pd.NA, pd.NaT)],
    ],
)
def test_label_text(value, text):
    assert label_text(value) == text


TIMES = {
    "2020-01-03": "2020-01-03|2020/1/3|20200103|20200103T000000|3 Jan 2020|03-JAN-20|Jan 3, 2020|03Jan2020|"
    "Friday, January 3rd, 2020|2020年1月3日|2020-01-03 12:00 AM|2020-01-02 24:00|20200103.0",
    "2020-01-03 14:30:00": "2020-01-03T14:30|2020-01-03 14:30:00Z|2020-01-03T14:30:00-08:00|2020-01-03 14:30 +0530|"
    "2020-01-03 14:30:00 EST|2020-01-03 2:30 p.m.|3 January 2020, 2:30\u202fPM|202001031430|20200103T143000Z|"
    "Fri, 03 Jan 2020 14:30:00 GMT|Fri Jan  3 14:30:00 UTC 2020|2020-01-03T14:30+01:00[Europe/Oslo]",
    "2020-01-03 14:30:05.250000": "2020-01-03 14:30:05.25|2020-01-03T14:30:05,250000000",
    "1999-09-01": "1 Sept 99|1999-09|Sep 1999",
    None: "|NA|NaT",
}


@pytest.mark.parametrize("time", TIMES)
def test_spellings_of_a_time(column, time):
    cells = TIMES[time].split("|")
    assert column(cells, "time") == [time] * len(cells)


def test_one_row_settles_day_and_month(column):
    assert column(["01/03/2000", "1/13/00 1:05 PM"], "time") == ["2000-01-03", "2000-01-13 13:05:00"]
    assert column(["1.3.2000", "13.1.2000"], "time") == ["2000-03-01", "2000-01-13"]
    assert column(["03/04/2020"], "time", dates="day_first") == ["2020-04-03"]
    assert column(["03/04/2020"], "time", dates="month_first") == ["2020-03-04"]
    assert column(["03/03/2020"], "time") == ["2020-03-03"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("03/04/2020", 'ambiguous.*`dates = "day_first"` or `dates = "month_first"` in `data file'),
        ("7", r"`integers\(x, lo, hi\)`"),
        ("2020", "plain number"),
        ("1577836800", "plain number"),
        *[(text, "is not a date") for text in ["2021-02-29", "2020-13-01", "2020-01-01 25:00", "today"]],
        ("14:30", "is a time of day with no date"),
    ],
)
def test_what_is_not_a_time(column, cell, message):
    with pytest.raises(StratError, match=f"line 3, column `x`: `{cell}` .*{message}"):
        column(["2020-01-01", cell], "time")


def test_order_is_numbers_or_days(column):
    assert column(["", "3", "1.5"], "order") == [None, 3, 1.5]
    assert column(["NA", "1970-01-02 12:00"], "order") == [None, 1.5]


def test_order_is_one_kind_throughout(column, small_pieces):
    with pytest.raises(StratError, match="`5` is a plain number"):
        column(["2020-01-01"] * 20 + [""] * 40 + ["5"], "order")


def test_python_values():
    oslo = dt.timezone(dt.timedelta(hours=1))
    values = ["01/03/2024", dt.date(2024, 3, 1), dt.datetime(2024, 3, 1, tzinfo=oslo), np.datetime64("2024-03-01")]
    times = convert_values(values, Column("t", Kind.TIME), FileOptions(dates="day_first"))
    assert times.tolist() == [dt.datetime(2024, 3, 1)] * 4
    assert convert_values([1, "2.5", True], Column("x", Kind.NUMBER)).tolist() == [1, 2.5, 1]
    assert list(convert_values([1.0, True, " a"], Column("x", Kind.LABEL))) == ["1", "True", "a"]
    with pytest.raises(StratError, match=r"^column `x`: `\[1, 2\]` is not a number"):
        convert_values([[1, 2]], Column("x", Kind.NUMBER))


@pytest.mark.parametrize("kind", Kind)
def test_no_values(kind):
    assert len(convert_values([], Column("x", kind))) == 0
